"""`annealed`: a pattern for each server that suits the objective and keeps the budgets."""

from dataclasses import replace

import numpy as np

from aoi_env._support import checks, progress
from aoi_env._support.arrays import Ints
from aoi_env._support.limits import MAX_PATTERN_LENGTH
from aoi_env.engine.costs import integrals
from aoi_env.model.links import lag
from aoi_env.model.schedules import in_turns
from aoi_env.model.system import System, objective_of
from aoi_env.theory.analysis import schedule_figures
from aoi_env.theory.equivalent import equivalent_system
from aoi_env.theory.rates import rates_at_bound
from policies.design_cache import cached
from policies.schedules import closed_form
from policies.schedules.annealing.budgets import BudgetSearch, divided, needs_pacing
from policies.schedules.annealing.judging import Judge
from policies.schedules.annealing.search import Options, Search
from policies.schedules.annealing.tours import tours
from policies.schedules.cyclic import CyclicPolicy, spelled


def annealed(
    system: System,
    max_length: int | None = None,
    effort: float = 1.0,
    seed: int = 0,
    tolerance: float = 2e-4,
) -> CyclicPolicy:
    """A pattern close to the age-agnostic bound, or as good as budgets and deadlines allow.

    `effort` scales the work. Of the patterns within `tolerance` of the best AoI found, the
    shortest wins, provided that it is no worse than the paper's designers or exhaustive search.
    Where no design keeps the budgets, it gives the one that misses them least.
    """
    if max_length is not None:
        max_length = checks.whole("max_length", max_length, len(system), MAX_PATTERN_LENGTH)
    options = Options(
        max_length,
        checks.non_negative("effort", effort, most=100),
        checks.whole("seed", seed, 0),
        checks.non_negative("tolerance", tolerance, most=1),
    )
    orders = cached("annealed", system, tuple(options), lambda: _design(system, options))
    return CyclicPolicy(system, spelled(system, orders) if needs_pacing(system) else orders)


def _design(system: System, options: Options) -> list[Ints]:
    with progress.task("designing"):
        orders, is_paced = _for_the_ages(system, options), needs_pacing(system)
        if not is_paced and system.features.isdisjoint(("outage", "servers")):
            return orders
        judge = Judge(system, options.seed)
        for rival in (in_turns(system), orders):
            judge.score(rival)
        if "travel" in system.features and not system.scores_aoi:
            judge.score(tours(system, _by_slope(system, orders), options))
        if is_paced:
            BudgetSearch(system, judge, options).run(orders)
        return judge.winner()


def _for_the_ages(system: System, options: Options) -> list[Ints]:
    """The least weighted AoI with no waiting, whatever the objective and the budgets."""
    plain = equivalent_system(system)
    if "travel" in system.features:
        return tours(system, plain, options)
    if system.servers == 1:
        return [_one_server(plain, options)]
    orders = []
    for group in divided(rates_at_bound(plain) * plain.slots, system.servers):
        sources = [plain.sources[n] for n in group]
        share = options.max_length and options.max_length * len(group) // len(system)
        if any(source.weight for source in sources):
            subsystem = replace(plain, sources=tuple(sources))
            group = group[_one_server(subsystem, options._replace(max_length=share))]
        orders.append(group)
    return orders


def _by_slope(system: System, orders: list[Ints]) -> System:
    """The system whose weights are what a longer gap adds to the costs, near these patterns'."""
    plain, figures = equivalent_system(system), schedule_figures(system, orders)
    gaps = 1 / figures.source_sampling_rate
    spans = gaps[:, None] * [1, 2]
    means = integrals(system, objective_of(system), system.means + lag(system), spans) / spans
    slopes = system.weights * np.diff(means)[:, 0] / gaps
    if not slopes.max() > 0:
        return plain
    weights = np.maximum(slopes / slopes.max(), 1e-4).tolist()
    sources = (replace(s, weight=w) for s, w in zip(plain.sources, weights, strict=True))
    return replace(plain, sources=tuple(sources))


def _one_server(plain: System, options: Options) -> Ints:
    size, longest = len(plain), options.max_length or MAX_PATTERN_LENGTH
    if size == 1 or longest == size:
        return np.arange(size)
    if size == 2 and not plain.loss.any() and plain.weights.all():
        return np.repeat([0, 1], [min(closed_form.best_run(plain, n), longest - 1) for n in (0, 1)])
    return Search(plain, options).run(longest)
