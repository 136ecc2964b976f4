"""`fit_system`: a system whose sources draw from measured samples."""

import logging
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from aoi_env._util import checks
from aoi_env._util.errors import MAX_TIME, InputError, brief
from aoi_env._util.text import some
from aoi_env.logs.links import LinkFit, measured_sources
from aoi_env.logs.options import LogOptions
from aoi_env.logs.read import Logs, by_name
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.system import System
from aoi_env.tables.remarks import Remark

log = logging.getLogger(__name__)

_NOTABLE_CORRELATION = 0.2
_FEW_SAMPLES = 10
_NOTABLE_CHANGE = 0.1  # of a timeout


@dataclass(frozen=True)
class Fit:
    """A system that `fit_system` made from logs, with how well it fits them.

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
        """The autocorrelation of each source's samples, at lag 1."""
        return [_lag_one(source) for source in self.system.sources]


def fit_system(
    files: Any,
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
    where: Mapping[str, Any] | None = None,
    date_column: str | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    repeated_hour: str | None = None,
    clock_steps: str | None = None,
    overlap: str | None = None,
    same_stamp: str | None = None,
    zero: str | None = None,
) -> Fit:
    r"""Make a system from logs, as `aoi fit` does. What it read goes to `logging`.

    A column has a role only if you name it, or if its heading is listed for that role. Name it by
    its heading, or by its number from 1. `"none"` says that there is no such column.

    Args:
        files: Tables, workbooks, JSON or ping's output; tables with a row for each source; or
            pandas DataFrames or Series, with columns named as in a file. One, or a list.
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
        where: Keeps the rows that have this value, or one of a list, in each of these columns.
        date_column: Holds the dates, where the clock has only times of day.
        time_format: Of the clock, as for `strptime`; or `"excel"` for a spreadsheet's days.
        timezone: Of dates that state none, such as `"Europe/Berlin"` or `"UTC"`.
        repeated_hour: `"first"` or `"second"`, where the rows do not show in which pass of the
            hour that comes twice they lie.
        clock_steps: Where the clock falls back: `"keep"` believes the stamps, and `"join"` takes
            it to have been set, with no time passing.
        overlap: Where that is open, `"merge"` takes several files to tell of the same
            sources, and `"apart"` gives each file its own.
        same_stamp: For the audit of arrivals that share a tick of the clock: `"one"` takes them for
            one sample, and `"spread"` for several.
        zero: What a duration of 0 means where no column gives the outcome: `"loss"` or `"time"`.

    Returns:
        The system, and how well it fits.

    Raises:
        InputError: If a file cannot be read, or in more than one way. It then lists the keyword
            arguments that settle it, and has them in `choices`.

    Example:
        >>> with open("log.csv", "w") as log:
        ...     print("node,rtt (ms)", "a,30", "a,timeout", "a,10", "a,20", sep="\n", file=log)
        >>> fit = aoi_env.fit_system("log.csv")
        >>> fit.system.means.tolist(), fit.system.loss.tolist(), fit.unit
        ([20.0], [0.25], 'ms')
    """
    given = locals()
    options = LogOptions(**{key.name: given[key.name] for key in fields(LogOptions)})
    timeout = None if timeout is None else checks.duration("timeout", timeout)
    independent = checks.flag("independent", independent)
    logs = Logs(files, options)
    described = logs.described
    units = logs.units
    if independent and not logs.has_polls:
        log.warning("each file lists sources, so --independent has no effect")
    if poll_time is None:
        stated = {system.poll_time for system in described}
        poll_time = max(stated, default=0.0)
        if len(stated) > 1:
            log.warning(f"the files' polling times differ: taking the longest, {poll_time:g}")
    poll_time = checks.non_negative("poll_time", poll_time, MAX_TIME)
    measured = measured_sources(logs.timeline(poll_time), independent)
    sources = [s for system in described for s in system.sources]
    logged = [replace(source, **logs.keys.get(key, {})) for key, (source, _) in measured.items()]
    if timeout:
        sources = _with_timeout(sources + logged, timeout)
    else:
        sources += _with_shared_timeout(logged)
    if not sources:
        raise InputError(
            f"no time was delivered in {some(logs.names)}: every attempt was lost, or "
            "had no reply; check the files"
        )
    keys = _system_keys(described, len(sources))
    given = by_name("weights", weights, [source.name for source in sources])
    sources = [replace(s, weight=given[s.name]) if s.name in given else s for s in sources]
    system = System(sources, poll_time, name, **keys, unit=units.target)
    fit = Fit(
        system, units.target, logs.remarks, {key: link for key, (_, link) in measured.items()}
    )
    _warn(fit)
    return fit


def _with_shared_timeout(sources: list[Source]) -> list[Source]:
    """A source that never failed waits as long as the others, unless its replies take longer."""
    if not (known := [source.timeout for source in sources if source.timeout]):
        return sources
    timeout = statistics.median(known)

    def takes_it(source: Source) -> bool:
        has_failed = source.timeout or source.loss or source.outage_share
        return not has_failed and source.service.mean < timeout

    if names := [brief(source.name) for source in sources if takes_it(source)]:
        log.info(
            f"{some(names)} never failed, and will take the others' timeout of {timeout:.4g}; "
            "see --timeout"
        )
    return [_timing_out(source, timeout) if takes_it(source) else source for source in sources]


def _with_timeout(sources: list[Source], timeout: float) -> list[Source]:
    if others := [
        f"{brief(source.name)} ({source.timeout:.4g})"
        for source in sources
        if source.timeout and not math.isclose(source.timeout, timeout, rel_tol=_NOTABLE_CHANGE)
    ]:
        log.warning(f"--timeout {timeout:g} replaces what the files give for {some(others)}")
    return [_timing_out(source, timeout) for source in sources]


def _timing_out(source: Source, timeout: float) -> Source:
    return replace(source, timeout=timeout)  # type: ignore[call-arg]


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
        **_keys_of_features(described),
    }


def _keys_of_features(described: list[System]) -> dict[str, Any]:
    """The system-wide keys of features, such as `tick`. The tables must agree on them."""
    keys: dict[str, Any] = {}
    for system in described:
        for name, value in system.extra_keys.items():
            if keys.setdefault(name, value) != value:
                raise InputError(f"the files give different values for {name}; make them agree")
    return keys


def _lag_one(source: Source) -> float | None:
    service = source.service
    if not isinstance(service, Measured) or len(service.values) < 3 or service.scov < 1e-24:
        return None
    centred = service.values / service.mean - 1
    return float(np.dot(centred[1:], centred[:-1]) / np.dot(centred, centred))


def _warn(fit: Fit) -> None:
    correlated = []
    few = []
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
