"""A new system in each episode, from a sampler."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_SOURCES
from aoi_env.files.loading import SystemLike
from aoi_env.model.random_systems import RandomSystems, random_systems

Sampler = Callable[[np.random.Generator], SystemLike]


def sampler_in(system: Any) -> Sampler | None:
    """A spec that went through JSON has `random_systems` as a dict."""
    is_dict = isinstance(system, Mapping) and system.keys() == {"sources", "features"}
    return random_systems(**system) if is_dict else system if callable(system) else None


def size_for(sampler: Sampler | None, max_sources: int | None) -> int:
    most = sampler.sources[1] if isinstance(sampler, RandomSystems) else None
    if max_sources is None and most is None:
        raise InputError("give max_sources, the most sources that a system may have")
    size = most if max_sources is None else max_sources
    return checks.whole("max_sources", size, most or 1, MAX_SOURCES)
