"""Reads the files that `aoi fit` and `aoi audit` are given."""

import csv
import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from aoi_env._support.errors import InputError, NoDataError, brief, located, unknown
from aoi_env.files import system_tables
from aoi_env.files.loading import find_assumed
from aoi_env.fitting import columns, trace_tables
from aoi_env.fitting.options import LogOptions
from aoi_env.fitting.ping import reading as ping
from aoi_env.fitting.traces import Recording
from aoi_env.model.system import System
from aoi_env.tables.content import Text, plain_name, read_unpacked
from aoi_env.tables.remarks import Remark, Remarks
from aoi_env.tables.table import Table, open_content
from aoi_env.tables.units import Units

log = logging.getLogger(__name__)

_STUB_BYTES = 4096


class Logs:
    """With `for_audit`, a table needs no durations, and one that lists sources is refused."""

    def __init__(self, files: Any, options: LogOptions, for_audit: bool = False) -> None:
        self._options, self._for_audit = options, for_audit
        self.units = Units(options.unit, options.input_unit)
        self.recordings: list[Recording] = []
        self.described: list[System] = []
        self.remarks: list[Remark] = []
        self.keys: dict[str, dict[str, Any]] = {}  # of each source, as a scheduler logged them
        is_one = isinstance(files, str) or _is_frame(files) or not isinstance(files, Iterable)
        listed = [files] if is_one else [*files]
        if odd := [f for f in listed if not (isinstance(f, str | os.PathLike) or _is_frame(f))]:
            raise InputError(f"a log must be a path or a pandas DataFrame, not {brief(odd[0])}")
        self.names = ["the DataFrame" if _is_frame(each) else os.fspath(each) for each in listed]
        self._read_all(listed)
        if self.units.assumed and self.units.stated:
            target = self.units.target
            log.warning(f"some times have no unit, and are taken as {target}; see --input-unit")
        if (
            options.clock_unit
            and not any(each.clock for each in self.recordings)
            and not options.start_column
        ):
            log.warning("no file has a clock, so --clock-unit has no effect; see --clock-column")

    def _read_all(self, files: list[Any]) -> None:
        empty = []
        for file, name, stem in zip(files, self.names, _stems(files), strict=True):
            remarks = Remarks(name)
            try:
                self._read(file, stem, remarks)
                self.remarks += remarks
            except InputError as error:
                if not (isinstance(error, NoDataError) or (len(files) > 1 and _is_a_stub(file))):
                    raise
                empty.append(error)
        if len(empty) == len(files):
            raise empty[0]
        for refusal in empty:
            log.warning(f"left out {str(refusal).partition(';')[0]}")

    def _read(self, file: Any, stem: str, remarks: Remarks) -> None:
        name, options = remarks.file, self._options
        unused: dict[str, Any] = {f"{role}_column": True for role in options.columns}
        unused |= {"success": options.success, "sorted": options.sorted}
        has_times = options.time_column or options.start_column or options.end_column
        if _is_frame(file):
            options = replace(options, delimiter=",", decimal=".", header=True, encoding=None)
        content = _as_csv(file) if _is_frame(file) else read_unpacked(Path(file))
        with located(name):
            opened = open_content(content, name, options)
            del content
            if isinstance(opened, Text) and not has_times and ping.is_ping(opened):
                unused |= {"delimiter": options.delimiter, "decimal": options.decimal}
                unused |= {
                    "header": options.header is not None,
                    "where": options.where,
                    "clock_unit": options.clock_unit,
                }
                _warn_unused(name, "is ping's output", **unused, missing=options.missing == "skip")
                self.recordings += ping.read(opened, stem, remarks, self.units)
                return
            table = Table(opened, remarks, options, columns.EXPECTED)
            for column, values in (options.where or {}).items():
                table.keep_rows(columns.find(table, str(column), "--where"), values)
            if not has_times and system_tables.describes_sources(table):
                columns.refuse_means_over_time(table)
                if self._for_audit:
                    raise InputError("it has a column 'mean', so it lists sources, and is no log")
                log.info(f"{name} has a column 'mean', so each row is a source")
                _warn_unused(name, "lists sources", **unused)
                find = partial(find_assumed, folder=Path(name).parent)
                self.described.append(system_tables.read(table, stem, self.units, find, True))
                return
            choice = columns.choose(table, options, self._for_audit)
            if choice.outcome is None:
                _warn_unused(name, "has no --outcome-column", success=options.success)
            self.recordings.append(
                trace_tables.read(table, choice, stem, options, self.units, self.keys)
            )


def by_name(what: str, values: Any, names: list[str]) -> dict[str, float]:
    """From values by name, or one for each source."""
    if values is not None and not isinstance(values, Mapping):
        if len(values) != len(names):
            raise InputError(
                f"{what} has {len(values)} values for the {len(names)} sources "
                f"{brief(names)}; give one each, or name them, as in {names[0]}=4"
            )
        values = dict(zip(names, values, strict=True))
    given = {str(name): value for name, value in (values or {}).items()}
    for name in given.keys() - set(names):
        raise unknown(f"source in {what}", name, names[:200])
    return given


def _is_frame(file: Any) -> bool:
    return hasattr(file, "to_csv")


def _is_a_stub(file: Any) -> bool:
    """What an aborted run leaves: a few short lines, or a file of nulls."""
    if _is_frame(file) or not Path(file).is_file() or Path(file).stat().st_size > _STUB_BYTES:
        return False
    content = read_unpacked(Path(file)).strip(b"\0")
    return len(content) < 300 and len(content.splitlines()) <= 3


def _as_csv(frame: Any) -> bytes:
    """An index is a column if it has a name, or holds instants."""
    is_column = any(frame.index.names) or frame.index.dtype.kind in "Mm"
    is_column = is_column and not {*frame.index.names} <= {*frame.columns}
    frame = frame.reset_index(allow_duplicates=True) if is_column else frame
    return bytes(frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode())


def _warn_unused(name: str, because: str, **options: object) -> None:
    for key in (key for key, value in options.items() if value):
        log.warning(f"{name} {because}, so --{key.replace('_', '-')} has no effect on it")


def _stems(files: list[Any]) -> list[str]:
    """The name of each file's source, with its folder where two files would share one."""
    paths = [Path(f"frame-{n}" if _is_frame(f) else f) for n, f in enumerate(files, 1)]
    if not paths:
        raise InputError("files is empty; name at least one")
    repeated, uses = Counter(os.path.realpath(path) for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{repeated} is given twice, and would count twice; give it once")
    stems = [plain_name(path).stem for path in paths]
    taken = Counter(stems)
    return [s if taken[s] == 1 else path.as_posix() for s, path in zip(stems, paths, strict=True)]
