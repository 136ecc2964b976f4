"""Reads the files and DataFrames that `aoi fit` and `aoi audit` are given."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from aoi_env._util.errors import InputError, NoDataError, brief, unknown
from aoi_env._util.text import printable
from aoi_env.logs import clock_steps, timeline
from aoi_env.logs.columns import called, columns_of, find
from aoi_env.logs.headings import EXPECTED, has_role
from aoi_env.logs.options import LogOptions
from aoi_env.logs.ping import reading as ping
from aoi_env.logs.polls import Recording
from aoi_env.logs.questions import Choice, Question
from aoi_env.logs.recordings import TableReader
from aoi_env.tables.content import Content, Text, plain_name
from aoi_env.tables.frames import Frame, read_frame
from aoi_env.tables.remarks import Remark, Remarks
from aoi_env.tables.table import Table, open_content, open_file
from aoi_env.tables.units import Units

if TYPE_CHECKING:
    from aoi_env.model.system import System

log = logging.getLogger(__name__)

_STUB_BYTES = 300
_MOST_COLUMNS_SHOWN = 40


class Logs:
    """What some files hold. With `for_audit`, a table needs no durations, and must be a log.

    Attributes:
        names: Of the files.
        described: The systems of the tables that list sources, and are no logs.
        keys: Each source's weight and deadline, where a scheduler logged them.
    """

    def __init__(self, files: Any, options: LogOptions, for_audit: bool = False) -> None:
        self.options = options
        self._for_audit = for_audit
        self.units = Units(options.unit, options.input_unit)
        self.described: list[System] = []
        self.remarks: list[Remark] = []
        self.keys: dict[str, dict[str, Any]] = {}
        self._recordings: list[Recording] = []
        listed = _listed(files)
        self.names = [_name(file, n, len(listed)) for n, file in enumerate(listed, 1)]
        self._read_all(listed)
        self._check_as_a_whole()
        self.has_polls = bool(self._recordings)
        self.has_durations = all(each.has_durations for each in self._recordings)
        self.clock_unit = next((each.stamps.unit for each in self._recordings if each.stamps), "s")

    def timeline(self, poll_time: float = 0.0) -> timeline.Timeline:
        """The table of all polls. It takes over the rows that were read, so ask for it once."""
        recordings = self._recordings
        self._recordings = []
        found = timeline.timeline(recordings, self.options, self.units.target, poll_time)
        for each in recordings:
            self.keys |= each.keys
        return found

    def _read_all(self, files: list[Any]) -> None:
        empty = []
        for file, name, stem in zip(files, self.names, _stems(files), strict=True):
            remarks = Remarks(name)
            try:
                self._read(file, stem, remarks)
                self.remarks += remarks
            except InputError as error:
                is_stub = len(files) > 1 and _is_a_stub(file, error)
                if not (isinstance(error, NoDataError) or is_stub):
                    raise
                empty.append(error)
        if len(empty) == len(files):
            raise empty[0]
        for refusal in empty:
            log.warning(f"left out {refusal.args[0].partition(';')[0]}")

    def _read(self, file: Any, stem: str, remarks: Remarks) -> None:
        options = self.options
        name = remarks.file
        if _is_pandas(file):
            frame = Frame.of(file, remarks, options)
            if not self._may_list_sources(frame):
                with _in_file(name):
                    return self._read_polls(frame, stem)
            content = open_content(file.to_csv().encode(), name, LogOptions())
        else:
            content = open_file(Path(file), options)
        with _in_file(name):
            names_times = options.time_column or options.start_column or options.end_column
            if isinstance(content, Text) and not names_times and ping.is_ping(content):
                unused = "delimiter", "decimal", "header", "where", "clock_unit"
                self._warn_unused(f"{name} is ping's output", *unused)
                self._recordings += ping.read(content, stem, remarks, self.units, options)
                return
            table = Table(content, remarks, options, EXPECTED)
            if not (self._may_list_sources(table) and self._read_sources(table, stem)):
                self._read_polls(read_frame(table, self._columns_of_names(table)), stem)

    def _columns_of_names(self, table: Table) -> set[int]:
        """Those in which "1.10" is not "1.1"."""
        headings = table.headings
        options = self.options
        found = {c for c, each in enumerate(headings) if has_role(each, "source")}
        for name in (options.columns.get("source"), *(options.where or {})):
            found.update(called(name, headings) if name else [])
        return found

    def _read_polls(self, frame: Frame, stem: str) -> None:
        try:
            recording = TableReader(frame, self.options, self.units, self._for_audit).read(stem)
            if recording.clock and self.units.assumed:
                question = _unit_question("what is the unit of its durations? Its clock has one")
                question.choices.append(Choice("do without the clock", {"clock_column": "none"}))
                raise question
        except Question as question:
            question.columns = _shown(frame)
            raise
        self._recordings.append(recording)

    def _may_list_sources(self, table: Table | Frame) -> bool:
        """A quick look, which spares a log the import of all that systems need."""
        names_times = self.options.time_column or self.options.start_column
        return not names_times and any(each.key.startswith("mean") for each in table.headings)

    def _read_sources(self, table: Table, stem: str) -> bool:
        """Read it as a table with a row for each source, if it is one."""
        from aoi_env.files import system_tables
        from aoi_env.files.load import find_assumed

        if not system_tables.describes_sources(table) or _has_means_over_time(table):
            return False
        if self._for_audit:
            raise InputError("it has a column 'mean', so it lists sources, and is no log")
        for heading, values in (self.options.where or {}).items():
            table.keep_rows(find(heading, table.headings, "where"), values)
        name = table.remarks.file
        log.info(f"{name} has a column 'mean', so each row is a source")
        self._warn_unused(f"{name} lists sources", "clock_column")
        assumed = partial(find_assumed, folder=Path(name).parent)
        self.described.append(system_tables.read(table, stem, self.units, assumed, True))
        return True

    def _warn_unused(self, because: str, *keys: str) -> None:
        roles = [f"{role}_column" for role in self.options.columns if role != "clock"]
        for key in (*roles, "success", "sorted", *keys):
            if getattr(self.options, key) != getattr(LogOptions(), key):
                log.warning(f"{because}, so --{key.replace('_', '-')} has no effect on it")

    def _check_as_a_whole(self) -> None:
        clocked = [each.stamps for each in self._recordings if each.stamps]
        if self.units.assumed and self.units.target:
            raise _unit_question(
                f"some times state no unit, so cannot be put in {self.units.target}"
            )
        doubts = [stamps.doubt for stamps in clocked if stamps.doubt]
        if doubts and len(self.names) > 1:  # the intervals between files depend on their dates
            raise doubts[0]
        dated = [each.is_local for each in clocked if each.is_dated]
        clock_steps.check_zones_agree(dated, "the files' clocks")
        if self.options.clock_unit and not clocked and not self.options.start_column:
            log.warning("no file has a clock, so --clock-unit has no effect; see --clock-column")


def by_name(what: str, values: Any, names: list[str]) -> dict[str, float]:
    """A value for some sources' names, from a mapping or from a list with one for each source."""
    if values is not None and not isinstance(values, Mapping):
        if len(values) != len(names):
            raise InputError(
                f"{what} has {len(values)} values for the {len(names)} sources "
                f"{brief(names)}; give one each, or name them, as in {names[0]}=4"
            )
        values = dict(zip(names, values, strict=True))
    given = {str(name): value for name, value in (values or {}).items()}
    if strangers := given.keys() - set(names):
        raise unknown(f"source in {what}", min(strangers), names[:200])
    return given


@contextmanager
def _in_file(name: str) -> Iterator[None]:
    """Name the file in an error, and turn what the table reader leaves open into a question."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error.args[0]}",)
        if answers := getattr(error, "answers", None):
            choices = [Choice(f"its {key} is {value}", {key: value}) for key, value in answers]
            raise Question(error.args[0], choices) from None
        raise


def _unit_question(doubt: str) -> Question:
    units = "ms", "s", "us", "ns"
    return Question(doubt, [Choice(f"they are in {unit}", {"input_unit": unit}) for unit in units])


def _shown(frame: Frame) -> list[str]:
    """A line for each column, with a few of its values."""
    columns = columns_of(frame)[:_MOST_COLUMNS_SHOWN]
    names = [printable(column.heading.full_text, 30) or "(no name)" for column in columns]
    lines = []
    for column, name in zip(columns, names, strict=True):
        cells = ", ".join(printable(cell, 36) for cell in [*dict.fromkeys(column.texts)][:3])
        lines.append(f"{column.position + 1:>4} {name:{max(map(len, names))}}  {cells}".rstrip())
    return lines


def _has_means_over_time(table: Table) -> bool:
    """A log may have a column of means too. Its rows follow a clock, and are no sources."""
    names = [table.sample(c) for c, each in enumerate(table.headings) if has_role(each, "source")]
    are_named = any(len(set(cells)) == len(cells) for cells in names)
    is_timed = any(has_role(each, "clock", "date", "sequence") for each in table.headings)
    return is_timed and not are_named and len(table.sample(0)) > 3


def _is_pandas(file: Any) -> bool:
    return isinstance(file, pd.DataFrame | pd.Series | pd.Index)


def _listed(files: Any) -> list[Any]:
    is_one = (
        isinstance(files, str | Mapping) or _is_pandas(files) or not isinstance(files, Iterable)
    )
    listed = [files] if is_one else list(files)
    for file in listed:
        if not (isinstance(file, str | os.PathLike) or _is_pandas(file)):
            raise InputError(f"a log must be a path or a pandas DataFrame, not {brief(file)}")
    if not listed:
        raise InputError("files is empty; name at least one")
    return listed


def _name(file: Any, number: int, count: int) -> str:
    if _is_pandas(file):
        return "the DataFrame" if count == 1 else f"DataFrame {number}"
    return str(os.fspath(file))


def _is_a_stub(file: Any, error: InputError) -> bool:
    """What an aborted run leaves: a few short lines that cannot be read, or a file of nulls."""
    if _is_pandas(file) or not Path(file).is_file() or Path(file).stat().st_size > 4096:
        return False
    content = Content.at(Path(file)).read().strip(b"\0")
    most_lines = 1 if isinstance(error, Question) and error.choices else 3
    return len(content) < _STUB_BYTES and len(content.splitlines()) <= most_lines


def _stems(files: list[Any]) -> list[str]:
    """The name of each file's source, with its folder where two files would share one."""
    paths = [Path(f"frame-{n}" if _is_pandas(f) else f) for n, f in enumerate(files, 1)]
    repeated, uses = Counter(os.path.realpath(path) for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{repeated} is given twice, and would count twice; give it once")
    stems = [plain_name(path).stem for path in paths]
    taken = Counter(stems)
    return [s if taken[s] == 1 else path.as_posix() for s, path in zip(stems, paths, strict=True)]
