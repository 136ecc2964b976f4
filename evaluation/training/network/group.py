"""A few paths of one system, as the learner meets them."""

import weakref

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import unchecked
from aoi_env._support.streams import new_streams
from aoi_env.engine import luck
from aoi_env.engine.costs import last_step_of
from aoi_env.engine.paths import Paths
from aoi_env.envs.scaling import age_scale
from aoi_env.model.system import System
from evaluation.training.network import values
from evaluation.training.network.shaping import Shaping
from evaluation.training.network.world import FULL_WIDTH, PRIVATE_OVERALL, World, advancer
from policies.indices.adaptive import tuning
from policies.learned.network import fields, inputs
from policies.learned.network.fields import SHORTLIST, WIDTH
from policies.learned.network.tables import NetworkTables
from policies.protocol.rule import blank_seen

_SETTLING_STEPS, _FITTING_PATHS = 192, 32
_MOST_NOISE = 1.5  # with a fit, over that without it
_FORGETTING = 1 / 400  # a step, in the running estimate of the objective
# Of the discount, in a mean step. Where only links fail, the shaping is close to the true cost to
# go, and a short view has less noise. Elsewhere it would bias the agent.
_PACES = dict.fromkeys(fields.KINDS, 0.4) | {"links": 1.3}
_LUCK = (luck.AREA, *luck.TERMS)
_STAKED = [_LUCK.index(key) for key in ("service", "failure_time", "outage_by_interval", "arrival")]
_fits: weakref.WeakKeyDictionary[System, dict[object, values.Values | None]] = (
    weakref.WeakKeyDictionary()
)


class Group:
    """A reward is `ρ·duration − cost`, with ρ a running estimate of the objective.

    The cost has the change in a potential added, which cancels along a path, and its fitted luck
    taken out, whose mean is 0.
    """

    def __init__(
        self,
        system: System,
        tables: NetworkTables,
        rows: int,
        rng: np.random.Generator,
        fitted: values.Values | None = None,
    ) -> None:
        self.system, self.tables = system, tables
        observers = last_step_of(system), *luck.FOR_EVERY_FEATURE
        self._paths = paths = Paths(system, rows, observers, True, True, every_feature=True)
        paths.roots[:] = new_streams(rng, rows)
        prior, of = tuning.rule_of((tables.of, tables.k)), tables.of
        scale = np.array(age_scale(system))
        self._balances = prior.initial_memory(rows, 0)
        basis = values.Basis.of(system, tables)
        lucks = len(_LUCK) + len(_STAKED) * values.STAKES
        of_terms, self._of_luck = fitted or values.Values(np.zeros(basis.width), np.zeros(lucks))
        self._world = World(
            paths.model,
            paths.state,
            paths.tally,
            tables,
            Shaping.of(system, of),
            basis,
            of_terms,
            np.zeros((rows, basis.width)),
            np.zeros((rows, values.STAKES)),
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
            advancer(paths.step, paths.gate), self._world, np.zeros(rows, np.int64), shown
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
        costs, durations, luck = self._take(places, shown)
        shown[:, -PRIVATE_OVERALL:] = self._private
        rewards = (self._cost / self._time * durations - costs) / self._unit
        self._cost += np.add.reduce(costs) - _FORGETTING * self._cost
        self._time += np.add.reduce(durations) - _FORGETTING * self._time
        return rewards, durations * self._pace, luck[:, : len(_LUCK)]

    def _take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        world, before = self._world, self._sums.copy()
        self._advance(world, places, shown)
        luck = (self._sums - before)[:, self._luck_columns]
        stakes = luck[:, _STAKED, None] * world.stakes[:, None]
        every = np.concatenate([luck, stakes.reshape(len(luck), -1)], axis=1)
        return world.costs - every @ self._of_luck, world.durations.copy(), every

    def wander(self, rng: np.random.Generator, steps: int) -> values.Run:
        """A run of the untrained agent, with half its exploration."""
        world, shown = self._world, np.empty((len(self._sums), FULL_WIDTH), np.float32)
        listed = shown[:, : WIDTH - fields.OVERALL].reshape(len(shown), SHORTLIST, -1)
        last, found = shown[:, WIDTH - fields.OVERALL :], []
        self.restart(rng, shown)
        for _ in range(_SETTLING_STEPS // 2 + steps):
            prior = np.column_stack([listed[..., fields.PRIOR], last[:, fields.IDLE_PRIOR]])
            is_open = np.column_stack([listed[..., fields.OPEN], last[:, fields.MAY_IDLE]]) > 0
            merits = 2 * fields.PRIOR_GAIN * prior + rng.gumbel(size=prior.shape)
            taken = self._take(np.where(is_open, merits, -np.inf).argmax(axis=1), shown)
            found.append((world.terms.astype(np.float32), *taken))
        terms, *rest = map(np.array, zip(*found[-steps - 1 :], strict=True))
        return values.Run(terms, *(each[1:] for each in rest))

    def _settle(self, rng: np.random.Generator, shown: Observation) -> None:
        """A run of the index gives the first estimate, and the size of a reward."""
        self._private, steps = np.zeros(PRIVATE_OVERALL), []
        self.restart(rng, shown)
        last = shown[:, WIDTH - fields.OVERALL :]
        for _ in range(_SETTLING_STEPS):
            idles = last[:, fields.IDLE_PRIOR] == 0
            steps.append(self._take(idles * SHORTLIST, shown)[:2])
        costs, durations = np.swapaxes(steps[_SETTLING_STEPS // 4 :], 0, 1)
        self._cost, self._time = (float(each.sum()) for each in (costs, durations))
        objective = self._cost / self._time
        self.noise = float(
            np.std((costs - objective * durations).reshape(6, -1, len(shown)).sum(1))
        )
        if objective <= 0 and self.system.objective != "deadline":  # by the potential's noise
            objective = self.noise / float(durations.mean())
        least = 0.01 if self.system.objective == "deadline" else 0.0
        self._step = max(float(durations.mean()), self.tables.k.slot / self.system.servers)
        self._pace = _PACES[fields.KINDS[self.tables.kind]] / self._step
        usual = max(objective, least) * self._step
        self._unit = 4 * max(float(np.std(costs - objective * durations)), 0.02 * usual)
        cycle = self.tables.k.slot * len(self.system)
        size = 1.0 if least else objective ** (1 / self.tables.of.age_power.mean()) / cycle
        self._private = np.log([self._unit / usual, max(size * objective ** bool(least), 1e-3)]) / 2


def fitted_values(system: System, tables: NetworkTables, steps: int) -> values.Values | None:
    """They do not depend on the run's seed, so each system is fitted once."""
    known, key = _fits.setdefault(system, {}), (tables.k, steps)
    if steps and key not in known:
        rng = np.random.default_rng(0)
        run = Group(system, tables, _FITTING_PATHS, rng).wander(rng, -(-steps // _FITTING_PATHS))
        known[key] = if_sound(system, tables, values.fit(run))
    return known.get(key)


def if_sound(system: System, tables: NetworkTables, fitted: values.Values) -> values.Values | None:
    """States that its run seldom met can make a fit wild. It then adds noise to a fresh run."""
    without, with_it = (
        Group(system, tables, _FITTING_PATHS, np.random.default_rng(1), own).noise
        for own in (None, fitted)
    )
    return fitted if with_it <= _MOST_NOISE * without else None
