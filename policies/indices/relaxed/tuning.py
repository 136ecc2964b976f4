"""Short runs on the assumed system, which keep the index within each `max_late` and from harm."""

import numpy as np

from aoi_env._support import progress
from aoi_env._support.arrays import Floats
from aoi_env._support.errors import NotApplicableError
from aoi_env.envs.scaling import age_scale
from aoi_env.model.links import Links, idle_slot, may_idle
from aoi_env.model.system import System
from aoi_env.model.time_scales import channel_cycle
from policies.indices.relaxed.rule import Follows, Tables, rule_of
from policies.indices.relaxed.tables import Layout, SourceRow
from policies.protocol.race import winner
from policies.protocol.trials import Trial, excesses, starts_needed

MOST_SOURCES = 1000  # beyond them a trial is too slow, and the relaxation is a good guide
_LEAST_STEPS, _STEPS_PER_SOURCE = 20_000, 60
_WORK = 8_000_000  # of the longest run: its steps times its sources, and six more for the step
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
    if len(system) > MOST_SOURCES:
        return layout, Follows.INDEX
    scale = np.array(age_scale(system))
    steps, most_steps = _run_lengths(system)
    ways = [way for way in Follows if way is not Follows.BUSY_INDEX or may_idle(system)]
    with progress.task("trying relaxed-index"):
        layouts = dict.fromkeys(ways, layout)
        if _has_budgets(system):
            for way in {Follows.INDEX, Follows.BUSY_INDEX}.intersection(ways):
                layouts[way] = _within_budgets(system, layout, way, scale, steps)
        rules = [rule_of(system, Tables.of(system, layouts[way], way)) for way in ways]
        best = ways[winner(system, rules, scale, steps, most_steps)]
    return layouts[best], best


def _has_budgets(system: System) -> bool:
    return bool((system.column("max_late", 1.0) < 1).any())


def _run_lengths(system: System) -> tuple[int, int]:
    """The steps that span the slowest time scale, and the most that a run may take."""
    links = Links.of(system)
    has_outages = links.outage_share > 0
    outage_cycles = links.outage_time[has_outages] / links.outage_share[has_outages]
    backlogs = system.column("arrival_interval") * np.maximum(system.column("queue"), 1)
    slowest = max(channel_cycle(system), backlogs.max(), *outage_cycles)
    step = min(system.slots.mean(), idle_slot(system) if may_idle(system) else np.inf)
    least = max(_LEAST_STEPS, _STEPS_PER_SOURCE * len(system))
    most = max(least, _WORK // (len(system) + 6))
    return int(np.clip(_SPELLS * slowest * system.servers / step, least, most)), most


def _within_budgets(
    system: System, layout: Layout, way: Follows, scale: Floats, steps: int
) -> Layout:
    """Raises the weight of each source that misses its `max_late`, and keeps the best attempt."""
    starts = starts_needed(system, steps, reads_ages=True)
    least_weight = system.weights[system.weights > 0].min()
    best = layout
    least_excess = np.inf
    for factor in _RAISES:
        rule = rule_of(system, Tables.of(system, layout, way))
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
