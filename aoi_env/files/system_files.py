"""System files: TOML, JSON, or a table with a row per source."""

import csv
import io
import json
import tomllib
from pathlib import Path

from aoi_env.errors import InputError, located
from aoi_env.files import disk, schema
from aoi_env.system import System


def read_system(path: Path) -> System:
    content = disk.read_bytes(path)
    with located(str(path)):
        try:
            text = content.decode("utf-8-sig")
            if path.suffix.lower() == ".toml":
                return schema.system_from_dict(tomllib.loads(text), path.stem)
            if path.suffix.lower() == ".json":
                return schema.system_from_dict(json.loads(text), path.stem)
            return _read_table(text, path.stem)
        except (UnicodeError, tomllib.TOMLDecodeError, json.JSONDecodeError, csv.Error) as error:
            raise InputError(f"cannot be parsed: {error}") from None


def _read_table(text: str, name: str) -> System:
    rows = csv.DictReader(io.StringIO(text, newline=""), skipinitialspace=True)
    entries = []
    for row in rows:
        with located(f"line {rows.line_num}"):
            if None in row:
                raise InputError("there are more cells than column names")
            entries.append(schema.read_source({key: cell for key, cell in row.items() if cell}))
    return schema.assemble(entries, 0.0, name)
