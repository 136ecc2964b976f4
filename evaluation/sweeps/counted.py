"""A learner's environments: their steps count against a budget, and their seeds are its own."""

from typing import Any, NoReturn

import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env._support import checks
from aoi_env._support.errors import InputError
from aoi_env.envs.network import NetworkVectorEnv
from aoi_env.model.identity import portable_digest
from aoi_env.model.system import System

_TRAINING, _SEEDED, _UNSEEDED = 0x7EAC4, 1, 2  # keys that part the uses of a cell's seed


class Budget:
    """One for each cell. All its environments share it, and so do their copies.

    Its seeds depend on the system as well as on the cell's seed, since the statistics of the
    learners' track take the runs on different systems to be independent.
    """

    def __init__(self, system: System, steps: int, cell_seed: int) -> None:
        self.steps = steps
        self.used = 0
        self._system = system.told
        self._made = 0
        self._entropy = [int(portable_digest(system), 16), cell_seed]

    @property
    def training_seed(self) -> int:
        """For the learner's own draws. It fits in 31 bits, as every library takes those."""
        return self.seed_for() >> 33

    def seed_for(self, *uses: int) -> int:
        sequence = np.random.SeedSequence(self._entropy, spawn_key=(_TRAINING, *uses))
        return int(sequence.generate_state(1, np.uint64)[0])

    def make_envs(
        self,
        num_envs: int = 1,
        sb3: bool = False,
        *,
        reward: str = "sampled",
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        source_info: bool = False,
    ) -> Any:
        """Copies of `Network-v0` on the assumed system; with `sb3`, as a `VecEnv`."""
        arguments = num_envs, self._system, reward, max_episode_steps, autoreset_mode
        envs = _CountedEnvs(*arguments, source_info=source_info)
        self._made += 1
        envs.budget = self
        envs.np_random = np.random.default_rng(self.seed_for(_UNSEEDED, self._made))
        if not checks.flag("sb3", sb3):
            return envs
        if envs.autoreset_mode is not AutoresetMode.NEXT_STEP:
            raise InputError("a VecEnv resets in its own way; leave out autoreset_mode")
        from aoi_env.envs.sb3_vector import as_vec_env

        return as_vec_env(envs)

    def check(self) -> None:
        if self.used > self.steps:
            raise InputError(
                f"it passed its budget of {self.steps:,} steps, and took {self.used:,}. Each "
                "copy's step counts, so round down to whole rollouts"
            )

    def __deepcopy__(self, memo: object) -> "Budget":
        return self

    def __reduce__(self) -> NoReturn:
        raise InputError("counted environments cannot be pickled, as their steps would not count")


class _CountedEnvs(NetworkVectorEnv):
    budget: Budget

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """No seed that a learner picks gives the draws on which it will be scored."""
        own = [*map(self._own_seed, seed)] if np.ndim(seed) else self._own_seed(seed)
        return super().reset(seed=own, options=options)

    def step(self, actions: Any) -> Any:
        moving = self.num_envs - int(self._ended.sum())  # the others only reset
        stepped = super().step(actions)
        self.budget.used += moving
        self.budget.check()
        return stepped

    def _own_seed(self, seed: Any) -> int | None:
        if seed is None:
            return None
        return self.budget.seed_for(_SEEDED, checks.whole("seed", seed, 0))
