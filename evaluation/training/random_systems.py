"""The systems that a generalist trains on. Their weights are random, so none is in the suite."""

import numpy as np

from aoi_env.model.system import System

_SIZES = ((2, 3), (4, 12), (13, 120))
_SIZE_CHANCES = (0.45, 0.35, 0.2)
_SCOVS = (0.0, 0.25, 0.5, 1.0, 1.0, 2.0, 4.0, 6.0)


def random_system(rng: np.random.Generator) -> System:
    least, most = _SIZES[rng.choice(len(_SIZES), p=_SIZE_CHANCES)]
    size = int(np.exp(rng.uniform(np.log(least), np.log(most + 1))))
    weights = np.exp(rng.uniform(0.5, 4.6) * rng.random(size))
    means = np.exp(rng.uniform(0, 5.6) * rng.random(size) * (rng.random() > 0.15))
    shared = rng.choice([0.0, 1.0, 1.0])
    scov = rng.choice(_SCOVS, size) if rng.random() < 0.55 else np.full(size, shared)
    tail = rng.choice(["gamma", "lognormal", "hyperexponential"], p=(0.8, 0.1, 0.1))
    return System.from_moments(
        weights,
        means,
        scov,
        loss=rng.uniform(0, 0.7) * rng.random(size) * (rng.random() < 0.35),
        poll_time=float(means.min() * rng.random() * (rng.random() < 0.2)),
        distribution=[str(tail) if spread > 1 else "gamma" for spread in scov],
        name="random",
    )
