"""Learners: functions that train a policy in each cell, under a budget of steps."""

import importlib.util
import inspect
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_env._util import checks, specs
from aoi_env._util.errors import InputError, blamed, brief, located, require_extra, unknown
from aoi_env.envs.env import NetworkVectorEnv
from aoi_env.envs.source_features import SOURCES
from aoi_env.files import user_files
from aoi_env.model.identity import portable_digest
from aoi_env.model.system import System
from evaluation.simulation.wrapped import NETWORK
from evaluation.sweeps.digests import digest_of
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.isolation import seeded
from policies import registry
from policies.learned.sb3 import torch_borrowed
from policies.policy import Policy

log = logging.getLogger(__name__)

DEFAULT_BUDGET = 1_000_000
_BUILT_IN = {"set-ppo": "evaluation.training.set_ppo"}
_ARGUMENTS = "make_envs", "steps", "seed"

# These keys give each use of a cell's seed a stream of its own.
_TRAINING = 0x7EAC4
_SEEDED = 1
_UNSEEDED = 2


class Budget:
    """The steps that a learner may take in one cell, shared by its environments and their copies.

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
        """The seed of the learner's own draws. It fits in 31 bits, as every library takes those."""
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
    """Environments whose steps count against a budget, and whose seeds are derived from it."""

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


def learner_input(given: Any, folder: Path, budget: int) -> PolicyInput:
    """`given` is a built-in name, `file.py:name` or a function. The first two may have options."""
    if not isinstance(given, str) and not callable(given):
        raise InputError(f"a learner is set-ppo, FILE.py:train or a function, not {brief(given)}")
    if isinstance(given, str) and not user_files.parse_reference(given, "learner"):
        family, _, listed = given.partition(":")
        if family not in _BUILT_IN:
            raise InputError(f"{unknown('learner', family, _BUILT_IN)}; or give FILE.py:train")
        options = specs.parse_values(specs.parse_options(listed))
        label = specs.format_spec(family, options)
        made = PolicyInput(label, family, options, digest_of([label]))
    else:
        made = PolicyInput.of(given, folder)
    with located(made.label), _opened(made) as (train, options):
        _check_signature(train, options)
    return replace(made, digest=digest_of([made.digest, budget]), budget=budget)


def _check_signature(train: Any, options: dict[str, Any]) -> None:
    try:
        inspect.signature(train).bind_partial(*_ARGUMENTS)
    except TypeError:
        raise InputError(f"a learner is a function of ({', '.join(_ARGUMENTS)})") from None
    specs.check_options(train, len(_ARGUMENTS), options)


@contextmanager
def _opened(learner: PolicyInput) -> Iterator[tuple[Callable[..., Any], dict[str, Any]]]:
    with learner.opened() as (found, options):
        if found is None:
            require_extra("rl", "stable_baselines3")
            found = importlib.import_module(_BUILT_IN[learner.family]).train
        yield found, options


def train_and_score(
    system: System, learner: PolicyInput, seed: int, score: Callable[..., dict[str, Any]]
) -> dict[str, Any]:
    """Train a policy for one cell, and return the figures that `score(policy, env)` gives it.

    Steps that the learner's environments take during the scoring count as well.
    """
    assert learner.budget is not None
    budget = Budget(system, learner.budget, seed)
    own_seed = budget.training_seed
    Budget(system, 1, seed).make_envs().reset()  # so that the time is without compiling
    with _opened(learner) as (train, options), seeded(own_seed), _torch_seeded(own_seed):
        started = time.perf_counter()
        with blamed("training"):
            returned = train(budget.make_envs, budget.steps, own_seed, **options)
        seconds = time.perf_counter() - started
        budget.check()  # it may have caught the error
        if returned is None:
            raise InputError("the learner returned nothing; return the trained policy")
        policy = registry.resolve(returned, system).policy
        if not hasattr(policy, "predict") and budget.used:
            log.warning(
                f"{learner.label} returned a function, which is given the ages in time units, and "
                "not the observations that it trained on; for those, return an object with predict"
            )
        figures = _scored(score, policy)
        budget.check()
    return figures | {"training": {"steps": budget.used, "seconds": seconds, "seed": own_seed}}


def _scored(score: Callable[..., dict[str, Any]], policy: Any) -> dict[str, Any]:
    """An object with `predict` meets `Network-v0`, unless it has a space of its own."""
    space = getattr(policy, "observation_space", None)
    is_plain = hasattr(policy, "predict") and not isinstance(policy, Policy)
    try:
        return score(policy, NETWORK if is_plain and space is None else None)
    except InputError as error:
        if f"KeyError: {SOURCES!r}" in str(error):
            raise InputError(f"{error}; give the policy wrap = aoi_env.SourceFeatures") from None
        raise


@contextmanager
def _torch_seeded(seed: int) -> Iterator[None]:
    """Seed torch if it is installed. It is loaded here, as a learner may import it late."""
    if not importlib.util.find_spec("torch"):
        yield
        return
    import torch

    with torch_borrowed():
        torch.manual_seed(seed)
        yield
