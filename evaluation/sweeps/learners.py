"""Learners: functions that train a policy in each cell, under a budget of steps."""

import importlib.util
import inspect
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from aoi_env._support import specs
from aoi_env._support.blame import blamed
from aoi_env._support.errors import InputError, brief, located, require_extra, unknown
from aoi_env.envs.source_matrix import SOURCES
from aoi_env.files import user_files
from aoi_env.model.system import System
from evaluation.simulation.wrapped import NETWORK
from evaluation.sweeps.counted import Budget
from evaluation.sweeps.inputs import PolicyInput, digest_of
from evaluation.sweeps.isolation import seeded
from policies import resolving
from policies.learned.sb3_models import torch_borrowed
from policies.protocol.policy import Policy

log = logging.getLogger(__name__)

DEFAULT_BUDGET = 1_000_000
_BUILT_IN = {"set-ppo": "evaluation.training.set_ppo"}
_ARGUMENTS = "make_envs", "steps", "seed"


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
    """`score(policy, env)` gives the cell's figures. Steps taken meanwhile count as well."""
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
        policy = resolving.resolve(returned, system).policy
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
    """It is loaded first, as a learner may import it only once it runs."""
    torch = importlib.util.find_spec("torch") and importlib.import_module("torch")
    with torch_borrowed() if torch else nullcontext():
        if torch:
            torch.manual_seed(seed)
        yield
