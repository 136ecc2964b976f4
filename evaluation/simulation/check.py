"""`check_policy`: whether a policy is fit to be scored."""

import copy
from typing import Any

import gymnasium
import numpy as np

from aoi_env._util.errors import InputError, blamed, brief
from aoi_env._util.user_code import global_generators_restored, harmless_copy
from aoi_env.envs.env import NetworkEnv
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import one_row
from aoi_env.envs.spaces import PRESENT
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.links import masks_actions, may_idle
from aoi_env.model.system import System
from evaluation.simulation import probes
from evaluation.simulation.drivers import NETWORK, Predictor, is_padded
from policies.learned import sb3
from policies.policy import needs_the_network
from policies.registry import resolve
from policies.schedules.probabilistic import ProbabilisticPolicy

_ROWS, _STEPS, _USUAL_SOURCES = 7, 40, 5


def check_policy(
    policy: Any, system: SystemLike | None = None, env: str | None = None
) -> list[str]:
    """Try copies of a policy on a few observations, before its score is relied on.

    Args:
        policy: Anything that `evaluate` takes.
        system: By default the policy's own, or a small one that fits its spaces.
        env: `"Network-v0"` for an object that takes its observation and has no Dict space.

    Returns:
        Remarks on what is allowed but costs time, such as taking no batches.

    Raises:
        InputError: With every fault found: a bad action, paths that affect each other, state that
            outlives `episode_start`, a masked action, other answers to the same observations, or a
            change to the observation, to the policy itself or to a global generator.

    Example:
        >>> evaluation.check_policy("whittle", "two-source")
        []
    """
    given = system if system is not None else _own_system(policy)
    loaded = load_system(_fitting_system(policy) if given is None else given)
    name, made, home = resolve(policy, loaded)
    with home(), global_generators_restored(), blamed(name):
        trial = _Trial(made, loaded, env, masks_matter=given is None or masks_actions(loaded))
        faults = trial.faults()
    if faults:
        raise InputError(f"{name} is not fit to be scored: {'; '.join(faults)}")
    return trial.remarks


def _own_system(policy: Any) -> System | None:
    envs = policy.get_env() if sb3.is_model(policy) else None
    holder = policy if envs is None else getattr(envs.unwrapped, "envs", [envs])[0].unwrapped
    found = getattr(holder, "system", None)
    return found if isinstance(found, System) else None


def _fitting_system(policy: Any) -> System:
    space: Any = getattr(policy, "observation_space", None)
    shapes = {"age": (_USUAL_SOURCES,)} if space is None else sb3.shape_of(space)
    shapes = shapes if isinstance(shapes, dict) else {"age": shapes}
    size = shapes["age"][-1]
    budget: Any = {"duty_cycle": 0.5, "max_credit": 4} if "credit" in shapes else {}
    servers = 1 if PRESENT in shapes else shapes.get("server", [1])[0]
    return System.from_moments(np.arange(1, size + 1), 1, loss=0.1, servers=servers, **budget)


class _Trial:
    def __init__(self, policy: Any, system: System, env: str | None, masks_matter: bool) -> None:
        self.policy, self.system, self._masks_matter = policy, system, masks_matter
        self.remarks: list[str] = []
        self._has_predict = hasattr(policy, "predict")
        space = getattr(policy, "observation_space", None)
        is_dict = isinstance(space, gymnasium.spaces.Dict) or str(env).endswith(NETWORK)
        self._on_network = self._has_predict and (is_dict or needs_the_network(policy))
        size = sb3.shape_of(space)[PRESENT][0] if is_padded(policy) else None
        self._actions = (size or len(system)) + (self._on_network or may_idle(system))
        self._steps = self._recorded(NetworkEnv(system, max_sources=size))
        self._predict = Predictor(policy) if self._has_predict else None

    def faults(self) -> list[str]:
        twin, seen = harmless_copy(self.policy), copy.deepcopy(self._steps)
        alone = self._answers(twin, [one_row(step) for step in seen])
        for action in alone:
            if action.size != 1 or action.dtype.kind not in "iu" or not 0 <= action < self._actions:
                last = self._actions - 1
                return [f"it gave {brief(action.tolist())}, not an action from 0 to {last}"]
        rows = [one_row(step) for step in self._steps]
        is_steady = _same(alone, self._answers(harmless_copy(self.policy), copy.deepcopy(rows)))
        found = {
            "it gives other actions for the same observations; seed it": not is_steady,
            "it changes the observation that it is given": not _same(seen, self._steps),
            "it draws on a global generator; give it one of its own": self._draws_globally(rows),
        }
        if self._has_predict and is_steady:
            found |= self._state_faults(twin, rows, alone)
        if self._on_network and self._masks_matter:
            found["it chooses an action that the mask closes"] = self._ignores_masks(rows, alone)
        return [fault for fault, is_there in found.items() if is_there]

    def _state_faults(self, used: Any, rows: list[Any], alone: list[Any]) -> dict[str, bool]:
        """`used` has run once, so its caches are full."""
        if sb3.is_model(used):
            return self._batch_faults(alone)
        before = probes.snapshot(used)
        repeats = _same(alone, self._answers(used, copy.deepcopy(rows)))
        changes, draws = (a != b for a, b in zip(before, probes.snapshot(used), strict=True))
        if draws or isinstance(used, ProbabilisticPolicy):  # whose streams are plain arrays
            self.remarks.append("it draws at random, so its batches and state were not compared")
            return {}
        if changes:
            self.remarks.append("predict changes the policy's own attributes")
        kept = "it keeps state on itself that outlives episode_start; return it from predict"
        return {kept: not repeats} | self._batch_faults(alone)

    def _recorded(self, env: Any) -> list[Any]:
        """A batch for each step, from paths under random polls."""
        rng, paths = np.random.default_rng(0), []
        for row in range(_ROWS + (len(self.system) == _ROWS)):
            env.reset(seed=row)
            paths.append([env.step(a)[0] for a in rng.integers(len(self.system), size=_STEPS)])
        steps = [
            {key: np.array([view[key] for view in step]) for key in step[0]}
            for step in zip(*paths, strict=True)
        ]
        if self._on_network:
            return steps
        scale = 1 if self._has_predict else age_scale(self.system)
        return [step["age"] * scale for step in steps]

    def _answers(self, policy: Any, steps: list[Any], rows: int = 1, restart: int = 0) -> list[Any]:
        """Row 0 alone begins anew at the step `restart`."""
        state, answers = None, []
        for number, step in enumerate(steps):
            if self._predict is None:
                actions = policy(step)
            else:
                starts = (np.arange(rows) == 0) & (number == restart) | (number == 0)
                actions, state = self._predict(policy, step, state, starts)
            answers.append(np.array(actions))
        return answers

    def _draws_globally(self, rows: list[Any]) -> bool:
        before = probes.snapshot(None)
        self._answers(harmless_copy(self.policy), copy.deepcopy(rows))
        return probes.snapshot(None) != before

    def _batch_faults(self, alone: list[Any]) -> dict[str, bool]:
        count, half = _ROWS + (len(self.system) == _ROWS), _STEPS // 2
        try:
            together = self._answers(harmless_copy(self.policy), copy.deepcopy(self._steps), count)
        except Exception:  # it works on one observation, so the fault is in the batch
            together = []
        if not together or together[0].shape != (count,):
            self.remarks.append("predict takes no batch, so it is scored on one path, more slowly")
            return {}
        is_apart = _same(np.ravel(alone), [actions[0] for actions in together])
        twice = copy.deepcopy(self._steps[:half]) + copy.deepcopy(self._steps[:half])
        again = [a[0] for a in self._answers(harmless_copy(self.policy), twice, count, half)]
        return {
            "its answer for a path in a batch is not its answer for that path alone": not is_apart,
            "its state does not begin anew in the rows that episode_start marks": is_apart
            and not _same(again[:half], again[half:]),
        }

    def _ignores_masks(self, rows: list[Any], alone: list[Any]) -> bool:
        closed = copy.deepcopy(rows)
        for view, action in zip(closed, alone, strict=True):
            view["action_mask"][:-1][action.item() : action.item() + 1] = 0
        chosen = self._answers(harmless_copy(self.policy), copy.deepcopy(closed))
        return not all(v["action_mask"][a.item()] for v, a in zip(closed, chosen, strict=True))


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, list):
        return all(map(_same, one, other))
    return np.array_equal(one, other)
