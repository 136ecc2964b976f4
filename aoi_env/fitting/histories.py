"""All recordings on one axis of time: what happened to each source, and when its log ends."""

import logging
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.text import some
from aoi_env.fitting.timeline import Timeline, timelines
from aoi_env.fitting.traces import Recording, check_source_count
from aoi_env.theory.sawtooth import Sawtooth

log = logging.getLogger(__name__)

_PAUSE = 10  # usual gaps, beyond which the time between two recordings is in no log


@dataclass(eq=False)
class _Log:
    """Recordings that share a source, or overlap in time."""

    origin: float  # of its time 0 on a dated clock, but for pauses that were left out; or 0
    end: float = 0.0


@dataclass
class History:
    """One source's parts, whose `start`s are on the axis."""

    parts: list[Timeline] = field(default_factory=list)
    files: set[str] = field(default_factory=set)
    logs: list[_Log] = field(default_factory=list)

    @property
    def end(self) -> float:
        return max(each.end for each in self.logs)

    def add(self, line: Timeline, file: str, within: _Log) -> None:
        ends = line.instants[:-1] + np.maximum(line.times, line.waits)
        within.end = max(within.end, line.start + float(ends.max()))
        self.parts.append(line)
        self.files.add(file)
        self.logs.append(within)

    def attempts(self) -> "Placed":
        columns = ((p.start + p.instants[:-1], p.times, p.waits, p.lags) for p in self.parts)
        return Placed._make(map(np.concatenate, zip(*columns, strict=True)))


class Placed(NamedTuple):
    starts: Floats
    times: Floats
    waits: Floats
    lags: Floats

    def sawtooth(self, end: float, since: float = -np.inf) -> Sawtooth:
        arrived = self.times >= 0
        starts = self.starts[arrived]
        delivered, born = starts + self.times[arrived], starts - np.nan_to_num(self.lags[arrived])
        return Sawtooth.of(np.minimum(born, delivered), delivered, end, since)


def histories(
    recordings: list[Recording], poll_time: float, unit: str | None, level: int = logging.INFO
) -> dict[str, History]:
    """Sorted by name. `level` is that at which a pause that is left out is mentioned."""
    read = [(each, lines) for each in recordings if (lines := timelines(each, poll_time, unit))]
    paces = {n: _pace(line) for _, lines in read for n, line in lines.items() if line.has_clock}
    if all(each.is_dated for each, _ in read if each.clock):
        origins = [0.0]  # a run with no stamp stays behind the one that it was given after
        origins += (each.origin or origins[-1] for each, _ in read)
        read = [read[n] for n in np.argsort(origins[1:], kind="stable")]
    found: dict[str, History] = defaultdict(History)
    current, paused = _Log(0.0), []
    for recording, as_read in read:
        lines = {name: _at_pace(line, paces.get(name)) for name, line in as_read.items()}
        origin = recording.origin * recording.is_dated
        first = min(line.start + line.instants[0] for line in lines.values())
        pace = float(np.median([*map(_pace, lines.values())]))
        if shared := [found[name].logs[-1] for name in lines if name in found]:
            current = max(shared, key=lambda each: each.end)
        pause = origin + first - current.origin - current.end if origin and current.origin else None
        if pause is not None and pause <= (_PAUSE * pace if shared else 0):
            shift = origin - current.origin
        elif shared:
            shift = current.end + pace - first
            current.origin = origin - shift if origin else current.origin
            paused += [recording.file] * (pause is not None)
        else:
            current, shift = _Log(origin), 0.0
        recording.position = shift
        for name, line in lines.items():
            found[name].add(line._replace(start=line.start + shift), recording.file, current)
        check_source_count(len(found))
    if paused:
        log.log(level, f"the pause before {some(paused)} is in no log, and is left out")
    return {name: found[name] for name in sorted(found, key=_natural)}


def _at_pace(line: Timeline, pace: float | None) -> Timeline:
    """A run in which nothing answered has no stamps, so it keeps the pace of the others."""
    if not pace or line.has_clock or (line.times >= 0).any():
        return line
    return line._replace(instants=np.arange(len(line.instants), dtype=float) * pace, has_clock=True)


def _pace(line: Timeline) -> float:
    return float(np.ptp(line.instants)) / len(line.times)


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
