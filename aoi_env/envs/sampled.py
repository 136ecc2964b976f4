"""A new system in each episode: samplers, and copies that each draw their own."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from aoi_env._support import checks
from aoi_env._support.arrays import Flags
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_ENVIRONMENTS, MAX_SOURCES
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


class SeparateEnvs(SyncVectorEnv):
    """A `SyncVectorEnv` with the arguments and the seeding of a native vector environment."""

    def __init__(
        self,
        kind: Callable[..., Any],
        num_envs: int = 1,
        system: Any = None,
        reward: str = "sampled",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_sources: int | None = None,
    ) -> None:
        given = {"reward": reward, "render_mode": render_mode, "max_sources": max_sources}
        given |= {} if system is None else {"system": system}
        make = functools.partial(_time_limited, kind, given, max_episode_steps)
        count = checks.whole("num_envs", num_envs, 1, MAX_ENVIRONMENTS)
        super().__init__([make] * count, autoreset_mode=autoreset_mode)
        self.reward, self.max_episode_steps = reward, max_episode_steps

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if seed is not None and not np.ndim(seed):
            others = np.random.SeedSequence(checks.whole("seed", seed, 0))
            seed = [int(seed), *others.generate_state(self.num_envs - 1).tolist()]
        return super().reset(seed=seed, options=options)

    def action_masks(self) -> Flags:
        return np.array(self.call("action_masks"))


def _time_limited(kind: Callable[..., Any], given: dict[str, Any], steps: int | None) -> Any:
    env = kind(**given)
    env.metadata = dict(env.metadata)  # the vector class writes its autoreset mode there
    if steps in (None, -1):
        return env
    return TimeLimit(env, checks.whole("max_episode_steps", steps, 1))
