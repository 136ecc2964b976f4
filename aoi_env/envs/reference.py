"""A plain, good schedule for the assumed system. `Network-v0` starts from it, and takes its AoI."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Ints, Streams
from aoi_env._support.compiled import kernel, specialise, unsigned
from aoi_env._support.streams import uniform
from aoi_env.engine.observers import AGES, Tally, one_tally
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import Step
from aoi_env.features.state import Model, State, one_path
from aoi_env.model.links import overall_success, slot_moments
from aoi_env.model.schedules import spread
from aoi_env.model.system import System
from aoi_env.theory.analysis import PATTERNS, pattern_figures
from aoi_env.theory.bounds import rates_at_bound
from aoi_env.theory.equivalent import equivalent_system

_SIMULATED_STEPS = 1_000_000
_DELIVERIES_TO_SETTLE = 3


class Reference(NamedTuple):
    pattern: Ints
    aoi: float
    step: float  # the mean duration of its steps
    warmup: int  # the steps in which it forgets how the ages began

    @classmethod
    def of(cls, system: System) -> "Reference":
        """The better of round robin and an even spread of the ideal rates."""
        told = system.told.without("replay")
        rates = rates_at_bound(equivalent_system(told))
        polls = np.maximum(1, np.round(rates / rates.sum() * max(200, 8 * len(told)))).astype(int)
        patterns = np.arange(len(told)), spread(told, polls)
        pattern = min(
            patterns, key=lambda order: pattern_figures(told, order).aoi * (1 + 1e-9 * len(order))
        )
        exact = pattern_figures(told, pattern).aoi if PATTERNS.holds(told) else None
        longest = len(pattern) / (np.bincount(pattern) * told.success).min()
        return cls(
            pattern,
            exact or _simulated_aoi(told, pattern),
            float(slot_moments(told, overall_success(told))[0][pattern].mean()),
            min(math.ceil(_DELIVERIES_TO_SETTLE * longest), 100 * len(pattern)),
        )


def _simulated_aoi(system: System, pattern: Ints) -> float:
    paths = Paths(system, 1, (AGES,))
    paths.restart(backdate=True)
    run, every = pattern_runner(paths.step), np.ones(1, bool)
    for steps in (4 * len(pattern), max(_SIMULATED_STEPS, 20 * len(pattern))):
        run(paths.model, paths.state, paths.tally, paths.roots, every, pattern, steps)
        sums = paths.harvest(0)
    return system.weighted(sums["area"] / sums["time"])


@specialise
def pattern_runner(step: Step) -> Callable[..., None]:
    @kernel
    def run_pattern(
        model: Model,
        paths: State,
        tallies: Tally,
        roots: Streams,
        chosen: Flags,
        pattern: Ints,
        steps: int,
    ) -> None:
        """Each chosen row starts at a place of its own."""
        for row in range(len(chosen)):
            if chosen[row]:
                state, tally = one_path(paths, row), one_tally(tallies, row)
                place = int(uniform(roots, row) * len(pattern))
                for _ in range(steps):
                    step(model, state, tally, unsigned(pattern[place]))
                    place = place + 1 if place + 1 < len(pattern) else 0

    return run_pattern
