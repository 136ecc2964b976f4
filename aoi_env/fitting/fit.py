"""`fit_system`: a system whose sources draw from measured samples."""

import logging
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError, brief, located, unknown
from aoi_env._support.limits import MAX_TIME
from aoi_env._support.text import some
from aoi_env.files import packing, system_tables
from aoi_env.files.decoding import Text
from aoi_env.files.loading import find_assumed
from aoi_env.files.remarks import Remark, Remarks
from aoi_env.files.tables.options import TableOptions
from aoi_env.files.tables.table import Table, open_content
from aoi_env.files.units import SECONDS, Units, time_unit
from aoi_env.fitting import columns, timeouts, trace_tables
from aoi_env.fitting.columns import Named
from aoi_env.fitting.links import LinkFit, measured_sources
from aoi_env.fitting.ping import reading as ping
from aoi_env.fitting.trace_tables import Reading
from aoi_env.fitting.traces import Recording
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.system import System

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
_NOTABLE_CORRELATION = 0.2
_FEW_SAMPLES = 10


@dataclass(frozen=True)
class Fit:
    """What `fit_system` found.

    Attributes:
        system: Its sources draw from the measured samples.
        unit: Of all its times, if the files or the caller named one.
        remarks: Every row that was skipped or counted as a loss. Each has a `file`, an `action`, a
            `reason` and its `lines`.
        links: For each measured source by name: the `log_aoi` and the `model_aoi`, which should
            agree, the `spacing` of its attempts, `has_clock` and `is_bursty`.
    """

    system: System
    unit: str | None
    remarks: list[Remark]
    links: dict[str, LinkFit] = field(default_factory=dict)

    @property
    def autocorrelations(self) -> list[float | None]:
        """Of each source's samples, at lag 1."""
        return [_lag_one(source) for source in self.system.sources]


def fit_system(
    files: PathLike | Sequence[PathLike],
    *,
    source_column: str | None = None,
    time_column: str | Sequence[str] = (),
    outcome_column: str | None = None,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    poll_time: float | None = None,
    unit: str | None = None,
    input_unit: str | None = None,
    missing: str = "loss",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: bool | None = None,
    name: str = "measured",
    clock_column: str | None = None,
    clock_unit: str | None = None,
    independent: bool = False,
    start_column: str | None = None,
    end_column: str | None = None,
    sequence_column: str | None = None,
    success: str | Sequence[str] = (),
    sorted: bool = False,
    timeout: float | None = None,
) -> Fit:
    r"""Make a system from logs, as `aoi fit` does. What it chose and doubts goes to `logging`.

    A column is given by its heading, or by its number from 1. `"none"` turns off a guess.

    Args:
        files: Tables, workbooks, JSON or ping's output; or tables with a row for each source.
        source_column: Names each row's source.
        time_column: Holds the service times. With several, each is a source.
        outcome_column: Says whether each packet arrived.
        weights: By name, and 1 for the rest; or one for each source, sorted by name.
        poll_time: In the system's unit.
        unit: To convert the times to: `"ns"`, `"us"`, `"ms"`, `"s"`, `"min"` or `"h"`.
        input_unit: Of times that state none.
        missing: What an empty time means: `"loss"` or `"skip"`.
        delimiter: `"comma"`, `"semicolon"`, `"tab"`, `"pipe"`, `"space"` or `"none"`.
        decimal: `"point"` or `"comma"`.
        encoding: Such as `"cp1250"`.
        sheet: Of a workbook.
        header: Whether a row names the columns.
        name: Of the system.
        clock_column: Says when each attempt began.
        clock_unit: Of a clock that states none.
        independent: Fit no timeouts or outages, and keep no clock.
        start_column: A clock at each start. With `end_column`, it gives the times.
        end_column: The same clock at each end.
        sequence_column: Numbers each source's packets, so that gaps are losses.
        success: The outcomes that mean an arrival. Any other is then a loss.
        sorted: The times are durations, although they only rise.
        timeout: How long a failed poll lasts, in the system's unit. By default each source has
            what its own failures took, and one that never failed has the others' median.

    Returns:
        The system, and how well it fits.

    Raises:
        InputError: If a file cannot be read, or in more than one way. It names the option to give.

    Example:
        >>> with open("log.csv", "w") as log:
        ...     print("node,rtt (ms)", "a,30", "a,timeout", "a,10", "a,20", sep="\n", file=log)
        >>> fit = aoi_env.fit_system("log.csv")
        >>> fit.system.means.tolist(), fit.system.loss.tolist(), fit.unit
        ([20.0], [0.25], 'ms')
    """
    paths = [Path(f) for f in ([files] if isinstance(files, str | os.PathLike) else files)]
    if missing not in ("loss", "skip"):
        raise unknown("missing", missing, ["loss", "skip"])
    options = TableOptions(delimiter, decimal, encoding, sheet, header, as_flags=True)
    times = [time_column] if isinstance(time_column, str) else list(time_column)
    timeout = None if timeout is None else checks.duration("timeout", timeout)
    if clock_unit is not None and time_unit(clock_unit) is None:
        raise unknown("clock_unit", clock_unit, SECONDS)
    independent, units = checks.flag("independent", independent), Units(unit, input_unit)
    clocks = clock_column, sequence_column, start_column, end_column
    named = Named(source_column, times, outcome_column, *clocks)
    clock_unit = time_unit(clock_unit or "")
    successes = [success] if isinstance(success, str) else list(success)
    is_sorted = checks.flag("sorted", sorted)
    reading = Reading(units, clock_unit, missing == "skip", successes, is_sorted)
    recordings: list[Recording] = []
    remarks: list[Remark] = []
    described: list[System] = []
    for path, stem in zip(paths, _stems(paths), strict=True):
        file_remarks = Remarks(str(path))
        found = _read(path, stem, file_remarks, options, named, reading)
        if isinstance(found, System):
            _warn_unused(path, "lists sources", independent=independent)
            described.append(found)
        else:
            recordings += found
        remarks += file_remarks
    if units.assumed and units.stated:
        log.warning(f"some times have no unit, and are taken as {units.target}; see --input-unit")
    if poll_time is None:
        stated = {system.poll_time for system in described}
        poll_time = max(stated, default=0.0)
        if len(stated) > 1:
            log.warning(f"the files' polling times differ: taking the longest, {poll_time:g}")
    poll_time = checks.non_negative("poll_time", poll_time, MAX_TIME)
    if clock_unit is not None:
        for recording in recordings:
            recording.clock_unit = clock_unit
        if not (start_column or any(recording.clock for recording in recordings)):
            log.warning("no file has a clock, so --clock-unit has no effect; see --clock-column")
    measured = measured_sources(recordings, poll_time, units.target, independent)
    sources = [s for system in described for s in system.sources]
    logged = [source for source, _ in measured.values()]
    sources = (
        timeouts.given(sources + logged, timeout) if timeout else sources + timeouts.shared(logged)
    )
    if not sources:
        raise InputError(
            f"no time was delivered in {', '.join(map(str, paths))}: every attempt was lost, or "
            "had no reply; check the files"
        )
    keys = _system_keys(described, len(sources))
    system = System(_weighted(sources, weights), poll_time, name, **keys, unit=units.target)
    fit = Fit(system, units.target, remarks, {key: link for key, (_, link) in measured.items()})
    _warn(fit)
    return fit


def _read(
    path: Path, stem: str, remarks: Remarks, options: TableOptions, named: Named, reading: Reading
) -> list[Recording] | System:
    content = packing.read_unpacked(path)
    log_options = {f"{key}_column": name for key, name in named._asdict().items()}
    log_options |= {"success": reading.successes, "sorted": reading.is_sorted}
    has_times = named.times or named.start or named.end
    with located(str(path)):
        opened = open_content(content, str(path), options)
        del content
        if isinstance(opened, Text) and not has_times and ping.is_ping(opened):
            layout: dict[str, object] = {"delimiter": options.delimiter, "decimal": options.decimal}
            layout |= {"header": options.header is not None, "missing": reading.skip_missing}
            _warn_unused(path, "is ping's output", **log_options, **layout)
            return ping.read(opened, stem, remarks, reading.units)
        table = Table(opened, remarks, options, columns.EXPECTED)
        if not has_times and system_tables.describes_sources(table):
            columns.refuse_means_over_time(table)
            log.info(f"{path} has a column 'mean', so each row is a source")
            _warn_unused(path, "lists sources", **log_options)
            find = partial(find_assumed, folder=path.parent)
            return system_tables.read(table, stem, reading.units, find, is_fitted=True)
        choice = columns.choose(table, named)
        if choice.outcome is None:
            _warn_unused(path, "has no --outcome-column", success=reading.successes)
        return [trace_tables.read(table, choice, stem, reading)]


def _warn_unused(path: Path, because: str, **options: object) -> None:
    for key in (key for key, value in options.items() if value):
        log.warning(f"{path} {because}, so --{key.replace('_', '-')} has no effect on it")


def _stems(paths: list[Path]) -> list[str]:
    """The name of each file's source, with its folder where two files would share one."""
    if not paths:
        raise InputError("files is empty; name at least one")
    repeated, uses = Counter(os.path.realpath(path) for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{repeated} is given twice, and would count twice; give it once")
    stems = [packing.plain_name(path).stem for path in paths]
    taken = Counter(stems)
    return [s if taken[s] == 1 else path.as_posix() for s, path in zip(stems, paths, strict=True)]


def _system_keys(described: list[System], sources: int) -> dict[str, Any]:
    """The system-wide keys, merged from the tables that list sources."""
    idle_times = {system.idle_time for system in described if system.idle_time}
    if len(idle_times) > 1:
        log.warning(f"the files' idle times differ: taking the longest, {max(idle_times):g}")
    assumed = next((system.assumed for system in described if system.assumed), None)
    if assumed and len(assumed) != sources:
        log.warning(f"left out assumed, which has {len(assumed)} of the {sources} sources")
        assumed = None
    return {
        "idle_time": max(idle_times, default=None),
        "assumed": assumed,
        "servers": max((system.servers for system in described), default=1),
        "objective": max((system.objective for system in described), default="age"),
    }


def _weighted(
    sources: list[Source], weights: Mapping[str, float] | Sequence[float] | None
) -> list[Source]:
    names = [source.name for source in sources]
    if weights is not None and not isinstance(weights, Mapping):
        if len(weights) != len(names):
            raise InputError(
                f"weights has {len(weights)} values for the {len(names)} sources "
                f"{brief(names)}; give one each, or name them, as in {names[0]}=4"
            )
        weights = dict(zip(names, weights, strict=True))
    given = dict(weights or {})
    for name in given.keys() - set(names):
        raise unknown("source in weights", name, names[:200])
    return [replace(s, weight=given[s.name]) if s.name in given else s for s in sources]


def _lag_one(source: Source) -> float | None:
    service = source.service
    if not isinstance(service, Measured) or len(service.values) < 3 or service.scov < 1e-24:
        return None
    centred = service.values / service.mean - 1
    return float(np.dot(centred[1:], centred[:-1]) / np.dot(centred, centred))


def _warn(fit: Fit) -> None:
    correlated, few = [], []
    for source, correlation in zip(fit.system.sources, fit.autocorrelations, strict=True):
        if isinstance(source.service, Measured):
            count = len(source.service.values)
            if count < _FEW_SAMPLES:
                few.append(brief(source.name))
            # Independent samples stay within 2.5/√n about 99 times in 100.
            if abs(correlation or 0) > max(_NOTABLE_CORRELATION, 2.5 / math.sqrt(count)):
                correlated.append(f"{brief(source.name)} ({correlation:.2f})")
    if correlated:
        log.warning(
            f"successive times are correlated (lag-1 autocorrelation) for {some(correlated)}. "
            "The formulas assume that they are not; aoi compare --replay shows how far off they are"
        )
    if few:
        log.warning(f"the moments of {some(few)} rest on fewer than {_FEW_SAMPLES} samples")
