"""A few paths of one system, as the learner meets them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import inlined, kernel, specialise, unchecked, unsigned
from aoi_env._support.streams import new_streams
from aoi_env.engine import luck
from aoi_env.engine.costs import STEP_LATENESS, STEP_POWER
from aoi_env.engine.observers import LAST_STEP, Tally, one_tally
from aoi_env.engine.paths import Paths
from aoi_env.engine.step import Step
from aoi_env.envs.scaling import age_scale
from aoi_env.features.feature import Gate
from aoi_env.features.state import Model, State, one_path
from aoi_env.model.links import lag
from aoi_env.model.system import System
from policies.indices.adaptive import index, tuning
from policies.indices.adaptive.tables import Sources
from policies.learned.network import inputs
from policies.learned.network.inputs import SHORTLIST, WIDTH, NetworkTables
from policies.protocol.rule import Needs, Seen, blank_seen
from policies.protocol.tallied_paths import looker

# After the agent's inputs come the critic's own: for each place the scored age and the link's
# state, and then the reward's unit and the objective.
PRIVATE_EACH, PRIVATE_OVERALL = 2, 2
FULL_WIDTH = WIDTH + SHORTLIST * PRIVATE_EACH + PRIVATE_OVERALL
_SETTLING_STEPS = 192
_FORGETTING = 1 / 400  # a step, in the running estimate of the objective
# Of the discount, in a mean step. Where only links fail, the shaping is close to the true cost to
# go, and a short view has less noise. Elsewhere it would bias the agent.
_PACES = dict.fromkeys(inputs.KINDS, 0.4) | {"links": 1.3}
_FULL = 0.95  # of a budget, or of the servers' time
_LUCK = (luck.AREA, *luck.TERMS)


class _Shaping(NamedTuple):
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
    def of(cls, system: System, of: Sources) -> "_Shaping":
        waits, polls = lag(system) + system.means, 1 / (of.interval * of.success)
        slope = system.weights * of.age_power * (of.interval + waits) ** (of.age_power - 1)
        slope *= system.objective != "deadline"
        worth = slope * of.interval / (2 * polls)
        is_bound = polls * of.airtime > _FULL * of.duty_cycle
        is_busy = polls @ of.served > _FULL * system.servers or not is_bound.all()
        rates = (worth / of.served)[system.weights > 0]
        spare = np.maximum(worth - is_busy * rates.min() * of.served, 0.0)
        price = is_bound * (of.duty_cycle < 1) * spare / of.airtime
        return cls(slope, waits, of.interval, price)


class _World(NamedTuple):
    model: Model
    paths: State
    tallies: Tally
    tables: NetworkTables
    shaping: _Shaping
    age_scale: Floats
    per_age: Floats
    seen: Seen
    balances: Floats
    scratch: Floats
    listed: Floats
    potentials: Floats
    costs: Floats
    durations: Floats


class Group:
    """A reward is `ρ·duration − cost`, with ρ a running estimate of the objective.

    The cost has the change in a potential added, which cancels along a path.
    """

    def __init__(
        self, system: System, tables: NetworkTables, rows: int, rng: np.random.Generator
    ) -> None:
        self.system, self.tables = system, tables
        is_lateness = system.objective == "deadline"
        cost = () if system.scores_aoi else (STEP_LATENESS if is_lateness else STEP_POWER,)
        observers = LAST_STEP, *cost, *luck.FOR_EVERY_FEATURE
        self._paths = paths = Paths(system, rows, observers, True, True, every_feature=True)
        paths.roots[:] = new_streams(rng, rows)
        prior, of = tuning.rule_of((tables.of, tables.k)), tables.of
        scale = np.array(age_scale(system))
        self._balances = prior.initial_memory(rows, 0)
        self._world = _World(
            paths.model,
            paths.state,
            paths.tally,
            tables,
            _Shaping.of(system, of),
            scale,
            1 / scale,
            blank_seen(prior, len(system), True),
            self._balances.copy(),
            np.empty(len(system) + inputs.SCRATCH),
            np.zeros((rows, SHORTLIST)),
            *np.zeros((3, rows)),
        )
        names = paths.tally.path.dtype.names
        self._luck_columns = np.array([names.index(key) for key in _LUCK])
        self._sums = paths.tally.path.view(np.float64).reshape(rows, -1)
        shown = np.empty((rows, FULL_WIDTH), np.float32)
        self._advance = unchecked(
            _advancer(paths.step, paths.gate), self._world, np.zeros(rows, np.int64), shown
        )
        self._settle(rng, shown)

    def restart(self, rng: np.random.Generator, shown: Observation) -> None:
        paths, intervals = self._paths, self.tables.of.interval
        paths.restart(ages=intervals * rng.random(paths.ages.shape))
        paths.tally.path[:], paths.tally.sources[:] = 0, 0
        luck.prepare(self.system, intervals, paths.state, paths.tally)
        self._world.balances[:] = self._balances
        self._advance(self._world, np.full(len(shown), -1), shown)
        shown[:, -PRIVATE_OVERALL:] = self._private

    def step(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        """The rewards, the durations as they are discounted, and the step's luck terms."""
        world, before = self._world, self._sums.copy()
        self._advance(world, places, shown)
        shown[:, -PRIVATE_OVERALL:] = self._private
        rewards = (self._cost / self._time * world.durations - world.costs) / self._unit
        self._cost += np.add.reduce(world.costs) - _FORGETTING * self._cost
        self._time += np.add.reduce(world.durations) - _FORGETTING * self._time
        return rewards, world.durations * self._pace, (self._sums - before)[:, self._luck_columns]

    def _settle(self, rng: np.random.Generator, shown: Observation) -> None:
        """A run of the index gives the first estimate, and the size of a reward."""
        self._private, steps = np.zeros(PRIVATE_OVERALL), []
        self.restart(rng, shown)
        last = shown[:, WIDTH - inputs.OVERALL :]
        for _ in range(_SETTLING_STEPS):
            idles = last[:, inputs.IDLE_PRIOR] == 0
            self._advance(self._world, idles * SHORTLIST, shown)
            steps.append([self._world.costs.copy(), self._world.durations.copy()])
        costs, durations = np.swapaxes(steps[_SETTLING_STEPS // 4 :], 0, 1)
        self._cost, self._time = (float(each.sum()) for each in (costs, durations))
        objective = self._cost / self._time
        least = 0.01 if self.system.objective == "deadline" else 0.0
        self._step = max(float(durations.mean()), self.tables.k.slot / self.system.servers)
        self._pace = _PACES[inputs.KINDS[self.tables.kind]] / self._step
        usual = max(objective, least) * self._step
        self._unit = 4 * max(float(np.std(costs - objective * durations)), 0.02 * usual)
        cycle = self.tables.k.slot * len(self.system)
        size = 1.0 if least else objective ** (1 / self.tables.of.age_power.mean()) / cycle
        self._private = np.log([self._unit / usual, max(size * objective ** bool(least), 1e-3)]) / 2


@inlined
def _potential(shaping: _Shaping, state: State, seen: Seen, of: Sources, balances: Floats) -> float:
    total = 0.0
    for n in range(len(state.born)):
        waited = min(state.path.clock - state.scored[n] - shaping.lag[n], shaping.interval[n])
        total += shaping.slope[n] * waited * (shaping.interval[n] - max(waited, 0.0) / 2)
        if shaping.price[n] > 0 and of.max_credit[n] >= 0:
            total -= shaping.price[n] * seen.credit[n]
        elif shaping.price[n] > 0:
            total -= shaping.price[n] * index.savings(of, n, balances[n], seen.since_poll[n])
    return total


@specialise
def _advancer(step: Step, is_open: Gate) -> Callable[[_World, Ints, Observation], None]:
    look = looker(Needs(True, True, True, True), is_open, True, True)

    @kernel
    def advance(world: _World, places: Ints, shown: Observation) -> None:
        """A place past the list idles, and one below 0 only looks."""
        size, of = len(world.per_age), world.tables.of
        for row in range(len(places)):
            state, tally = one_path(world.paths, row), one_tally(world.tallies, row)
            listed, balances, out = world.listed[row], world.balances[row], shown[row]
            if places[row] >= 0:
                source = int(listed[places[row]]) if places[row] < SHORTLIST else size
                if source < size:
                    waited = state.path.clock - state.sources[source].polled_at
                    index.charge(of, balances, source, max(waited, 0.0))
                world.durations[row] = step(world.model, state, tally, unsigned(source)).duration
            look(world.model, state, world.age_scale, world.per_age, world.seen)
            potential = _potential(world.shaping, state, world.seen, of, balances)
            world.costs[row] = tally.path.step_cost + potential - world.potentials[row]
            world.potentials[row] = potential
            inputs.describe(world.seen, world.tables, balances, world.scratch, listed, out[:WIDTH])
            for place in range(SHORTLIST):
                n, column = int(listed[place]), WIDTH + PRIVATE_EACH * place
                age = (state.path.clock - state.scored[n]) / of.interval[n]
                out[column] = min(math.sqrt(max(age, 0.0)), 8.0) - 1
                out[column + 1] = state.sources[n].down

    return advance
