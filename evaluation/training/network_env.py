"""Training `network-ppo`: its random systems, its shaped cost and its compiled step."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aoi_env._jit.addresses import call, floats_at
from aoi_env._jit.compiled import helper, kernel, linked
from aoi_env._jit.streams import new_streams
from aoi_env._util.arrays import Floats, Ints, Observation, Records
from aoi_env.engine import variates
from aoi_env.engine.layout import model_at, path_at
from aoi_env.engine.measures import scored_age
from aoi_env.engine.model import Model
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import step
from aoi_env.envs import tasks
from aoi_env.envs.rewards import Reward
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.spaces import AgesLayout
from aoi_env.model.catalogue import random_systems
from aoi_env.model.links import lag
from aoi_env.model.system import System, objective_of
from evaluation.training import values
from evaluation.training.inputs import Case, Copies, Inputs, Settings
from policies.following import Sight, look_at_path
from policies.indices import adaptive_rule
from policies.indices.adaptive import as_modelled, prior_of
from policies.indices.adaptive_rule import CompiledIndex, record_choice, savings
from policies.learned import network, network_inputs
from policies.learned.network_inputs import (
    KINDS,
    SHORTLIST,
    WIDTH,
    Described,
    kind_of,
    tables_over,
)
from policies.learned.storage import Weights
from policies.rule import Memory, Rule, Seen

# A first guess at a state's cost to go, from formulas. `values.py` fits what it misses.

_FULL = 0.95  # of a budget, or of the servers' time


class Shaping(NamedTuple):
    """The potential `Σ slope · (interval · m − m²/2) − price · credit`.

    m is the wait, up to its interval. The first part pays for a poll what it is worth. Where a
    budget binds and not the server's time, the second takes that back: credit returns too slowly
    for the critic to learn it, and the agent would spend it all.
    """

    slope: Floats
    lag: Floats
    interval: Floats
    price: Floats

    @classmethod
    def of(cls, system: System, sources: Records) -> "Shaping":
        waits, polls = lag(system) + system.means, 1 / (sources.interval * sources.success)
        power = sources.age_power
        slope = system.weights * power * (sources.interval + waits) ** (power - 1)
        slope *= not objective_of(system).is_share
        worth = slope * sources.interval / (2 * polls)
        is_bound = polls * sources.airtime > _FULL * sources.duty_cycle
        is_busy = polls @ sources.served > _FULL * system.servers or not is_bound.all()
        rates = (worth / sources.served)[system.weights > 0]
        spare = np.maximum(worth - is_busy * rates.min() * sources.served, 0.0)
        price = is_bound * (sources.duty_cycle < 1) * spare / sources.airtime
        return cls(slope, waits, np.array(sources.interval), price)


@helper
def potential_of(
    shaping: Shaping, address: int, seen: Seen, prior: CompiledIndex, memory: Memory
) -> float:
    total = 0.0
    for n in range(len(prior.sources)):
        source = prior.sources[n]
        waited = min(scored_age(address, n) - shaping.lag[n], shaping.interval[n])
        total += shaping.slope[n] * waited * (shaping.interval[n] - max(waited, 0.0) / 2)
        if shaping.price[n] > 0 and not source.is_paced:
            total -= shaping.price[n] * seen.credit[n]
        elif shaping.price[n] > 0:
            spare = savings(source, prior.constants[0], memory[n], seen.since_poll[n])
            total -= shaping.price[n] * spare
    return total


# The compiled step of training: it polls, shapes the cost, and writes what the learner sees.

# After the agent's inputs come the critic's own: for each place the scored age and the link's
# state, and then the reward's unit and the objective.
PRIVATE_EACH, PRIVATE_OVERALL = 2, 2
FULL_WIDTH = WIDTH + SHORTLIST * PRIVATE_EACH + PRIVATE_OVERALL


class Task(NamedTuple):
    step: int  # these five are addresses
    look: int
    sight: int
    costed: int
    paths: Ints
    seen: Seen
    is_down: Floats
    tables: Described
    shaping: Shaping
    basis: values.Basis
    values: Floats
    terms: Floats
    covariates: Floats
    memory: Memory
    scratch: Floats
    listed: Floats
    potentials: Floats
    costs: Floats
    durations: Floats


class _Costed(tasks.Task):
    """A system whose steps are rewarded by their cost alone, with its control variates."""

    def __init__(self, system: System, intervals: Floats) -> None:
        super().__init__(system)
        self.model = Model(system, variates.variates(system, intervals))
        self.layout = AgesLayout(len(system))
        self.reward = Reward.named("area", system, 0.0, 0.0, 1.0)
        self.scores_area = system.scores_aoi
        self.counts_costs = not system.scores_aoi


@kernel
def _advance(task: Task, places: Ints, shown: Observation) -> None:
    """A place past the list idles, and one below 0 only looks."""
    seen = task.seen
    prior = task.tables.prior
    sources = prior.sources
    size = len(sources)
    for row in range(len(places)):
        address = task.paths[row]
        path = path_at(address)
        model = model_at(path.model)
        terms = task.terms[row]
        listed = task.listed[row]
        memory = task.memory[row]
        step_cost = 0.0
        if places[row] >= 0:
            source = int(listed[places[row]]) if places[row] < SHORTLIST else size
            values.write_covariates(task.basis, terms, source, task.covariates[row])
            if source < size:
                waited = max(path.clock - floats_at(address + model.polled_at)[source], 0.0)
                failures = floats_at(address + model.failures)[source]
                record_choice(sources[source], prior.constants[0], memory[source], waited, failures)
            stepped = tasks.rewarded_step(task.step, task.costed, address, source)
            task.durations[row] = stepped[1]
            step_cost = stepped[3]

        call(task.look, task.sight, address)
        potential = potential_of(task.shaping, address, seen, prior, memory)
        values.write_terms(task.basis, prior, address, task.is_down[row], seen, memory, terms)
        for column in range(len(terms)):
            potential += task.values[column] * terms[column]
        task.costs[row] = step_cost + potential - task.potentials[row]
        task.potentials[row] = potential
        out = shown[row]
        network_inputs.describe(seen, task.tables, memory, task.scratch, listed, out[:WIDTH])
        for place in range(SHORTLIST):
            n = int(listed[place])
            column = WIDTH + PRIVATE_EACH * place
            age = scored_age(address, n) / sources[n].interval
            out[column] = min(math.sqrt(max(age, 0.0)), 8.0) - 1
            out[column + 1] = task.is_down[row, n]


# A few paths of one network, as the learner meets them.

_SETTLING_STEPS, _FITTING_PATHS = 192, 32
_MOST_NOISE = 1.5  # with a fit, over that without it
# Of the discount, in a mean step. Where only links fail, the shaping is close to the true cost to
# go, and a short view has less noise. Elsewhere it would bias the agent.
_PACES = dict.fromkeys(network_inputs.KINDS, 0.4) | {"links": 1.3}
_VARIATES = (variates.AREA, *variates.TERMS)
# These also enter multiplied by the polled source's terms.
_INTERACTING = [*map(_VARIATES.index, ("service", "failure_time", "outage_by_interval", "arrival"))]
_fits: WeakKeyDictionary[System, dict[object, values.Values | None]] = WeakKeyDictionary()


class NetworkCopies(Copies):
    """With `fitted` values, the cost also has their potential and their control variates."""

    forgetting = 1 / 400

    def __init__(
        self, case: Case, rows: int, rng: np.random.Generator, fitted: values.Values | None = None
    ) -> None:
        system, tables = self.case = case
        costed = _Costed(system, np.array(tables.sources.interval))
        self._paths = paths = Paths(costed.model, rows)
        paths.roots[:] = new_streams(rng, rows)
        prior, basis = adaptive_rule.rule_of(tables.prior), values.Basis.of(system, tables)
        self._sight = Sight(prior, system, age_scale(system))
        self._sight.watch(costed.model)
        is_down = np.zeros((rows, len(system), 2))[..., 0]  # with strides, as the other has
        if "outage" in costed.model.arrays:
            is_down = paths.array("outage")["down"]
        self._memory = prior.initial_memory(rows, 0)
        terms = len(_VARIATES) + len(_INTERACTING) * values.COVARIATES
        unfitted = values.Values(np.zeros(basis.width), np.zeros(terms))
        of_terms, self._of_variates = fitted or unfitted
        self.task = Task(
            step.address,
            look_at_path.address,
            self._sight.address,
            costed.address,
            paths.addresses,
            self._sight.seen,
            is_down,
            linked(tables.described),
            Shaping.of(system, tables.sources),
            basis,
            of_terms,
            np.zeros((rows, basis.width)),
            np.zeros((rows, values.COVARIATES)),
            self._memory.copy(),
            np.empty(len(system) + network_inputs.SCRATCH),
            np.zeros((rows, SHORTLIST)),
            *np.zeros((3, rows)),
        )
        self._sums = dict.fromkeys(_VARIATES, np.zeros(rows))
        for measure in costed.model.measures:
            of_paths = paths.array(f"{measure.name} of the path")[:, 0]
            self._sums |= {name: of_paths[name] for name in measure.summed}
        self._settle(rng, np.empty((rows, FULL_WIDTH), np.float32))

    def restart(self, rng: np.random.Generator, shown: Observation) -> None:
        paths = self._paths
        paths.restart(ages=self.case.tables.sources.interval * rng.random(paths.ages.shape))
        self.task.memory[:] = self._memory
        _advance(self.task, np.full(len(shown), -1), shown)
        shown[:, -PRIVATE_OVERALL:] = self._private

    def take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        costs, durations, variates = self._take(places, shown)
        shown[:, -PRIVATE_OVERALL:] = self._private
        return costs, durations, variates[:, : len(_VARIATES)]

    def _take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        task = self.task
        before = np.column_stack(list(self._sums.values()))
        _advance(task, places, shown)
        variates = np.column_stack(list(self._sums.values())) - before
        products = variates[:, _INTERACTING, None] * task.covariates[:, None]
        every = np.concatenate([variates, products.reshape(len(variates), -1)], axis=1)
        return task.costs - every @ self._of_variates, task.durations.copy(), every

    def explore(self, rng: np.random.Generator, steps: int) -> values.Run:
        """A run of the untrained agent, with half its exploration."""
        shown = np.empty((len(self._paths), FULL_WIDTH), np.float32)
        listed = shown[:, : WIDTH - network_inputs.OVERALL].reshape(len(shown), SHORTLIST, -1)
        last, found = shown[:, WIDTH - network_inputs.OVERALL :], []
        self.restart(rng, shown)
        for _ in range(_SETTLING_STEPS // 2 + steps):
            prior = np.column_stack(
                [listed[..., network_inputs.PRIOR], last[:, network_inputs.IDLE_PRIOR]]
            )
            is_open = (
                np.column_stack(
                    [listed[..., network_inputs.OPEN], last[:, network_inputs.MAY_IDLE]]
                )
                > 0
            )
            merits = 2 * network_inputs.PRIOR_GAIN * prior + rng.gumbel(size=prior.shape)
            taken = self._take(np.where(is_open, merits, -np.inf).argmax(axis=1), shown)
            found.append((self.task.terms.astype(np.float32), *taken))
        terms, *rest = map(np.array, zip(*found[-steps - 1 :], strict=True))
        return values.Run(terms, *(each[1:] for each in rest))

    def _settle(self, rng: np.random.Generator, shown: Observation) -> None:
        """A run of the index gives the first estimate, and the size of a reward."""
        self._private, steps = np.zeros(PRIVATE_OVERALL), []
        self.restart(rng, shown)
        last = shown[:, WIDTH - network_inputs.OVERALL :]
        for _ in range(_SETTLING_STEPS):
            idles = last[:, network_inputs.IDLE_PRIOR] == 0
            steps.append(self._take(idles * SHORTLIST, shown)[:2])
        costs, durations = np.swapaxes(steps[_SETTLING_STEPS // 4 :], 0, 1)
        self.cost, self.time = (float(each.sum()) for each in (costs, durations))
        objective = self.cost / self.time
        excess = costs - objective * durations
        self.noise = float(np.std(excess.reshape(6, -1, len(shown)).sum(1)))
        (system, tables), is_share = self.case, objective_of(self.case.system).is_share
        if objective <= 0 and not is_share:  # by the potential's noise
            objective = self.noise / float(durations.mean())
        step = max(float(durations.mean()), tables.constants.slot / system.servers)
        self.pace = _PACES[network_inputs.KINDS[tables.kind]] / step
        usual = max(objective, 0.01 * is_share) * step
        self.unit = 4 * max(float(np.std(costs - objective * durations)), 0.02 * usual)
        cycle, power = tables.constants.slot * len(system), tables.sources.age_power.mean()
        size = objective if is_share else objective ** (1 / power) / cycle
        self._private = np.log([self.unit / usual, max(size, 1e-3)]) / 2


def fitted_values(case: Case, steps: int) -> values.Values | None:
    """They do not depend on the run's seed, so each system is fitted once."""
    known, key = _fits.setdefault(case.system, {}), (case.tables.constants, steps)
    if steps and key not in known:
        rng = np.random.default_rng(0)
        run = NetworkCopies(case, _FITTING_PATHS, rng).explore(rng, -(-steps // _FITTING_PATHS))
        known[key] = if_sound(case, values.fit(run))
    return known.get(key)


def if_sound(case: Case, fitted: values.Values) -> values.Values | None:
    """States that its run seldom met can make a fit wild. It then adds noise to a fresh run."""
    without, with_it = (
        NetworkCopies(case, _FITTING_PATHS, np.random.default_rng(1), tried).noise
        for tried in (None, fitted)
    )
    return fitted if with_it <= _MOST_NOISE * without else None


# Training on links, credit and deadlines: `network-ppo`, and the random systems it learns on.

FAMILY = "random-networks"

_SIZES, _SIZE_CHANCES = ((2, 4), (5, 16), (17, 80)), (0.1, 0.8, 0.1)
_DOWN = "outage", "timeout"
# None is a free mix. That seldom has one trouble alone, or all of them, as real networks often do.
_THEMES: dict[str, dict[tuple[str, ...] | None, float]] = {
    "links": {None: 0.15, _DOWN: 0.85},
    "samples": {("arrivals",): 1.0},
    "age": {None: 0.7, ("credit",): 0.12, ("duty_cycle",): 0.08, ("relay",): 0.1},
    "deadline": {("deadline",): 0.4, ("deadline", "arrivals"): 0.6},
    "harsh": {None: 0.35, (*_DOWN, "deadline", "arrivals", "credit"): 0.65},
}
_UNASSUMED = 0.15  # of the themes' outages
_POOL = 512  # systems of each kind. Tuning the index on a new one costs as much as learning on it.
_BRANCH = 2  # of the run's seed
_LEAST_SHARE = 1e-3  # added in a ratio, since a system may never be late


class NetworkInputs(Inputs):
    width, actions, largest_reward, redraws = FULL_WIDTH, SHORTLIST + 1, 10.0, False
    validation_systems, validation_runs = 40, 8  # several runs, for the phases of periodic sources
    relative_measure = "objective over the index's"

    def __init__(self, kinds: tuple[str, ...] = KINDS) -> None:
        self._kinds, self.family = kinds, FAMILY + ("" if kinds == KINDS else f":kind={kinds[0]}")

    def case_of(self, system: System) -> Case:
        return Case(system, tables_over(system, prior_of(system)))

    def random_case(self, rng: np.random.Generator, number: int) -> Case:
        return _random_network(rng, self._kinds[number % len(self._kinds)])

    def training_case(self, rng: np.random.Generator, seed: int) -> Case:
        kind = self._kinds[int(rng.integers(len(self._kinds)))]
        return _member(kind, seed, int(rng.integers(_POOL)))

    def copies(self, case: Case, settings: Settings, rng: np.random.Generator) -> Copies:
        fitted = fitted_values(case, settings.algorithm["fit_steps"])
        return NetworkCopies(case, settings.paths_per_system, rng, fitted)

    def rule(self, case: Case, weights: Weights) -> Rule:
        return network.rule_of(case.system, network_inputs.NetworkRows(case.tables), weights)

    def references(self, case: Case) -> dict[str, Rule | float]:
        return {"adaptive-index": adaptive_rule.rule_of(case.tables.prior)}

    def relative(self, objectives: Floats, references: Floats, cases: list[Case]) -> float:
        least = np.array([_LEAST_SHARE * objective_of(case.system).is_share for case in cases])
        return float(np.exp(np.log((objectives + least) / (references + least)).mean()))


def _random_network(rng: np.random.Generator, kind: str) -> Case:
    themes = _THEMES[kind]
    sizes = _SIZES[rng.choice(len(_SIZES), p=_SIZE_CHANCES)]
    theme = [*themes][rng.choice(len(themes), p=[*themes.values()])]
    while True:
        features = None if theme is None else (*theme, *["loss"] * rng.integers(2))
        system = random_systems(sizes, features)(rng)
        if "outage" in (theme or ()) and rng.random() < _UNASSUMED:
            system = replace(system, assumed=system.without("outage"))
        if kind_of(as_modelled(system)) == kind:
            return Case(system, tables_over(system, prior_of(system, is_rough=True)))


@functools.lru_cache(_POOL * len(KINDS))
def _member(kind: str, seed: int, number: int) -> Case:
    return _random_network(np.random.default_rng([seed, _BRANCH, KINDS.index(kind), number]), kind)
