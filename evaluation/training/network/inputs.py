"""Training on links, credit and deadlines: `network-ppo`, and the random systems it learns on."""

import functools
from dataclasses import replace

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.model.random_systems import random_systems
from aoi_env.model.system import System, objective_of
from evaluation.training.inputs import Case, Copies, Inputs
from evaluation.training.network.copies import NetworkCopies, fitted_values
from evaluation.training.network.step import FULL_WIDTH
from evaluation.training.settings import Settings
from policies.indices.adaptive import index
from policies.indices.adaptive.policy import as_modelled, prior_of
from policies.learned.network import decision
from policies.learned.network.agent import tables_over
from policies.learned.network.fields import KINDS, SHORTLIST
from policies.learned.network.tables import kind_of
from policies.learned.storage import Weights
from policies.protocol.rule import Rule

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
        return decision.rule_of(case.tables, weights)

    def references(self, case: Case) -> dict[str, Rule | float]:
        return {"adaptive-index": index.rule_of(case.tables.prior)}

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
