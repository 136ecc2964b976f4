"""A few paths of one network, as the learner meets them."""

from weakref import WeakKeyDictionary

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import unchecked
from aoi_env._support.streams import new_streams
from aoi_env.engine import control_variates
from aoi_env.engine.costs import STEP_COSTS
from aoi_env.engine.observation import Observed
from aoi_env.engine.paths import Paths
from aoi_env.envs.scaling import age_scale
from aoi_env.features.history import HISTORY
from aoi_env.model.system import System, objective_of
from evaluation.training.inputs import Case, Copies
from evaluation.training.network import values
from evaluation.training.network.shaping import Shaping
from evaluation.training.network.step import FULL_WIDTH, PRIVATE_OVERALL, Task, advancer
from policies.indices.adaptive import index
from policies.learned.network import fields, inputs
from policies.learned.network.fields import SHORTLIST, WIDTH
from policies.protocol.rule_input import Rows, RuleInput

_SETTLING_STEPS, _FITTING_PATHS = 192, 32
_MOST_NOISE = 1.5  # with a fit, over that without it
# Of the discount, in a mean step. Where only links fail, the shaping is close to the true cost to
# go, and a short view has less noise. Elsewhere it would bias the agent.
_PACES = dict.fromkeys(fields.KINDS, 0.4) | {"links": 1.3}
_VARIATES = (control_variates.AREA, *control_variates.TERMS)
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
        observers = STEP_COSTS[objective_of(system)], *control_variates.observers_of(system)
        self._paths = paths = Paths(system, rows, observers, [HISTORY], may_idle=True)
        paths.roots[:] = new_streams(rng, rows)
        prior, basis = index.rule_of(tables.prior), values.Basis.of(system, tables)
        given = RuleInput.blank(prior, system, age_scale(system))
        observed = Observed.blank(given.observed.shown, rows, given.observed.per_age, mask=True)
        by_row = observed.values.reshape(-1, rows, len(system)), observed.mask.reshape(rows, -1)
        self._memory = prior.initial_memory(rows, 0)
        variates = len(_VARIATES) + len(_INTERACTING) * values.COVARIATES
        unfitted = values.Values(np.zeros(basis.width), np.zeros(variates))
        of_terms, self._of_variates = fitted or unfitted
        self.task = Task(
            paths.world,
            observed,
            Rows(*by_row, np.zeros(rows, np.int64)),
            given,
            tables,
            Shaping.of(system, tables.sources),
            basis,
            of_terms,
            np.zeros((rows, basis.width)),
            np.zeros((rows, values.COVARIATES)),
            self._memory.copy(),
            np.empty(len(system) + inputs.SCRATCH),
            np.zeros((rows, SHORTLIST)),
            *np.zeros((3, rows)),
        )
        self._columns = np.array([*map(paths.tally.path.dtype.names.index, _VARIATES)])
        self._sums = paths.tally.path.view(np.float64).reshape(rows, -1)
        shown = np.empty((rows, FULL_WIDTH), np.float32)
        advance = advancer(paths.step, paths.writer)
        self._advance = unchecked(advance, self.task, np.zeros(rows, np.int64), shown)
        self._settle(rng, shown)

    def restart(self, rng: np.random.Generator, shown: Observation) -> None:
        paths, intervals = self._paths, self.case.tables.sources.interval
        paths.restart(ages=intervals * rng.random(paths.ages.shape))
        paths.tally.path[:], paths.tally.sources[:] = 0, 0
        control_variates.prepare(self.case.system, intervals, paths.state, paths.tally)
        self.task.memory[:] = self._memory
        self._advance(self.task, np.full(len(shown), -1), shown)
        shown[:, -PRIVATE_OVERALL:] = self._private

    def take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        costs, durations, variates = self._take(places, shown)
        shown[:, -PRIVATE_OVERALL:] = self._private
        return costs, durations, variates[:, : len(_VARIATES)]

    def _take(self, places: Ints, shown: Observation) -> tuple[Floats, Floats, Floats]:
        task, before = self.task, self._sums[:, self._columns]
        self._advance(task, places, shown)
        variates = self._sums[:, self._columns] - before
        products = variates[:, _INTERACTING, None] * task.covariates[:, None]
        every = np.concatenate([variates, products.reshape(len(variates), -1)], axis=1)
        return task.costs - every @ self._of_variates, task.durations.copy(), every

    def explore(self, rng: np.random.Generator, steps: int) -> values.Run:
        """A run of the untrained agent, with half its exploration."""
        shown = np.empty((len(self._sums), FULL_WIDTH), np.float32)
        listed = shown[:, : WIDTH - fields.OVERALL].reshape(len(shown), SHORTLIST, -1)
        last, found = shown[:, WIDTH - fields.OVERALL :], []
        self.restart(rng, shown)
        for _ in range(_SETTLING_STEPS // 2 + steps):
            prior = np.column_stack([listed[..., fields.PRIOR], last[:, fields.IDLE_PRIOR]])
            is_open = np.column_stack([listed[..., fields.OPEN], last[:, fields.MAY_IDLE]]) > 0
            merits = 2 * fields.PRIOR_GAIN * prior + rng.gumbel(size=prior.shape)
            taken = self._take(np.where(is_open, merits, -np.inf).argmax(axis=1), shown)
            found.append((self.task.terms.astype(np.float32), *taken))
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
        self.cost, self.time = (float(each.sum()) for each in (costs, durations))
        objective = self.cost / self.time
        excess = costs - objective * durations
        self.noise = float(np.std(excess.reshape(6, -1, len(shown)).sum(1)))
        (system, tables), is_share = self.case, objective_of(self.case.system).is_share
        if objective <= 0 and not is_share:  # by the potential's noise
            objective = self.noise / float(durations.mean())
        step = max(float(durations.mean()), tables.constants.slot / system.servers)
        self.pace = _PACES[fields.KINDS[tables.kind]] / step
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
