"""TOML and JSON files, with errors that point at a line and a column."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aoi_env._util.errors import InputError, brief
from aoi_env.tables.content import decode

SUFFIXES = (".toml", ".json")
_TOKEN = re.compile(r'"(?:[^"\\\n]|\\.)*"|#.*|[{}]')

# tomllib takes time and memory that grow with the square of a key's parts.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_OVERLONG_KEY = re.compile(rf"(?m)(?:^[ \t]*+\[{{0,2}}|[{{,])(?:{_KEY_PART}\.){{100}}")


@contextmanager
def parsed(content: bytes, path: Path, encoding: str | None = None) -> Iterator[Any]:
    """Yield a document's data. An `InputError` in the block gets the place of its field, if any."""
    text = decode(content, str(path), encoding, "FILE:encoding=cp1250").read()
    is_json = path.suffix.lower() == ".json"
    if not is_json and (key := _OVERLONG_KEY.search(text)):
        line = text.count("\n", 0, key.start()) + 1
        raise InputError(f"line {line}: no key has so many dotted parts; check the file")
    try:
        data = json.loads(text, object_pairs_hook=_unique_keys) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    try:
        yield data
    except InputError as error:
        if (at := _find(text, error.field, error.source)) is not None:
            line = text.count("\n", 0, at) + 1
            column = at - text.rfind("\n", 0, at)
            error.args = (f"line {line}, column {column}: {error}",)
        raise


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(data := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"the key {brief(key)} is given twice; keep one")
    return data


def _find(text: str, field: str | None, source: int | None) -> int | None:
    """The offset of a key, within a source's entry if one is named; failing that, the entry's."""
    start = None
    stop = len(text)
    if source is not None:
        starts = [*_source_starts(text), len(text)]
        if source + 1 >= len(starts):
            return None
        start, stop = starts[source : source + 2]
    key = re.compile(rf"""(?m)(?:^|[{{,])[ \t]*(["']?{re.escape(field or "")}["']?)[ \t]*[=:]""")
    match = key.search(text, start or 0, stop) if field else None
    return match.start(1) if match else start


def _source_starts(text: str) -> list[int]:
    if tables := list(re.finditer(r"(?m)^[ \t]*\[\[\s*sources\s*]]", text)):
        return [table.start() for table in tables]
    starts = []
    depth = 0
    for token in _TOKEN.finditer(text, _find(text, "sources", None) or len(text)):
        depth += {"{": 1, "}": -1}.get(token[0], 0)
        if token[0] == "{" and depth == 1:
            starts.append(token.start())
    return starts
