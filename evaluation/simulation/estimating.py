"""From a run's batches to its estimates."""

import math
import operator
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.engine import costs
from aoi_env.engine.paths import Batch
from aoi_env.model.system import System, objective_of
from aoi_env.theory.analysis import Analysis
from evaluation.simulation.refining import refine
from evaluation.simulation.results import METRICS, Estimate, SourceResult
from evaluation.simulation.statistics import ROUNDING, Ratios, start_effect, with_start_effect
from evaluation.simulation.tails import LEVELS, Tail

_SUMS = {
    "aoi": ("area", "time"),
    "peak_aoi": ("peaks", "deliveries"),
    "sampling_rate": ("polls", "time"),
    "duty": ("airtime", "time"),
    "late": ("late", "time"),
    "cost": ("cost", "time"),
}
_ENDLESS_IF_STARVED = "aoi", "peak_aoi", "cost"


class Estimates(NamedTuple):
    totals: tuple[Estimate, Estimate, Estimate]  # of `METRICS`
    objective: Estimate
    refined: Estimate
    sources: list[SourceResult]


def estimates(
    system: System,
    batches: Batch,
    other_starts: list[Batch],
    starved: Flags,
    exact: Analysis | None,
) -> Estimates:
    """Shorter runs from `other_starts` may widen the intervals."""
    known = {metric: getattr(exact, f"source_{metric}", None) for metric in METRICS}
    known["duty"] = exact and exact.source_sampling_rate * system.means
    totals, columns = {}, {}
    for metric in (metric for metric, keys in _SUMS.items() if keys[0] in batches):
        ratios, *others = (
            Ratios.of(*(run[key] for key in _SUMS[metric])) for run in (batches, *other_starts)
        )
        weights = np.ones(len(system)) if metric == "sampling_rate" else system.weights
        if metric in _ENDLESS_IF_STARVED:
            ratios.values[batches["deliveries"].sum(axis=0) == 0] = np.nan
            ratios.values[starved] = np.inf
        total, *other_totals = (each.combined(weights) for each in (ratios, *others))
        if np.isinf(ratios.values[weights > 0]).any():  # infinite, whatever else is unknown
            total.values[:] = np.inf
        value = np.array([getattr(exact, metric)]) if getattr(exact, metric, None) else None
        (totals[metric],) = _listed(total, other_totals, value)
        columns[metric] = _listed(ratios, others, known.get(metric))
    sources = []
    for n, (source, tail) in enumerate(zip(system.sources, _tails(system, batches), strict=True)):
        figures = {metric: columns[metric][n] for metric in (*METRICS, "duty")}
        late = columns["late"][n] if source.deadline else None
        ages = {q: math.inf if starved[n] else tail.quantile(q) for q in LEVELS} if tail else None
        sources.append(SourceResult(source.name, **figures, late=late, quantiles=ages, tail=tail))
    objective = objective_of(system).name.lower()
    refined = _refined(system, totals[objective], batches, other_starts)
    return Estimates(operator.itemgetter(*METRICS)(totals), totals[objective], refined, sources)


def _refined(
    system: System, plain: Estimate, batches: Batch, other_starts: list[Batch]
) -> Estimate:
    if not 0 < plain.mean < math.inf or (found := refine(system, batches)) is None:
        return plain
    width = max(found.half_width, ROUNDING * found.value)
    if other_starts:
        others = [other for run in other_starts if (other := refine(system, run))]
        if len(others) < len(other_starts):
            return plain
        values, errors, _ = np.transpose(others)
        width = math.hypot(width, start_effect(values, errors**2))
    return Estimate(found.value, max(found.value - width, 0.0), found.value + width, plain.exact)


def _tails(system: System, batches: Batch) -> list[Tail] | list[None]:
    if costs.TAIL_FIELDS[0] not in batches:
        return [None] * len(system)
    youngest = costs.youngest_ages(system)
    return list(map(Tail.of, youngest, *(batches[key] for key in costs.TAIL_FIELDS)))


def _listed(ratios: Ratios, others: list[Ratios], exact: Floats | None) -> list[Estimate]:
    means = ratios.values.tolist()
    widths = np.where(ratios.values == math.inf, 0.0, with_start_effect(ratios, others)).tolist()
    known = [None] * len(means) if exact is None else exact.tolist()
    return [
        Estimate(mean, max(mean - width, 0.0), mean + width, value)
        for mean, width, value in zip(means, widths, known, strict=True)
    ]
