"""`check_policy`: whether a policy is fit to be scored."""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np

from aoi_env._util.errors import InputError, blamed, brief
from aoi_env._util.user_code import global_generators_restored
from aoi_env.envs.env import NetworkEnv
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import one_row
from aoi_env.envs.spaces import MASK, PRESENT
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.links import masks_actions, may_idle
from aoi_env.model.system import System
from evaluation.simulation.probes import Probe, are_equal
from evaluation.simulation.wrapped import NETWORK
from policies.learned import sb3
from policies.policy import needs_the_network
from policies.registry import resolve
from policies.schedules.probabilistic import ProbabilisticPolicy

_ROWS = 7
_STEPS = 40
_USUAL_SOURCES = 5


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
        check = _Check(made, loaded, env, masks_matter=given is None or masks_actions(loaded))
        faults = list(check.faults())
    if faults:
        raise InputError(f"{name} is not fit to be scored: {'; '.join(faults)}")
    return check.remarks


def _own_system(policy: Any) -> System | None:
    found = sb3.trained_on(policy) or getattr(policy, "system", None)
    return found if isinstance(found, System) else None


def _fitting_system(policy: Any) -> System:
    """A small system whose observations have the shapes of the policy's space."""
    space = getattr(policy, "observation_space", None)
    shapes = (_USUAL_SOURCES,) if space is None else sb3.shape_of(space)
    if not isinstance(shapes, dict):
        shapes = {"age": shapes}
    size = shapes["age"][-1]
    budget: Any = {"duty_cycle": 0.5, "max_credit": 4} if "credit" in shapes else {}
    servers = 1 if PRESENT in shapes else shapes.get("server", [1])[0]
    return System.from_moments(np.arange(1, size + 1), 1, loss=0.1, servers=servers, **budget)


class _Check:
    """Probes a policy with the observations of a few short paths, and compares its answers."""

    def __init__(self, policy: Any, system: System, env: str | None, masks_matter: bool) -> None:
        self.remarks: list[str] = []
        self._policy = policy
        self._has_predict = hasattr(policy, "predict")
        space = getattr(policy, "observation_space", None)
        is_dict = isinstance(space, gymnasium.spaces.Dict) or str(env).endswith(NETWORK)
        on_network = self._has_predict and (is_dict or needs_the_network(policy))
        self._checks_masks = on_network and masks_matter
        padded_size = sb3.shape_of(space)[PRESENT][0] if sb3.is_padded(space) else None
        size = padded_size or len(system)
        self._last_action = size if on_network or may_idle(system) else size - 1
        # A batch that is not square shows up a `predict` that reduces along the wrong axis.
        self._rows = _ROWS + 1 if len(system) == _ROWS else _ROWS
        self._batches = _recorded(NetworkEnv(system, max_sources=padded_size), self._rows)
        if not on_network:
            scale = 1 if self._has_predict else age_scale(system)
            self._batches = [batch["age"] * scale for batch in self._batches]
        self._path = [one_row(batch) for batch in self._batches]

    def faults(self) -> Iterator[str]:
        """Each fault in words. `remarks` is complete once they have all been taken."""
        probe = Probe(self._policy)
        first = probe.run(self._path)
        for action in first.answers:
            is_whole = action.size == 1 and action.dtype.kind in "iu"
            if not (is_whole and 0 <= action <= self._last_action):
                given = brief(action.tolist())
                yield f"it gave {given}, not an action from 0 to {self._last_action}"
                return
        second = Probe(self._policy).run(self._path)
        is_steady = are_equal(first.answers, second.answers)
        if not is_steady:
            yield "it gives other actions for the same observations; seed it"
        if first.changes_observations:
            yield "it changes the observation that it is given"
        if second.draws_globally:
            yield "it draws on a global generator; give it one of its own"
        if self._has_predict and is_steady:
            yield from self._state_faults(probe, first.answers)
        if self._checks_masks and self._ignores_masks(first.answers):
            yield "it chooses an action that the mask closes"

    def _state_faults(self, used: Probe, alone: list[np.ndarray]) -> Iterator[str]:
        """The probe has run once, with the answers `alone`, so the policy's caches are full."""
        again = used.run(self._path)
        if again.draws or isinstance(self._policy, ProbabilisticPolicy):  # its streams are arrays
            self.remarks.append("it draws at random, so its batches and state were not compared")
            return
        if again.changes_itself:
            self.remarks.append("predict changes the policy's own attributes")
        if not are_equal(alone, again.answers):
            yield "it keeps state on itself that outlives episode_start; return it from predict"
        yield from self._batch_faults(alone)

    def _batch_faults(self, alone: list[np.ndarray]) -> Iterator[str]:
        try:
            together = Probe(self._policy).run(self._batches, self._rows).answers
        except Exception:  # it works on one observation, so the fault is in the batch
            together = []
        if not together or together[0].shape != (self._rows,):
            self.remarks.append("predict takes no batch, so it is scored on one path, more slowly")
            return
        if not are_equal(np.ravel(alone), [actions[0] for actions in together]):
            yield "its answer for a path in a batch is not its answer for that path alone"
            return
        half = _STEPS // 2
        twice = Probe(self._policy).run(self._batches[:half] * 2, self._rows, restart=half)
        in_row_0 = [actions[0] for actions in twice.answers]
        if not are_equal(in_row_0[:half], in_row_0[half:]):
            yield "its state does not begin anew in the rows that episode_start marks"

    def _ignores_masks(self, alone: list[np.ndarray]) -> bool:
        """Closes each source that it chose, and sees whether it then chooses a closed one."""
        views = copy.deepcopy(self._path)
        for view, action in zip(views, alone, strict=True):
            is_idling = action.item() == self._last_action
            if not is_idling:
                view[MASK][action.item()] = 0
        chosen = Probe(self._policy).run(views).answers
        return not all(view[MASK][a.item()] for view, a in zip(views, chosen, strict=True))


def _recorded(env: Any, rows: int) -> list[Any]:
    """A batch of observations for each step, from paths under random polls."""
    generator = np.random.default_rng(0)
    paths = []
    for row in range(rows):
        env.reset(seed=row)
        actions = generator.integers(len(env.system), size=_STEPS)
        paths.append([env.step(action)[0] for action in actions])
    return [
        {key: np.array([view[key] for view in views]) for key in views[0]}
        for views in zip(*paths, strict=True)
    ]
