"""The three ways to drive paths: a compiled rule, an object with `predict`, or a function."""

import inspect
import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.errors import InputError, brief
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import bad_action
from aoi_env.model.system import System
from evaluation.simulation.tallied_paths import TalliedPaths
from policies.protocol.policy import Policy, is_compiled, rule_of

_ROWS = 32


class Driver(Protocol):
    paths: TalliedPaths
    chunk: int  # steps that pass in a blink, so that progress and Ctrl-C answer

    def advance(self, steps: int) -> None: ...


def make_driver(system: System, policy: Any, seed: int) -> Driver:
    if is_compiled(policy):
        return _CompiledDriver(system, policy, seed)
    if hasattr(policy, "predict"):
        return _PredictDriver(system, policy, seed)
    return _FunctionDriver(system, policy, seed)


class _CompiledDriver:
    def __init__(self, system: System, policy: Policy, seed: int) -> None:
        self.paths = TalliedPaths(system, 1, seed, policy.age_scale)
        self._rule = rule_of(policy)
        self.chunk = max(1, int(4_000_000 / self._rule.work))
        self._memory = policy.initial_memory(1, seed)[0]

    def advance(self, steps: int) -> None:
        self.paths.follow(self._rule, self._memory, steps)


class _FunctionDriver:
    """One path, since a function may keep state of its own."""

    chunk = 1000

    def __init__(self, system: System, function: Callable[[Floats], Any], seed: int) -> None:
        self.paths = TalliedPaths(system, 1, seed, age_scale(system))
        self._function = function

    def advance(self, steps: int) -> None:
        sources = np.zeros(1, np.int64)
        clocks, born = self.paths.state.path["clock"], self.paths.state.born[0]
        for _ in range(steps):
            sources[0] = _source(self._function(clocks[0] - born), self.paths.system)
            self.paths.poll(sources)


class _PredictDriver:
    """Many paths at once if `predict` takes a batch, and one path if it does not."""

    chunk = 100

    def __init__(self, system: System, policy: Any, seed: int) -> None:
        self._system = system
        self._policy = policy
        self._keywords = _accepted_keywords(policy.predict)
        self._state = None
        # A batch that is not square shows up a `predict` that reduces along the wrong axis.
        rows = _ROWS + (len(system) == _ROWS)
        self._is_batched = self._takes_batches(rows)
        self.paths = TalliedPaths(system, rows if self._is_batched else 1, seed, age_scale(system))

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            observations = self.paths.observe()
            starts = np.full(len(observations), self.paths.steps == 0)
            shown = observations if self._is_batched else observations[0]
            actions, self._state = self._predict(shown, self._state, starts)
            self.paths.poll(self._sources(actions, len(observations)))

    def _predict(self, observation: Observation, state: Any, starts: Any) -> tuple[Any, Any]:
        offered = {"state": state, "episode_start": starts, "deterministic": True}
        answer = self._policy.predict(observation, **{k: offered[k] for k in self._keywords})
        return answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)

    def _takes_batches(self, rows: int) -> bool:
        try:
            blank = np.zeros((rows, len(self._system)), np.float32)
            return bool(np.shape(self._predict(blank, None, np.ones(rows, bool))[0]) == (rows,))
        except Exception:  # a fault that is not about batches comes up again on the single path
            return False

    def _sources(self, actions: Any, rows: int) -> Ints:
        sources = np.asarray(actions).ravel()
        if len(sources) != rows:
            raise InputError(f"predict must give one source per observation, not {brief(actions)}")
        if (
            sources.dtype.kind not in "iu"
            or sources.min() < 0
            or sources.max() >= len(self._system)
        ):
            sources = np.array([_source(action, self._system) for action in sources.tolist()])
        return sources.astype(np.int64)


def _source(action: Any, system: System) -> int:
    try:
        source = operator.index(action)
    except TypeError:
        raise bad_action(action, system) from None
    if not 0 <= source < len(system):
        raise bad_action(source, system)
    return source


def _accepted_keywords(predict: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return [k for k in ("state", "episode_start", "deterministic") if takes_any or k in parameters]
