"""From a run's batches to its estimates, with 95% intervals."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from aoi_env._util.arrays import Flags, Floats
from aoi_env.engine import measures
from aoi_env.engine.measures import integrals, objective_sums
from aoi_env.engine.paths import Batch
from aoi_env.model.identity import users_features
from aoi_env.model.links import Links, airtime_factors, channel_losses, forwarding
from aoi_env.model.objectives import AOI, OBJECTIVES, Objective
from aoi_env.model.service_maths import exceeded_with
from aoi_env.model.system import System, modelled_sources, objective_of
from aoi_env.model.time_scales import periods
from evaluation.simulation.divergence import has_unbounded_cost
from evaluation.simulation.plan import BATCHES, TRUSTED_DELIVERIES, Profile
from evaluation.simulation.result import LEVELS, METRICS, Estimate, SourceResult, Tail

# Ratio estimates with 95% intervals, from batch sums.

ROUNDING = 1e-9  # no interval is narrower than the arithmetic that made it


class Ratios(NamedTuple):
    """Per source: total over total, and each batch's first-order pull on that ratio."""

    values: Floats
    residuals: Floats

    @classmethod
    def of(cls, numerators: Floats, denominators: Floats) -> "Ratios":
        """Both have a row per batch."""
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


# The refined objective: a regression on the control variates of `engine/measures.py`.

_LEAST_FREEDOM = 12
_COLLINEAR = 1e-6
_UNSAMPLED = 4.5  # standard errors between a term's mean and 0, as when a rare loss never came


class Refined(NamedTuple):
    value: float
    error: float  # its standard error
    freedom: int

    @property
    def half_width(self) -> float:
        return float(scipy.special.stdtrit(self.freedom, 0.975)) * self.error


def takes_expected_area(system: System) -> bool:
    """Whether the excess area has a known coefficient, which a heavy tail would hide from a fit."""
    return system.scores_aoi and system.servers == 1 and measures.SCOPE.holds(system)


def refine(system: System, batches: Batch) -> Refined | None:
    """`None` where no term holds."""
    if measures.AREA not in batches:
        return None
    times, costs = batches["time"][:, 0], objective_sums(system, batches) @ system.weights
    if takes_expected_area(system):
        costs = costs - batches[measures.AREA][:, 0]
    drawn = np.hstack([batches[key] for key in measures.TERMS if key in batches]).T
    if not (np.isfinite(costs).all() and np.isfinite(drawn).all() and drawn.any()):
        return None
    if not len(terms := _usable(np.vstack([drawn, batches[measures.EDGES].T]))):
        return None
    centred, means = terms - terms.mean(axis=1, keepdims=True), terms.mean(axis=1)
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
    """What each adds to those before it, scaled so that their centred parts are orthonormal."""
    terms = terms[terms.any(axis=1)]
    terms, count = terms / np.abs(terms).max(axis=1, keepdims=True), terms.shape[1]
    kept: list[int] = []
    leverage = 1 / count
    for k, term in enumerate(terms):
        freedom, mean = count - 1 - len(kept), term.sum() / count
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


# What a run may not have met: the costliest losses, outages and long polls that it could expect.
#
# Batches show only the events that came. One run in forty meets none of a kind of which it expects
# 3.7, so no interval is narrower than what the 3.7 costliest events would add.

_MISSED = math.log(40)
# An event's size is taken at each of these expected counts of larger ones, for a share of _MISSED.
_COUNTS = _MISSED * 0.5 ** np.concatenate([np.arange(1, 17) / 2, np.arange(9, 45)])
_SHARES = -np.diff(_COUNTS, prepend=_MISSED)


class _Events(NamedTuple):
    """Of one kind. The sizes have a row for each source, and a column for each of `_COUNTS`."""

    expected: Floats  # of the rarest case that a regression must meet
    own_wait: NDArray[Any]  # what it adds to the wait for that source's next update
    delay: NDArray[Any]  # for how long it holds up every source


class LeastWidths(NamedTuple):
    total: float
    sources: Floats


def is_random(system: System) -> bool:
    """A user's feature may be."""
    is_drawn = system.variances.any() or np.any(forwarding(system) < 1) or users_features(system)
    return bool(is_drawn or system.features & {"loss", "outage", "arrivals", "channel"})


def least_widths(
    system: System, batches: Batch, objective: Objective, samples_phases: bool
) -> LeastWidths:
    """Of a random run. With `samples_phases`, each batch has kept one phase of each source."""
    time, size = float(batches["time"].sum()), len(system)
    polls, deliveries = (batches[key].sum(axis=0) for key in ("polls", "deliveries"))
    peaks = batches["peaks"].sum(axis=0) / np.maximum(deliveries, 1)
    sources, total, weights = np.zeros(size), 0.0, system.weights
    if objective.is_share and time > 0:  # a source may be late in any one gap, whatever the cause
        sources = np.minimum(_MISSED / np.maximum(deliveries, 1), 1.0) * (deliveries > 0)
        sources *= system.column("deadline") > 0
        total = float((weights * sources).max())
        if samples_phases:  # or at the phases that no batch has, by up to their range
            unseen = periods(system) * deliveries / time * (_MISSED / BATCHES) ** 2 / 2
            sources = np.maximum(sources, np.minimum(unseen, _MISSED / BATCHES) * (sources > 0))
            total = float((weights * sources).max())
    # The batches and the control variates allow for what the AoI has met often.
    most = TRUSTED_DELIVERIES if objective is AOI else math.inf
    for events in _kinds(system, polls, time, most) if time > 0 else ():
        is_counted = (events.expected < most)[:, None]
        own = integrals(system, objective, peaks, events.own_wait * is_counted) / time
        delay = np.tile(_largest(events.delay * is_counted), (size, 1))
        shared = integrals(system, objective, peaks, delay) @ _SHARES / time
        sources = np.maximum.reduce([sources, own @ _SHARES, shared])
        total = max(
            total, float(_largest(weights[:, None] * own) @ _SHARES), float(weights @ shared)
        )
    return LeastWidths(float(total), sources)


def _largest(sizes: Floats) -> Floats:
    """The same for the events of all sources together."""
    if not len(rows := sizes[sizes.any(axis=1)]):
        return np.zeros(len(_COUNTS))
    order = np.argsort(-rows, axis=None)
    counts = np.tile(_SHARES, len(rows))[order].cumsum() + _COUNTS[-1]
    places = np.searchsorted(counts, _COUNTS * (1 + 1e-9), side="right")
    return np.asarray(rows.ravel()[order][np.minimum(places, len(order) - 1)])


def _kinds(system: System, polls: Floats, time: float, most: float) -> Iterator[_Events]:
    """Those of which some source expects fewer than `most`."""
    links, gaps = Links.of(system), time / np.maximum(polls, 1)
    overrun = np.maximum(links.timeout - system.means, 0.0)[:, None]

    def rarity(count: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(count[:, None] / _COUNTS, 1.0)))

    def is_wanted(expected: Floats) -> bool:
        return bool(((expected > 0) & (expected < most)).any())

    losses = 1 - system.success * (1 - channel_losses(system))
    losses = losses if "channel" in system.features else system.loss
    for chance, lost in ((losses, overrun), (1 - forwarding(system) + 0 * gaps, 0.0)):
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
    if is_wanted(expected := np.where(is_rare, polls, TRUSTED_DELIVERIES)):
        usual = np.where(is_rare, 0.0, system.means)  # the peaks have that already
        delays = np.maximum(_longest_services(system, polls) - usual[:, None], 0.0)
        yield _Events(expected, 0 * delays, delays)


def _longest_services(system: System, polls: Floats) -> Floats:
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


# From a run's batches to its estimates.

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
    exact = profile.exact
    has_draws = profile.draws or is_random(system)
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
        if has_draws and metric in _COSTS and not system.replays:
            least[metric], each = least_widths(system, batches, objectives[metric], samples_phases)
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
    if measures.TAIL_FIELDS[0] not in batches:
        return [None] * len(system)
    youngest = measures.youngest_ages(system)
    return list(map(Tail.of, youngest, *(batches[key] for key in measures.TAIL_FIELDS)))


def _listed(ratios: Ratios, least: Floats | float, exact: Floats | None) -> list[Estimate]:
    widths = np.maximum(ratios.half_widths(), least)
    widths = np.where(ratios.values == math.inf, 0.0, widths)
    known = [None] * len(widths) if exact is None else exact.tolist()
    return list(map(_around, ratios.values.tolist(), widths.tolist(), known))
