"""What may be measured of a path: each objective's cost, the tails, and control variates."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_env._jit.compiled import inlined, kernel, specialise, spliced, vectorised
from aoi_env._util.arrays import Floats
from aoi_env.engine import forwarding
from aoi_env.engine.state import Model, Numbers, Outcome, State
from aoi_env.engine.step import Observer, Outcomes, Tally, float_fields, is_poll, scored_age
from aoi_env.features.cost import cost_key
from aoi_env.model.cost_curves import CostCurve, has_users_cost
from aoi_env.model.links import Links, Scope, deadlines
from aoi_env.model.objectives import AGE_POWER, AOI, FEATURE_COST, LATENESS, Objective
from aoi_env.model.service_maths import capped_each
from aoi_env.model.source import JUDGING
from aoi_env.model.system import System, have_hooks, modelled_sources, objective_of

# Observers of what the ages cost: each objective, over a step or a run, and the ages' tails.

PARAMETERS = float_fields("youngest")
TAIL_BINS, _BIN_WIDTH = 3000, 0.008  # each edge is 0.8% above the last, up to 10¹⁰ times the first
TAIL_FIELDS = "tail_counts", "tail_sums"

_NONLINEAR = LATENESS, AGE_POWER  # in the order of the rows of `model.cost_parameters`
_INTEGRALS = {objective: spliced(objective.integral) for objective in _NONLINEAR}
_area_under = inlined(AOI.integral)
_STEP_FIELDS = float_fields("weighted_age", "step_area", "step_cost")


def pack(system: System, numbers: Numbers) -> dict[str, Floats]:
    return {"youngest": youngest_ages(system)}


def cost_parameters(system: System) -> Floats:
    return np.array([deadlines(system), system.column("age_power")])


def youngest_ages(system: System) -> Floats:
    """The upper edge of each source's first bin."""
    return system.slots / 20


def tail_edges(youngest: float) -> Floats:
    """The lower edges of the bins."""
    return np.append(0, youngest * np.exp(_BIN_WIDTH * np.arange(TAIL_BINS - 1)))


@vectorised
def _weighted_age(clock: float, born: Floats, weights: Floats) -> float:
    total = 0.0
    for n in range(len(born)):
        total += weights[n] * (clock - born[n])
    return total


@inlined
def _record_step_area(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    path = tally.path
    path.weighted_age = _weighted_age(state.path.clock, state.scored, model.weights)
    path.step_area = _area_under(path.weighted_age, outcomes.scored.duration, 0.0)
    path.step_cost = path.step_area


@inlined
def _record_feature_cost(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    tally.path.step_cost = forwarding.step_cost(model, state)


def _over_step(objective: Objective) -> Observer:
    integral, place = _INTEGRALS[objective], _NONLINEAR.index(objective)

    @vectorised
    def sums(model: Model, state: State, duration: float) -> tuple[float, float]:
        weighted_age, cost = 0.0, 0.0
        for n in range(len(state.born)):
            age = state.path.clock - state.scored[n]
            weighted_age += model.weights[n] * age
            cost += model.weights[n] * integral(age, duration, model.cost_parameters[place, n])
        return weighted_age, cost

    @inlined
    def record(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
        weighted_age, cost = sums(model, state, outcomes.scored.duration)
        tally.path.weighted_age, tally.path.step_cost = weighted_age, cost
        tally.path.step_area = _area_under(weighted_age, outcomes.scored.duration, 0.0)

    return Observer(record, _STEP_FIELDS)


def _over_sawtooth(add: Callable[[Model, Tally, int, float, float], None], **keys: Any) -> Observer:
    """`add(model, tally, n, peak, restart)` counts n's ages up to `peak`, and then goes on."""

    @inlined
    def record(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
        outcome = outcomes.scored
        if outcome.delivered:
            peak = scored_age(state, outcome.source) + outcome.duration
            add(model, tally, outcome.source, peak, outcome.duration - outcome.sampled)

    @inlined
    def end_batch(model: Model, state: State, tally: Tally, n: int) -> None:
        add(model, tally, n, scored_age(state, n), scored_age(state, n))

    return Observer(record, end_batch=end_batch, **keys)


def _over_run(objective: Objective) -> Observer:
    integral, place = _INTEGRALS[objective], _NONLINEAR.index(objective)
    total, counted_age = objective.summed_as, f"{objective.summed_as}_counted_age"

    @inlined
    def add(model: Model, tally: Tally, n: int, peak: float, restart: float) -> None:
        sums, parameter = tally.sources[n], model.cost_parameters[place, n]
        sums[total] += max(integral(sums[counted_age], peak - sums[counted_age], parameter), 0.0)
        sums[counted_age] = restart

    return _over_sawtooth(add, per_source=float_fields(total, counted_age), summed=(total,))


@inlined
def _add_tail(model: Model, tally: Tally, n: int, peak: float, restart: float) -> None:
    """From a to b, the time above x is `(b − x)₊ − (a − x)₊`. So the ends are all that it keeps."""
    bins, youngest = tally.histograms[n], model.sources[n].youngest
    for age, sign in ((tally.sources[n].tail_counted_age, -1.0), (peak, 1.0)):
        place = 1 + int(math.log(age / youngest) / _BIN_WIDTH) if age > youngest else 0
        bins.tail_counts[min(place, TAIL_BINS - 1)] += sign
        bins.tail_sums[min(place, TAIL_BINS - 1)] += sign * age
    tally.sources[n].tail_counted_age = restart


# The weighted age before the last step, and the area and the cost during it. O(N) a step.
STEP_COSTS: dict[Objective, Observer] = {AOI: Observer(_record_step_area, _STEP_FIELDS)}
STEP_COSTS |= {objective: _over_step(objective) for objective in _NONLINEAR}
STEP_COSTS[FEATURE_COST] = Observer(_record_feature_cost, _STEP_FIELDS)  # after the AoI's
RUN_COSTS: dict[Objective, Observer] = {each: _over_run(each) for each in _NONLINEAR}
TAILS: Observer = _over_sawtooth(
    _add_tail,
    per_source=float_fields("tail_counted_age"),
    histograms=tuple((name, f"({TAIL_BINS},)f8") for name in TAIL_FIELDS),
    summed=TAIL_FIELDS,
)


def cost_observers(system: System) -> tuple[Observer, ...]:
    """Those that a run needs for the system's deadlines and powers, objective or not."""
    keys = system.features - ({"age_power"} if objective_of(system) is FEATURE_COST else set())
    return tuple(RUN_COSTS[cost] for cost in RUN_COSTS if cost.key in keys)


def step_observers(objective: Objective) -> tuple[Observer, ...]:
    return *[STEP_COSTS[AOI]] * (objective is FEATURE_COST), STEP_COSTS[objective]


def integrals(system: System, objective: Objective, ages: Floats, durations: Floats) -> Floats:
    """Each source's cost from its age on, over each of its row of durations.

    For a cost of a user's feature, which need not be a function of the age, it is 0.
    """
    if objective is AOI:
        return np.asarray(objective.integral(ages[:, None], durations, 0.0))  # type: ignore[arg-type]
    if objective is FEATURE_COST:
        rows = zip(system.sources, ages, durations, strict=True)
        curves = {cost_key(source): source for source in system.sources}
        known = {key: CostCurve.of(system, source) for key, source in curves.items()}
        found = np.array([known[cost_key(source)].over(age, row) for source, age, row in rows])
        return np.asarray(found * ~has_users_cost(system)[:, None])
    found, parameters = np.array(durations, order="C"), cost_parameters(system)
    _integrator(_INTEGRALS[objective])(ages, found, parameters[_NONLINEAR.index(objective)])
    return found


@specialise
def _integrator(integral: Callable[[float, float, float], float]) -> Callable[..., None]:
    @kernel
    def integrate(ages: Floats, durations: Floats, parameters: Floats) -> None:
        for n in range(len(ages)):
            for k in range(durations.shape[1]):
                durations[n, k] = integral(ages[n], durations[n, k], parameters[n])

    return integrate


def objective_sums(system: System, sums: dict[str, Floats]) -> Floats:
    """Of a batch, each source's integral of the objective."""
    return sums[objective_of(system).summed_as]


# Control variates: sums with mean 0 under any policy, regressed out to narrow an interval.
#
# Each is a sum of martingale differences: a draw less its conditional mean, times a weight that was
# known before the draw. The weights only decide how much of the noise a term explains. The means
# must be the true system's, never the assumed one's.

AREA = "excess_area"  # the weighted area less each step's expected area
# Most terms stop a service time at a cap, so that a heavy tail cannot sway their regression.
_CAPPED = "capped", "capped_square", "capped_by_all", "capped_by_own", "capped_by_mean"
_FAILURE = "failure_time", "failure_by_age", "failure_by_gap"
_OUTAGE = "outage_by_age", "outage_length", "outage_by_interval"
EDGES = "edges"  # the rise of `potential` over a batch
TERMS = ("service", *_CAPPED, *_FAILURE, *_OUTAGE, "relay", "arrival")
_CAP = 2  # of the weighted interval
# In these a poll's service time and its failure are independent, of each other and of the past.
# Travel moves the sampling instants, from which the terms of outages and arrivals are worked out.
SCOPE = Scope(
    *("loss", "timeout", "outage", "arrivals", "relay", "credit", "servers", *JUDGING),
    *("queue", "bernoulli", "observed", "travel"),
    where=lambda s: "travel" not in s.features or s.features.isdisjoint(("outage", "arrivals")),
)


def variate_observers(system: System, by_ages: bool = True) -> tuple[Observer, ...]:
    """None outside their scope, as under replay, where nothing is drawn.

    The terms `by_ages` cost a third of a pattern's step. Where it has a formula and light tails,
    the others will do.
    """
    features = system.features
    if not SCOPE.holds(system):
        return ()
    wanted = {
        SERVICE: True,
        SERVICE_BY_AGES: by_ages,
        OUTAGE: "outage" in features,
        FAILURE: not features.isdisjoint(("loss", "outage")),
        RELAY: "relay" in features,
        ARRIVAL: "arrivals" in features and not have_hooks(system, "serve"),
        POLL_TIMES: not features.isdisjoint(("loss", "outage", "relay", "arrivals")),
    }
    return tuple(observer for observer, is_wanted in wanted.items() if is_wanted)


def prepare(system: System, intervals: Floats, state: State, tally: Tally) -> None:
    """Fills in what the observers read. `intervals` are rough times between deliveries."""
    links, cap = Links.of(system), _CAP * float(system.weights @ intervals)
    capped = capped_each([source.service for source in modelled_sources(system)], cap)
    steady = system.variances == 0  # so that no rounding passes for a deviation
    known = {
        "mean": system.means,
        "second": system.variances + system.means**2,
        "capped_mean": np.where(steady, np.minimum(system.means, cap), capped.mean),
        "capped_second": np.where(steady, np.minimum(system.means, cap) ** 2, capped.second),
        "interval": intervals,
        "retry_time": (np.where(links.timeout > 0, links.timeout, system.means) + system.poll_time)
        / system.success,
        "outage_share": links.outage_share,
        "memory": links.memory,
        "sample_age": -state.sources["newest"] if "arrivals" in system.features else 0.0,
    }
    for key, column in known.items():
        tally.sources[key] = column
    tally.path["cap"] = cap
    tally.path["running_age"] = (state.path["clock"][:, None] - state.scored) @ system.weights


def potential(system: System, intervals: Floats, ages: Floats) -> float:
    """About the area that these ages leave to the next batch. It is bounded: its rises cancel."""
    waited = np.minimum(ages, intervals)
    return float(system.weights @ (waited * (intervals - waited / 2)))


@inlined
def _gap(tally: Tally, n: int) -> float:
    """Since the start of the source's last poll."""
    return float(tally.path.elapsed - tally.sources[n].started_at)


@inlined
def _has_service(model: Model, tally: Tally, poll: Outcome) -> Any:
    """Whether a poll times out does not depend on the service time that it then goes without."""
    n = poll.source
    return is_poll(tally, n) and (poll.delivered or model.sources[n].timeout == 0)


@inlined
def _record_service(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    if _has_service(model, tally, outcomes.started):
        known, service = tally.sources[outcomes.started.source], outcomes.started.service
        tally.path.excess_area += (service * service - known.second) / 2
        tally.path.service += service - known.mean


@inlined
def _record_service_by_ages(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    path, (started, _, scored) = tally.path, outcomes
    weighted_age = path.running_age
    if _has_service(model, tally, started):
        n, known = started.source, tally.sources[started.source]
        travel = max(started.sampled - model.poll_time, 0.0)
        waited = weighted_age + model.poll_time + travel
        path.excess_area += (started.service - known.mean) * waited
        capped = min(started.service, path.cap)
        deviation = capped - known.capped_mean
        path.capped_square += capped * capped - known.capped_second
        path.capped += deviation
        path.capped_by_all += deviation * min(weighted_age, path.cap)
        path.capped_by_own += deviation * (model.weights[n] * scored_age(state, n))
        path.capped_by_mean += deviation * known.mean
    weighted_age += scored.duration
    if scored.delivered:
        n = scored.source
        weighted_age -= model.weights[n] * (scored_age(state, n) + scored.sampled)
    path.running_age = weighted_age


@inlined
def _record_outage(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    """It leaves the chance that the link was down, given its state at its last poll."""
    n, path = outcomes.started.source, tally.path
    path.chance_down = 0.0
    if is_poll(tally, n) and tally.sources[n].outage_share > 0:
        known, down = tally.sources[n], state.sources[n].down
        kept = math.exp(-_gap(tally, n) / known.memory)
        path.chance_down = known.outage_share + known.last_excess * kept
        known.last_excess = down - known.outage_share
        deviation = (down - path.chance_down) * model.weights[n] * known.memory
        path.outage_by_age += deviation * scored_age(state, n)
        path.outage_length += deviation * model.sources[n].down_time
        path.outage_by_interval += deviation * known.interval


@inlined
def _record_failure(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    n, path = outcomes.started.source, tally.path
    if is_poll(tally, n):
        known, success = tally.sources[n], 1 - model.sources[n].loss
        up = 1 - path.chance_down
        deviation, age = outcomes.started.delivered - success * up, scored_age(state, n)
        path.failure_time += deviation * known.retry_time
        weighted = deviation * model.weights[n] * age
        path.failure_by_age += weighted * min(age, known.interval)
        path.failure_by_gap += weighted * _gap(tally, n) / success


@inlined
def _record_relay(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    n, ended = outcomes.ended.source, outcomes.ended
    if ended.delivered and model.sources[n].relay_loss > 0:
        forwarded = 1 - model.sources[n].relay_loss
        gain = max(scored_age(state, n) + ended.sampled - model.sources[n].relay_delay, 0.0)
        deviation = outcomes.scored.delivered / forwarded - 1
        tally.path.relay += deviation * model.weights[n] * gain * _gap(tally, n)


@inlined
def _record_arrival(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    n = outcomes.started.source
    if is_poll(tally, n) and model.sources[n].interval > 0 and not model.sources[n].is_periodic:
        known, interval, gap = tally.sources[n], model.sources[n].interval, _gap(tally, n)
        none_came = math.exp(-gap / interval)
        expected = interval * (1 - none_came) + none_came * known.sample_age
        known.sample_age = state.path.clock + model.poll_time - state.sources[n].newest
        tally.path.arrival += (known.sample_age - expected) * model.weights[n] * gap


@inlined
def _record_poll_times(model: Model, state: State, tally: Tally, outcomes: Outcomes) -> None:
    if is_poll(tally, outcomes.started.source):
        tally.sources[outcomes.started.source].started_at = tally.path.elapsed
    tally.path.elapsed += outcomes.ended.duration


def _summing(record: Any, terms: tuple[str, ...], known: str, kept: str = "") -> Observer:
    """`known` names what it keeps for each source, and `kept` for the path."""
    per_path, per_source = float_fields(*terms, *kept.split()), float_fields(*known.split())
    return Observer(record, per_path, per_source, summed=terms)


SERVICE: Observer = _summing(_record_service, (AREA, "service"), "mean second")
SERVICE_BY_AGES: Observer = _summing(
    _record_service_by_ages, _CAPPED, "capped_mean capped_second", "running_age cap"
)
OUTAGE: Observer = _summing(
    _record_outage, _OUTAGE, "outage_share memory last_excess", "chance_down"
)
FAILURE: Observer = _summing(_record_failure, _FAILURE, "interval retry_time")  # runs after OUTAGE
RELAY: Observer = _summing(_record_relay, ("relay",), "")
ARRIVAL: Observer = _summing(_record_arrival, ("arrival",), "sample_age")
POLL_TIMES: Observer = _summing(
    _record_poll_times, (), "started_at", "elapsed"
)  # runs after the others
