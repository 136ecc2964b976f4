"""Sets aside the sources that were dead at the end of the log to which they were fitted.

A fit takes a death for an outage that recurs. That would make most of the objective, and no advice
could lower it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from aoi_env._support.errors import InputError, brief
from aoi_env._support.text import some
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from aoi_env.model.system import System
from evaluation.audits.deaths import Record, which_are_dead


def dead_sources(system: System) -> list[str]:
    """The names of the dead. Only a source with measured samples has a log to be judged by."""
    measured = [(s, s.service) for s in system.sources if isinstance(s.service, Measured)]
    records = [_record(source, service, system.poll_time) for source, service in measured]
    return [
        source.name
        for (source, _), is_dead in zip(measured, which_are_dead(records), strict=True)
        # A user who took a source's failures out of its file asks about it as it is once mended.
        if is_dead and (source.loss or source.outage_share)
    ]


def _record(source: Source, service: Measured, poll_time: float) -> Record:
    lost = service.trace < 0
    waits = np.zeros(int(lost.sum())) if service.waits is None else service.waits
    waits = np.where(waits > 0, waits, source.timeout or service.mean)
    durations = service.trace.copy()
    durations[lost] = waits
    if service.instants is None:
        ends = np.cumsum(durations + poll_time)
    else:
        ends = service.instants[:-1] + durations
    return Record.of(ends[~lost], float(ends.max()), waits)


def without(system: System, dead: list[str]) -> System:
    """The system of the other sources."""
    if not dead:
        return system
    names = some([brief(name) for name in dead])
    gone = set(dead)
    kept = [n for n, name in enumerate(system.names) if name not in gone]
    if not any(system.sources[n].weight for n in kept):
        raise InputError(
            f"every source with a weight is dead at the end of its log ({names}), so there is "
            "nothing to advise on; fit a log that ends while they still answer"
        )
    keys: dict[str, Any] = {"servers": min(system.servers, len(kept))}
    if system.switch_time is not None:
        keys["switch_time"] = np.asarray(system.switch_time)[np.ix_(kept, kept)]
    try:
        return replace(system, sources=tuple(system.sources[n] for n in kept), **keys)
    except InputError as error:
        raise InputError(
            f"the dead ({names}) cannot be set aside, as then {error}; take them out of the file"
        ) from error
