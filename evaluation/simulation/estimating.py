"""From a run's batches to its estimates."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.engine import costs
from aoi_env.engine.paths import Batch
from aoi_env.model.links import airtime_factors
from aoi_env.model.objectives import OBJECTIVES
from aoi_env.model.system import System, objective_of
from evaluation.simulation import rare_events
from evaluation.simulation.moments import has_unbounded_cost
from evaluation.simulation.profile import Profile
from evaluation.simulation.refining import refine
from evaluation.simulation.results import METRICS, Estimate, SourceResult
from evaluation.simulation.statistics import ROUNDING, Ratios
from evaluation.simulation.tails import LEVELS, Tail

_SUMS = {
    "aoi": ("area", "time"),
    "peak_aoi": ("peaks", "deliveries"),
    "sampling_rate": ("polls", "time"),
    "duty": ("airtime", "time"),
    "late": ("late", "time"),
    "cost": ("cost", "time"),
}
_COSTS = {name.lower(): objective for name, objective in OBJECTIVES.items()}
_ENDLESS_IF_STARVED = "aoi", "peak_aoi"
_SOME_CHANCE = 1e-7  # of a cost, as its least half width in a random run, which must not read ± 0


class Estimates(NamedTuple):
    totals: dict[str, Estimate]  # of `METRICS`, the objective, and its refined value
    sources: list[SourceResult]
    unmet: frozenset[str] = frozenset()  # the totals whose width is that of events not met

    def covering(self, pooled: "Estimates", replays: bool) -> "Estimates":
        """One path's figures, with intervals that reach over those of its replications.

        A replay has no draws to average over, so there the path's own figures are judged.
        """
        totals = {key: _reaching(own, pooled.totals[key]) for key, own in self.totals.items()}
        if not replays and math.isfinite(pooled.totals["refined"].high):
            totals["refined"] = pooled.totals["refined"]
        sources = []
        for own, other in zip(self.sources, pooled.sources, strict=True):
            budgeted = {key: e for key in ("duty", "late") if (e := getattr(other, key))}
            keys = *METRICS, *budgeted
            wider: dict[str, Any] = {k: _reaching(getattr(own, k), getattr(other, k)) for k in keys}
            sources.append(replace(own, **wider, pooled=None if replays else budgeted))
        return Estimates(totals, sources)


def estimates(
    system: System,
    profile: Profile,
    batches: Batch,
    starved: Flags,
    samples_phases: bool,
    is_infinite: bool,
) -> Estimates:
    """With `samples_phases`, each batch is a path that keeps the phases that it began with.

    `is_infinite` says that the cost is known to have no mean, whatever the run has met.
    """
    exact, is_random = profile.exact, profile.draws or rare_events.is_random(system)
    known = {metric: getattr(exact, f"source_{metric}", None) for metric in METRICS}
    factors = airtime_factors(system)
    known["duty"] = exact and exact.source_sampling_rate * system.means * factors
    batches = batches | {"airtime": batches["airtime"] * factors}
    objectives = _COSTS | {objective_of(system).name.lower(): objective_of(system)}
    totals, columns, least, unmet = {}, {}, {}, set()
    for metric in (metric for metric, keys in _SUMS.items() if keys[0] in batches):
        ratios = Ratios.of(*(batches[key] for key in _SUMS[metric]))
        weights = np.ones(len(system)) if metric == "sampling_rate" else system.weights
        if metric in ("aoi", "peak_aoi"):
            ratios.values[batches["deliveries"].sum(axis=0) == 0] = np.nan
        if metric in _ENDLESS_IF_STARVED:
            ratios.values[starved] = np.inf
        if metric == "cost":
            ratios.values[(starved & has_unbounded_cost(system)) | is_infinite] = np.inf
        total = ratios.combined(weights)
        if np.isinf(ratios.values[weights > 0]).any():  # infinite, whatever else is unknown
            total.values[:] = np.inf
        least[metric], each = 0.0, np.zeros(len(system))
        if is_random and metric in _COSTS and not system.replays:
            least[metric], each = rare_events.least_widths(
                system, batches, objectives[metric], samples_phases
            )
            unmet |= {metric} if least[metric] > total.half_widths()[0] else set()
            least[metric] = max(least[metric], _SOME_CHANCE * float(np.nan_to_num(total.values[0])))
        value = np.array([getattr(exact, metric)]) if getattr(exact, metric, None) else None
        (totals[metric],) = _listed(total, least[metric], value)
        columns[metric] = _listed(ratios, each, known.get(metric))
    sources = []
    for n, (source, tail) in enumerate(zip(system.sources, _tails(system, batches), strict=True)):
        figures: dict[str, Any] = {metric: columns[metric][n] for metric in (*METRICS, "duty")}
        late = columns["late"][n] if source.deadline else None
        ages = {q: math.inf if starved[n] else tail.quantile(q) for q in LEVELS} if tail else None
        sources.append(SourceResult(source.name, **figures, late=late, quantiles=ages, tail=tail))
    scored = objective_of(system).name.lower()
    found = {metric: totals[metric] for metric in METRICS} | {"objective": totals[scored]}
    found["refined"] = _refined(system, totals[scored], batches, least[scored])
    return Estimates(
        found, sources, frozenset(unmet | ({"objective"} if scored in unmet else set()))
    )


def _around(mean: float, width: float, exact: float | None) -> Estimate:
    return Estimate(mean, max(mean - width, 0.0), mean + width, exact)


def _reaching(own: Estimate, other: Estimate) -> Estimate:
    reach = abs(own.mean - other.mean) + other.high - other.mean
    is_wider = own.high - own.mean < reach < math.inf
    return _around(own.mean, reach, own.exact) if is_wider else own


def _refined(system: System, plain: Estimate, batches: Batch, least_width: float) -> Estimate:
    if not 0 < plain.mean < math.inf or (found := refine(system, batches)) is None:
        return plain
    width = max(found.half_width, ROUNDING * found.value, least_width)
    return _around(found.value, width, plain.exact)


def _tails(system: System, batches: Batch) -> list[Tail] | list[None]:
    if costs.TAIL_FIELDS[0] not in batches:
        return [None] * len(system)
    youngest = costs.youngest_ages(system)
    return list(map(Tail.of, youngest, *(batches[key] for key in costs.TAIL_FIELDS)))


def _listed(ratios: Ratios, least_widths: Floats | float, exact: Floats | None) -> list[Estimate]:
    widths = np.maximum(ratios.half_widths(), least_widths)
    widths = np.where(ratios.values == math.inf, 0.0, widths)
    known = [None] * len(widths) if exact is None else exact.tolist()
    return list(map(_around, ratios.values.tolist(), widths.tolist(), known))
