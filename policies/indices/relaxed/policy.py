"""`relaxed-index`: polls the source of highest Whittle index, as checked by short simulations."""

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util import progress
from aoi_env._util.arrays import Floats
from aoi_env._util.errors import NotApplicableError
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import Links, idle_slot, may_idle
from aoi_env.model.system import System
from aoi_env.model.time_scales import channel_cycle
from policies.design_cache import cached
from policies.indices.relaxed.rule import Follows, Tables, rule_of
from policies.indices.relaxed.tables import Layout, SourceRow, layout_of
from policies.policy import Policy
from policies.race import step_work, winner
from policies.rule import Rule, lazy_rule
from policies.trials import Trial, excesses, starts_needed

# Short runs on the assumed system, which keep the index within each `max_late` and from harm.

MOST_SOURCES = 1000  # beyond them a trial is too slow, and the relaxation is a good guide
_LEAST_STEPS = 20_000
_STEPS_PER_SOURCE = 60
_WORK = 30_000_000  # of the longest run, in the units of `Rule.work`
_SPELLS = 30  # of the system's slowest kind, that a run should see
_RAISES = (2, 2, 2, 2, 4, 4, 4, 16, 16)  # of a late source's weight, round by round
_WEIGHT = SourceRow._fields.index("weight")


def check_size(system: System) -> None:
    if len(system) > MOST_SOURCES and _has_budgets(system):
        raise NotApplicableError(
            f"it keeps max_late for up to {MOST_SOURCES:,} sources; use adaptive-index"
        )


def tuned(system: System, layout: Layout) -> tuple[Layout, Follows]:
    """The layout with weights that keep the budgets, and what the rule is then to follow."""
    has_no_choice = len(system) == 1 and not may_idle(system)
    if has_no_choice or len(system) > MOST_SOURCES:
        return layout, Follows.INDEX
    scale = np.array(age_scale(system))
    steps = max(_LEAST_STEPS, _STEPS_PER_SOURCE * len(system))
    most_steps = max(steps, int(_WORK / step_work(_rule(system, layout, Follows.INDEX))))
    span = _SPELLS * _slowest_time(system)
    spanning_steps = int(span * system.servers / system.slots.mean())
    budget_steps = max(steps, min(spanning_steps, most_steps // len(_RAISES)))
    with progress.task("trying relaxed-index"):
        entrants = [
            (_within_budgets(system, layout, way, scale, budget_steps), way)
            for way in _forms_of_index(system)
        ]
        entrants += [(layout, Follows.ROUND_ROBIN), (layout, Follows.MAX_AGE)]
        rules = [_rule(system, *entrant) for entrant in entrants]
        return entrants[winner(system, rules, scale, steps, most_steps, span)]


def _rule(system: System, layout: Layout, follows: Follows) -> Rule:
    return rule_of(system, Tables.of(system, layout, follows))


def _forms_of_index(system: System) -> list[Follows]:
    """The favourite comes first.

    The relaxation waits for just as long as it likes, and with a server of its own. Where waits
    are longer than polls, or servers change places, they have to prove their worth.
    """
    if not may_idle(system):
        return [Follows.INDEX]
    if system.servers > 1 or idle_slot(system) > system.slots.min():
        return [Follows.BUSY_INDEX, Follows.INDEX]
    return [Follows.INDEX, Follows.BUSY_INDEX]


def _has_budgets(system: System) -> bool:
    return bool((system.column("max_late", 1.0) < 1).any())


def _slowest_time(system: System) -> float:
    """The longest in which an outage or a channel's state comes round, or a queue fills."""
    links = Links.of(system)
    has_outages = links.outage_share > 0
    outage_cycles = links.outage_time[has_outages] / links.outage_share[has_outages]
    backlogs = system.column("arrival_interval") * np.maximum(system.column("queue"), 1)
    return float(max(channel_cycle(system), backlogs.max(), *outage_cycles))


def _within_budgets(
    system: System, layout: Layout, way: Follows, scale: Floats, steps: int
) -> Layout:
    """Raises the weight of each source that misses its `max_late`, and keeps the best attempt."""
    if not _has_budgets(system):
        return layout
    starts = starts_needed(system, steps, reads_ages=True)
    least_weight = system.weights[system.weights > 0].min()
    best = layout
    least_excess = np.inf
    for factor in _RAISES:
        rule = _rule(system, layout, way)
        runs = [Trial.of(system, rule, scale, steps // starts, seed) for seed in range(starts)]
        excess = np.maximum(excesses(system, Trial.mean_of(runs))[0], 0.0)
        if excess.sum() < least_excess:
            best = layout
            least_excess = excess.sum()
        if not excess.any():
            break
        sources = layout.sources.copy()
        is_late = excess > 0
        sources[is_late, _WEIGHT] = np.maximum(factor * sources[is_late, _WEIGHT], least_weight)
        layout = layout._replace(sources=sources)
    return best


# `relaxed-index`: polls the source whose index, read from its table, is highest.


class RelaxedIndex(Policy):
    name = "relaxed-index"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        told = system.told
        check_size(told)
        follows, *parts = cached(self.name, told, (), lambda: _design(told))
        self.tables = Tables.of(told, Layout(*parts), Follows(int(follows)))

    @property
    def follows(self) -> str:
        """What did best in its trial: `"index"`, `"busy-index"`, `"round-robin"` or `"max-age"`."""
        return Follows(self.tables.follows).name.lower().replace("_", "-")

    @lazy_rule
    def rule(self) -> Rule:
        return rule_of(self.system, self.tables)


def _design(system: System) -> list[ArrayLike]:
    layout, follows = tuned(system, layout_of(system))
    return [int(follows), *layout]
