"""The random systems that `network-ppo` learns on."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aoi_env.model.random_systems import random_systems
from aoi_env.model.system import System
from policies.indices.adaptive.policy import as_modelled, prior_of
from policies.learned.network.agent import tables_over
from policies.learned.network.fields import KINDS
from policies.learned.network.tables import NetworkTables, kind_of

Case = tuple[System, NetworkTables]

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
_UNTOLD = 0.15  # of the themes' outages
_POOL = 512  # systems of each kind. Tuning the index on a new one costs as much as learning on it.
_BRANCH = 2  # of the run's seed


def random_network(rng: np.random.Generator, kind: str) -> Case:
    themes = _THEMES[kind]
    sizes = _SIZES[rng.choice(len(_SIZES), p=_SIZE_CHANCES)]
    theme = [*themes][rng.choice(len(themes), p=[*themes.values()])]
    while True:
        features = None if theme is None else (*theme, *["loss"] * rng.integers(2))
        system = random_systems(sizes, features)(rng)
        if "outage" in (theme or ()) and rng.random() < _UNTOLD:
            system = replace(system, assumed=system.without("outage"))
        if kind_of(as_modelled(system)) == kind:
            return system, tables_over(system, prior_of(system, is_rough=True))


def pooled_network(rng: np.random.Generator, kinds: Sequence[str], seed: int) -> Case:
    return _member(kinds[int(rng.integers(len(kinds)))], seed, int(rng.integers(_POOL)))


@functools.lru_cache(_POOL * len(KINDS))
def _member(kind: str, seed: int, number: int) -> Case:
    return random_network(np.random.default_rng([seed, _BRANCH, KINDS.index(kind), number]), kind)
