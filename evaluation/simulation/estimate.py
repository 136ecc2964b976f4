"""From a run's batches to its estimates, with 95% intervals.

Each figure is a ratio of sums over the batches. The objective is also refined, by a regression on
control variates. No interval is narrower than what the rare events that a run missed could add.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from aoi_env._util.arrays import Flags, Floats
from aoi_env.engine import measures, variates
from aoi_env.engine.measures import objective_sums
from aoi_env.engine.paths import Sums
from aoi_env.model.cost_curves import integrals
from aoi_env.model.identity import users_features
from aoi_env.model.links import Links, airtime_factors, channel_losses, forwarding
from aoi_env.model.objectives import AOI, OBJECTIVES, Objective
from aoi_env.model.service_maths import exceeded_with
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.model.time_scales import periods
from evaluation.simulation.divergence import has_unbounded_cost
from evaluation.simulation.plan import BATCHES, TRUSTED_DELIVERIES, Profile
from evaluation.simulation.result import LEVELS, METRICS, Estimate, SourceResult, Tail

ROUNDING = 1e-9  # no interval is narrower than the arithmetic that made it


class Ratios(NamedTuple):
    """A ratio of two sums for each source, and each batch's first-order effect on it."""

    values: Floats
    residuals: Floats

    @classmethod
    def of(cls, numerators: Floats, denominators: Floats) -> "Ratios":
        """From the sums of each batch, which have a row per batch and a column per source."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = numerators.sum(axis=0) / denominators.sum(axis=0)
            return cls(values, (numerators - values * denominators) / denominators.mean(axis=0))

    def combined(self, weights: Floats) -> "Ratios":
        """The weighted sum, as a single ratio. It allows for correlation between sources."""
        counted = weights > 0
        column = weights[counted, None]
        return Ratios(self.values[counted] @ column, self.residuals[:, counted] @ column)

    def half_widths(self) -> Floats:
        return np.maximum(half_width(self.residuals), ROUNDING * self.values)


def half_width(samples: Floats) -> Floats:
    """Half the 95% Student interval of the mean of each column. NaN for a single row."""
    count = len(samples)
    if count < 2:
        return np.full(samples.shape[1:], np.nan)
    error = samples.std(axis=0, ddof=1) / np.sqrt(count)
    return np.asarray(scipy.special.stdtrit(count - 1, 0.975) * error)


_LEAST_FREEDOM = 12  # degrees of freedom that the regression must leave
_COLLINEAR = 1e-6  # a term that adds less to the earlier ones is left out
_UNSAMPLED = 4.5  # standard errors between a term's mean and 0, as when a rare loss never came


class Refined(NamedTuple):
    """The objective as the regression on the control variates gives it."""

    value: float
    error: float  # its standard error
    freedom: int

    @property
    def half_width(self) -> float:
        return float(scipy.special.stdtrit(self.freedom, 0.975)) * self.error


def takes_expected_area(system: System) -> bool:
    """Whether the excess area has a known coefficient, which a heavy tail would hide from a fit."""
    return system.scores_aoi and system.servers == 1 and variates.SCOPE.holds(system)


def refine(system: System, batches: Sums) -> Refined | None:
    """The refined objective, or `None` if no control variate can be used."""
    if variates.AREA not in batches:
        return None
    times = batches["time"][:, 0]
    costs = objective_sums(system, batches) @ system.weights
    if takes_expected_area(system):
        costs = costs - batches[variates.AREA][:, 0]
    drawn = np.hstack([batches[key] for key in variates.TERMS if key in batches]).T
    if not (np.isfinite(costs).all() and np.isfinite(drawn).all() and drawn.any()):
        return None
    terms = _usable(np.vstack([drawn, batches[variates.EDGES].T]))
    if not len(terms):
        return None
    centred = terms - terms.mean(axis=1, keepdims=True)
    means = terms.mean(axis=1)
    shares = 1 / len(times) - means @ centred  # of each batch in the intercept
    if not (shares @ times > 0 and shares @ costs > 0):
        return None
    value = float(shares @ costs / (shares @ times))
    residuals = costs - value * times
    residuals -= residuals.mean() + centred @ residuals @ centred
    freedom = len(times) - 1 - len(terms)
    # A batch with a rare long draw pulls the fit to itself. The jackknife shows that, scaled so
    # that it agrees with the usual variance where no batch stands out.
    left_out = residuals / np.maximum(1 - 1 / len(times) - (centred**2).sum(axis=0), 1e-3)
    variance = max(
        residuals @ residuals / freedom * (shares @ shares),
        np.sum((shares * left_out) ** 2) * freedom / len(times),
    )
    return Refined(value, math.sqrt(variance) / float(shares @ times), freedom)


def _usable(terms: Floats) -> Floats:
    """The terms that a regression can use, made orthonormal in their centred parts."""
    terms = terms[terms.any(axis=1)]
    terms = terms / np.abs(terms).max(axis=1, keepdims=True)
    count = terms.shape[1]
    kept: list[int] = []
    leverage = 1 / count
    for k, term in enumerate(terms):
        freedom = count - 1 - len(kept)
        mean = term.sum() / count
        centred = term - mean
        spread = math.sqrt(centred @ centred)
        if freedom <= _LEAST_FREEDOM or spread < _COLLINEAR:
            continue
        if abs(mean) < _UNSAMPLED * spread * math.sqrt(leverage / freedom):
            term /= spread
            terms[k + 1 :] -= (terms[k + 1 :] @ centred / spread)[:, None] * term
            leverage += (mean / spread) ** 2
            kept.append(k)
    return np.asarray(terms[kept])


# By the rule of three for a two-sided interval: one run in forty meets no event of a kind of which
# it expects this many, about 3.7.
_MISSED = math.log(40)
# An event's size is taken at each of these expected counts of larger ones, for a share of _MISSED.
_COUNTS = _MISSED * 0.5 ** np.concatenate([np.arange(1, 17) / 2, np.arange(9, 45)])
_SHARES = -np.diff(_COUNTS, prepend=_MISSED)


class _Events(NamedTuple):
    """The costliest events of one kind, such as outages.

    The sizes have a row for each source, and a column for each of `_COUNTS`.
    """

    expected: Floats  # of the rarest case that a regression must meet
    own_wait: NDArray[Any]  # what it adds to the wait for that source's next update
    delay: NDArray[Any]  # for how long it holds up every source


class LeastWidths(NamedTuple):
    """The narrowest half widths that the weighted total and each source's figure may have."""

    total: float
    sources: Floats


def is_random(system: System) -> bool:
    """Whether a system draws anything at random. A user's feature is taken to."""
    is_drawn = system.variances.any() or np.any(forwarding(system) < 1) or users_features(system)
    return bool(is_drawn or system.features & {"loss", "outage", "arrivals", "channel"})


def least_widths(
    system: System, batches: Sums, objective: Objective, samples_phases: bool
) -> LeastWidths:
    """What the costliest events that a random run may have missed would add to a cost.

    With `samples_phases`, each batch has kept one phase of each source.
    """
    time = float(batches["time"].sum())
    size = len(system)
    polls = batches["polls"].sum(axis=0)
    deliveries = batches["deliveries"].sum(axis=0)
    peaks = batches["peaks"].sum(axis=0) / np.maximum(deliveries, 1)
    sources = np.zeros(size)
    total = 0.0
    weights = system.weights
    if not time > 0:
        return LeastWidths(total, sources)
    if objective.is_share:  # a source may be late in any one gap, whatever the cause
        sources = np.minimum(_MISSED / np.maximum(deliveries, 1), 1.0) * (deliveries > 0)
        sources *= system.column("deadline") > 0
        if samples_phases:  # or at the phases that no batch has, by up to their range
            unseen = periods(system) * deliveries / time * (_MISSED / BATCHES) ** 2 / 2
            sources = np.maximum(sources, np.minimum(unseen, _MISSED / BATCHES) * (sources > 0))
        total = float((weights * sources).max())
    # The batches and the control variates allow for what the AoI has met often.
    most = TRUSTED_DELIVERIES if objective is AOI else math.inf
    for events in _kinds(system, polls, time, most):
        is_counted = (events.expected < most)[:, None]
        own = integrals(system, objective, peaks, events.own_wait * is_counted) / time
        delay = np.tile(_largest(events.delay * is_counted), (size, 1))
        shared = integrals(system, objective, peaks, delay) @ _SHARES / time
        sources = np.maximum.reduce([sources, own @ _SHARES, shared])
        of_own_waits = float(_largest(weights[:, None] * own) @ _SHARES)
        total = max(total, of_own_waits, float(weights @ shared))
    return LeastWidths(float(total), sources)


def _largest(sizes: Floats) -> Floats:
    """The size at each of `_COUNTS`, when the events of all sources are taken together."""
    rows = sizes[sizes.any(axis=1)]
    if not len(rows):
        return np.zeros(len(_COUNTS))
    order = np.argsort(-rows, axis=None)
    counts = np.tile(_SHARES, len(rows))[order].cumsum() + _COUNTS[-1]
    places = np.searchsorted(counts, _COUNTS * (1 + 1e-9), side="right")
    return np.asarray(rows.ravel()[order][np.minimum(places, len(order) - 1)])


def _kinds(system: System, polls: Floats, time: float, most: float) -> Iterator[_Events]:
    """The kinds of event of which some source expects fewer than `most` in the run."""
    links = Links.of(system)
    gaps = time / np.maximum(polls, 1)
    overrun = np.maximum(links.timeout - system.means, 0.0)[:, None]

    def rarity(count: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(count[:, None] / _COUNTS, 1.0)))

    def is_wanted(expected: Floats) -> bool:
        return bool(((expected > 0) & (expected < most)).any())

    losses = system.loss
    if "channel" in system.features:
        losses = 1 - system.success * (1 - channel_losses(system))
    relay_losses = np.broadcast_to(1 - forwarding(system), len(system))
    for chance, lost in ((losses, overrun), (relay_losses, 0.0)):
        twice = polls * chance**2  # single losses do not show what two in a row cost
        if is_wanted(twice):
            with np.errstate(divide="ignore"):
                in_a_row = np.floor(rarity(polls * (1 - chance)) / -np.log(chance)[:, None])
            yield _Events(twice, in_a_row * (gaps[:, None] + lost), (in_a_row > 0) * lost)
    outages = time * links.outage_share / np.where(links.outage_share > 0, links.outage_time, 1)
    if is_wanted(outages):
        lengths = rarity(outages) * links.outage_time[:, None]
        yield _Events(outages, lengths + (lengths > 0) * overrun, (lengths > 0) * overrun)
    # A run with few polls of a source that counts is warned of anyway.
    is_rare = (polls < TRUSTED_DELIVERIES) & (system.weights == 0)
    expected = np.where(is_rare, polls, TRUSTED_DELIVERIES)
    if is_wanted(expected):
        usual = np.where(is_rare, 0.0, system.means)  # the peaks have that already
        delays = np.maximum(_longest_services(system, polls) - usual[:, None], 0.0)
        yield _Events(expected, np.zeros_like(delays), delays)


def _longest_services(system: System, polls: Floats) -> Floats:
    """The service time that each source's polls are expected to exceed `_COUNTS` times."""

    @functools.cache
    def longest(service: int, count: float) -> Floats:
        chances = np.minimum(_COUNTS / count, 1.0)
        return np.where(chances < 1, exceeded_with(services[service], chances), 0.0)

    # Counts are rounded up, so that equal sources share the work.
    services = {id(source.service): source.service for source in modelled_sources(system)}
    counts = 2 ** (np.ceil(4 * np.log2(np.maximum(polls, 1e-30))) / 4)
    return np.array(
        [longest(id(s.service), n) for s, n in zip(modelled_sources(system), counts, strict=True)]
    )


# The numerator and the denominator of each figure.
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
    """A run's figures, for the whole system and for each source."""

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
    batches: Sums,
    starved: Flags,
    samples_phases: bool,
    is_infinite: bool,
) -> Estimates:
    """Estimate every figure from a run's batches.

    With `samples_phases`, each batch is a path that keeps the phases that it began with.
    `is_infinite` says that the cost is known to have no mean, whatever the run has met.
    """
    exact = profile.exact
    has_draws = profile.draws or is_random(system)
    known = {metric: getattr(exact, f"source_{metric}", None) for metric in METRICS}
    factors = airtime_factors(system)
    known["duty"] = exact and exact.source_sampling_rate * system.means * factors
    batches = batches | {"airtime": batches["airtime"] * factors}
    objectives = _COSTS | {objective_of(system).name.lower(): objective_of(system)}
    totals: dict[str, Estimate] = {}
    columns: dict[str, list[Estimate]] = {}
    least: dict[str, float] = {}
    unmet: set[str] = set()
    for metric, (numerator, denominator) in _SUMS.items():
        if numerator not in batches:
            continue
        ratios = Ratios.of(batches[numerator], batches[denominator])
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
        least[metric] = 0.0
        each = np.zeros(len(system))
        if has_draws and metric in _COSTS and not system.replays:
            least[metric], each = least_widths(system, batches, objectives[metric], samples_phases)
            if least[metric] > total.half_widths()[0]:
                unmet.add(metric)
            least[metric] = max(least[metric], _SOME_CHANCE * float(np.nan_to_num(total.values[0])))
        value = np.array([getattr(exact, metric)]) if getattr(exact, metric, None) else None
        (totals[metric],) = _listed(total, least[metric], value)
        columns[metric] = _listed(ratios, each, known.get(metric))
    scored = objective_of(system).name.lower()
    found = {metric: totals[metric] for metric in METRICS}
    found["objective"] = totals[scored]
    found["refined"] = _refined(system, totals[scored], batches, least[scored])
    if scored in unmet:
        unmet.add("objective")
    return Estimates(found, _source_results(system, batches, columns, starved), frozenset(unmet))


def _source_results(
    system: System, batches: Sums, columns: dict[str, list[Estimate]], starved: Flags
) -> list[SourceResult]:
    """From each figure's estimates for all sources to each source's figures."""
    results = []
    for n, (source, tail) in enumerate(zip(system.sources, _tails(system, batches), strict=True)):
        figures: dict[str, Any] = {metric: columns[metric][n] for metric in (*METRICS, "duty")}
        late = columns["late"][n] if source.deadline else None
        ages = {q: math.inf if starved[n] else tail.quantile(q) for q in LEVELS} if tail else None
        results.append(SourceResult(source.name, **figures, late=late, quantiles=ages, tail=tail))
    return results


def _around(mean: float, width: float, exact: float | None) -> Estimate:
    return Estimate(mean, max(mean - width, 0.0), mean + width, exact)


def _reaching(own: Estimate, other: Estimate) -> Estimate:
    """An estimate, widened if need be so that its interval covers the other's."""
    reach = abs(own.mean - other.mean) + other.high - other.mean
    is_wider = own.high - own.mean < reach < math.inf
    return _around(own.mean, reach, own.exact) if is_wider else own


def _refined(system: System, plain: Estimate, batches: Sums, least_width: float) -> Estimate:
    if not 0 < plain.mean < math.inf or (found := refine(system, batches)) is None:
        return plain
    width = max(found.half_width, ROUNDING * found.value, least_width)
    return _around(found.value, width, plain.exact)


def _tails(system: System, batches: Sums) -> list[Tail] | list[None]:
    if measures.TAIL_FIELDS[0] not in batches:
        return [None] * len(system)
    youngest = measures.youngest_ages(system)
    return list(map(Tail.of, youngest, *(batches[key] for key in measures.TAIL_FIELDS)))


def _listed(ratios: Ratios, least: Floats | float, exact: Floats | None) -> list[Estimate]:
    """An estimate for each ratio, whose half width is no less than `least`."""
    widths = np.maximum(ratios.half_widths(), least)
    widths = np.where(ratios.values == math.inf, 0.0, widths)
    known = [None] * len(widths) if exact is None else exact.tolist()
    return list(map(_around, ratios.values.tolist(), widths.tolist(), known))
