"""Short runs, by which a policy chooses between designs when it is made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env.engine.measures import objective_sums
from aoi_env.model.system import System
from aoi_env.model.time_scales import keeps_offsets, large_buckets, steps_to_forget
from policies.rollout import Rollout, TalliedPaths
from policies.rule import Rule

_SEED = 0x7E57  # no seed that users pick, so that their run is a fresh one
_LATE_MARGIN = 0.1
_DUTY_MARGIN = 1.005
_PHASES = 12
WARM_UP = 4  # polls for each source, at least


class Trial(NamedTuple):
    """The figures of one short run."""

    objective: float
    late: Floats  # per source
    duty: Floats
    time: float = 1.0  # that it lasted

    @classmethod
    def of(
        cls, system: System, rule: Rule, age_scale: Floats, steps: int, seed: int = 0
    ) -> "Trial":
        """After a warm-up of a tenth of the steps, or of a few polls for each source."""
        path = TrialPath(system, rule, age_scale, seed)
        path.run(max(steps // 10, WARM_UP * len(system)))
        return path.run(steps)

    @classmethod
    def mean_of(cls, trials: Sequence["Trial"]) -> "Trial":
        return cls._make(np.mean(column, axis=0) for column in zip(*trials, strict=True))


class TrialPath:
    """One sample path under a rule. Each run goes on from where the last one ended."""

    def __init__(self, system: System, rule: Rule, age_scale: Floats, seed: int) -> None:
        paths = TalliedPaths(system, 1, _SEED + seed, age_scale, may_idle=rule.idles)
        if "credit" in system.features:  # a large bucket that starts empty is in its steady state
            paths.credit[:, large_buckets(system)] = 0.0
        self._system = system
        self._rollout = Rollout(paths, rule, rule.initial_memory(1, seed))

    def run(self, steps: int) -> Trial:
        system = self._system
        sums = self._rollout.run(steps)
        time = float(sums["time"][0]) or np.nan
        late = sums.get("late", np.zeros(len(system))) / time
        objective = system.weighted(objective_sums(system, sums)) / time
        return Trial(objective, late, sums["airtime"] / time, time)


def starts_needed(system: System, steps: int, reads_ages: bool) -> int:
    """Several, where the phases of periodic samples would outlast a trial."""
    is_slow = _PHASES * steps_to_forget(system, np.full(len(system), 1 / len(system))) > steps
    return _PHASES if is_slow or (reads_ages and keeps_offsets(system)) else 1


def excesses(system: System, trial: Trial, duty_is_exact: bool = False) -> tuple[Floats, Floats]:
    """By what share each source passes its `max_late`, and a duty cycle that nothing enforces.

    A simulated figure must keep a margin, so that a fresh run confirms it.
    """
    most = system.column("max_late", 2.0)
    duty = system.column("duty_cycle")
    with_margin = trial.late + _LATE_MARGIN * trial.late * (1 - trial.late)
    late = (with_margin - most) / np.maximum(most, 1e-4)
    is_free = (duty < 1) & np.isinf(system.column("max_credit", np.inf))
    used = trial.duty * (1.0 if duty_is_exact else _DUTY_MARGIN) / duty
    return late - 1e-9, np.where(is_free, used - 1, -1.0)
