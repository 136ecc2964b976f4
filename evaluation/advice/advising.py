"""The three answers. Each is searched for under one seed, and confirmed under another."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.errors import InputError
from aoi_env.extensions.queue import MOST_PLACES
from aoi_env.model.system import System
from evaluation.advice import cutoffs, living
from evaluation.advice.cutoffs import Cutoffs
from evaluation.simulation.budgets import breaches, undecided
from evaluation.simulation.measuring import check_run, measure
from evaluation.simulation.results import Estimate, Result, best_known
from policies.resolving import resolve

log = logging.getLogger(__name__)

MOST_SOURCES = 500  # in a system of copies
_MOST_DOUBLINGS = 6


class Change(NamedTuple):
    """A changed system, and its fresh run."""

    system: System
    result: Result


class Capacity(NamedTuple):
    copies: int  # 0 if the system itself breaks a limit
    result: Result  # of so many, or of one if that is 0
    is_all_tried: bool  # more were not tried
    is_sure: bool  # each interval is wholly within its limit


@dataclass(frozen=True)
class Advice:
    system: System  # without the dead
    set_aside: list[str]  # their names
    as_it_is: Result
    each_cutoff: Change | None
    one_cutoff: Change | None
    capacity: Capacity | None
    one_more_server: Change | None

    def estimate(self, result: Result) -> Estimate:
        return best_known(self.system, result.refined)

    def gain(self, change: Change) -> float:
        before, after = (self.estimate(each).mean for each in (self.as_it_is, change.result))
        return 1 - after / before if 0 < before < math.inf else math.nan

    def is_confirmed(self, change: Change) -> bool:
        """Whether it is clearly better, and breaks no further budget."""
        before, after = self.estimate(self.as_it_is), self.estimate(change.result)
        breaks_more = len(change.result.over_budget) > len(self.as_it_is.over_budget)
        return after.high < before.low * (1 - 1e-9) and not breaks_more


def advise(system: System, policy: str, steps: int | None, seed: int) -> Advice:
    check_run(steps, seed)
    if system.assumed:
        log.warning("the advice is for a scheduler that knows the system, so assumed has no effect")
        system = replace(system, assumed=None)
    dead = living.dead_sources(system)
    system = living.without(system, dead)
    runs = _Runs(policy, steps, seed)
    as_it_is, each, common = (
        runs.fresh(system),
        _best_cutoffs(system, runs),
        cutoffs.for_all(system),
    )
    return Advice(
        system,
        dead,
        as_it_is,
        runs.change(cutoffs.with_cutoffs(system, each)) if any(each) else None,
        runs.change(cutoffs.with_cutoffs(system, [common] * len(system))) if common else None,
        _capacity(system, runs) if any(s.max_late is not None for s in system.sources) else None,
        runs.change(replace(system, servers=system.servers + 1))
        if system.servers < len(system)
        else None,
    )


class _Runs(NamedTuple):
    policy: str
    steps: int | None
    seed: int

    def fresh(self, system: System) -> Result:
        return measure(system, resolve(self.policy, system), self.steps, self.seed)

    def trial(self, system: System) -> Result:
        return self._replace(seed=self.seed + 1).fresh(system)

    def change(self, system: System) -> Change:
        return Change(system, self.fresh(system))


def _best_cutoffs(system: System, runs: _Runs) -> Cutoffs:
    def rank(candidate: Cutoffs) -> tuple[int, float]:
        changed = cutoffs.with_cutoffs(system, candidate)
        result = runs.trial(changed)
        return len(result.over_budget), best_known(changed, result.refined).mean

    best, lowest = cutoffs.for_each(system), None
    for _ in range(_MOST_DOUBLINGS):
        if (longer := cutoffs.longer(system, best)) == best:
            break
        lowest = lowest or rank(best)
        if (found := rank(longer)) >= lowest:
            break
        best, lowest = longer, found
    return best


def copies_of(system: System, count: int) -> System:
    """A source's copies stand where it does, under a `switch_time` as under positions."""
    if count == 1:
        return system
    sources = (replace(s, name=f"{s.name}#{k + 1}") for k in range(count) for s in system.sources)
    keys: dict[str, Any] = {}
    if system.switch_time is not None:
        keys["switch_time"] = np.tile(system.switch_time, (count, count))
    return replace(system, sources=tuple(sources), **keys)


def _most_copies(system: System) -> int:
    """Within the limits on sources and on places in queues."""
    most = MOST_SOURCES // len(system)
    if places := int(system.column("queue").sum()):
        most = min(most, MOST_PLACES // places)
    if most <= 1:
        return 1
    try:
        copies_of(system, 2)
    except InputError as error:  # a key of a user's feature may have an entry for each source
        log.warning(f"the system cannot be copied, so only one copy is tried: {error}")
        return 1
    return most


def _capacity(system: System, runs: _Runs) -> Capacity:
    def keeps_limits(copies: int, result: Result) -> bool:
        whole = copies_of(system, copies)
        unsure = [each for each in undecided(whole, result.sources) if each.key == "max_late"]
        return not breaches(whole, result.sources) and all(e.value <= e.limit for e in unsure)

    most = _most_copies(system)
    fits, too_many = 0, most + 1
    while too_many - fits > 1:
        copies = min(max(2 * fits, 1), most) if too_many > most else (fits + too_many) // 2
        if keeps_limits(copies, runs.trial(copies_of(system, copies))):
            fits = copies
        else:
            too_many = copies
    while not keeps_limits(tried := max(fits, 1), result := runs.fresh(copies_of(system, tried))):
        if (fits := tried - 1) == 0:
            return Capacity(0, result, False, True)
    is_sure = not undecided(copies_of(system, tried), result.sources)
    return Capacity(tried, result, tried == most, is_sure)
