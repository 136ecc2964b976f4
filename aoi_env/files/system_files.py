"""Reads a system file: TOML, JSON, or a table with a row per source."""

import logging
from dataclasses import replace
from pathlib import Path

from aoi_env._util import checks
from aoi_env._util.errors import InputError, located, pointing_at
from aoi_env.files import documents, schema, system_tables
from aoi_env.model.system import System
from aoi_env.tables.cells import TableOptions
from aoi_env.tables.content import Content, plain_name
from aoi_env.tables.remarks import Remarks
from aoi_env.tables.table import Table, open_content
from aoi_env.tables.units import Units

log = logging.getLogger(__name__)


def read_system(
    path: Path,
    find: schema.Find,
    *,
    poll_time: float | None = None,
    idle_time: float | None = None,
    servers: int | None = None,
    objective: str | None = None,
    assumed: str | None = None,
    replay: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> System:
    """Read a system from a file.

    The keywords are the options that may follow a path, as in `plant.csv:decimal=comma`.
    """
    content = Content.at(path)
    plain = plain_name(path)
    with located(str(path)):
        options = TableOptions(delimiter, decimal, encoding, sheet)
        if plain.suffix.lower() not in documents.SUFFIXES:
            system = _read_table(content, path, options, find)
        elif delimiter or decimal or sheet:
            raise InputError("delimiter, decimal and sheet are for tables; leave them out")
        else:
            with documents.parsed(content.read(), plain, encoding) as data:
                system = schema.system_from_dict(data, find, plain.stem, path.resolve().parent)
        if poll_time is not None:
            system = replace(system, poll_time=poll_time)
        with pointing_at("assumed"):
            assumed_system = None if assumed is None else find(assumed, Path())
        shared = {"idle_time": idle_time, "servers": servers, "objective": objective}
        system = schema.with_keys(system, **shared, assumed=assumed_system)
        return system.replaying() if checks.flag("replay", replay) else system


def _read_table(content: Content, path: Path, options: TableOptions, find: schema.Find) -> System:
    remarks = Remarks(str(path))
    units = Units()
    opened = open_content(content, str(path), options)
    table = Table(opened, remarks, options, system_tables.EXPECTED)
    system = system_tables.read(
        table, plain_name(path).stem, units, lambda name: find(name, path.resolve().parent)
    )
    for remark in remarks:
        if remark.reason != "empty":
            log.warning(remark.describe(in_full=True))
    if len(units.stated) > 1:
        log.info(f"{path}: times are converted to {units.target}")
    return system
