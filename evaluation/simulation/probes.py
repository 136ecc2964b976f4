"""Calling a user's policy, and learning how it behaves by probing a copy of it."""

import copy
import inspect
import io
import pickle
import random
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from aoi_env._util.arrays import Flags
from aoi_env._util.user_code import GENERATORS, global_generators_restored, harmless_copy
from aoi_env.envs.simulator import one_row
from aoi_env.envs.spaces import MASK
from policies.learned.sb3 import Inputs, is_model

_STEPS = 16
_STEPS_WITH_STATE = 320  # enough to meet a counter that acts once in 10,000 rows


class Predictor:
    """Calls an object's `predict` with those keywords that it takes, and hands its state back.

    Unless it `takes_batches`, it is given the one row of each batch.
    """

    def __init__(self, policy: Any, takes_batches: bool = True) -> None:
        parameters = inspect.signature(policy.predict).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        usual = ("state", "episode_start", "deterministic")
        self._keywords = [key for key in usual if takes_any or key in parameters]
        self._policy = policy
        self._state = None
        self.takes_masks = "action_masks" in parameters
        self.takes_batches = takes_batches

    def __call__(self, observation: Any, starts: Flags, masks: Flags | None = None) -> Any:
        """The policy's actions. The masks are by default the observation's own."""
        offered = {"state": self._state, "episode_start": starts, "deterministic": True}
        keywords = {key: offered[key] for key in self._keywords}
        if self.takes_masks:
            masks = masks_of(observation) if masks is None else masks
            keywords["action_masks"] = masks if self.takes_batches else masks[0]
        if not self.takes_batches:
            observation = one_row(observation)
        answer = self._policy.predict(observation, **keywords)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            answer = (answer, None)
        actions, self._state = answer
        return actions


def masks_of(observation: Any) -> Flags:
    """Which actions are open. `Polling-v0` closes none."""
    if isinstance(observation, dict):
        return np.array(observation[MASK], bool)
    return np.ones(np.shape(observation), bool)


class Trial(NamedTuple):
    """What a probe saw of a policy."""

    answers: list[np.ndarray]  # one for each step
    changes_observations: bool
    changes_itself: bool  # apart from its generators
    draws: bool  # from a generator of its own, or a global one
    draws_globally: bool


class Probe:
    """A copy of a policy, which can be shown observations without harm to the original."""

    def __init__(self, policy: Any) -> None:
        self._policy = harmless_copy(policy)

    def run(self, steps: Iterable[Any], rows: int = 1, restart: int = 0) -> Trial:
        """Show it each step's observation, which has so many `rows`, from a fresh episode.

        At the step `restart`, row 0 alone begins anew.
        """
        predictor = Predictor(self._policy) if hasattr(self._policy, "predict") else None
        before = _Snapshot.of(self._policy)
        answers = []
        changes_observations = False
        for number, observation in enumerate(steps):
            starts = np.full(rows, number == 0)
            starts[0] |= number == restart
            shown = copy.deepcopy(observation)
            answers.append(np.array(predictor(shown, starts) if predictor else self._policy(shown)))
            changes_observations |= not are_equal(shown, observation)
        after = _Snapshot.of(self._policy)
        draws_globally = after.global_generators != before.global_generators
        return Trial(
            answers,
            changes_observations,
            changes_itself=after.attributes != before.attributes,
            draws=draws_globally or after.own_generators != before.own_generators,
            draws_globally=draws_globally,
        )


def are_equal(one: Any, other: Any) -> bool:
    """Whether two arrays, or lists or dicts of them, hold the same values."""
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(are_equal(one[key], other[key]) for key in one)
    if isinstance(one, list):
        return all(map(are_equal, one, other))
    return np.array_equal(one, other)


class _Snapshot(NamedTuple):
    """All that a call of a policy may change, as pickles."""

    attributes: bytes
    own_generators: bytes
    global_generators: bytes

    @classmethod
    def of(cls, policy: Any) -> "_Snapshot":
        generators = []

        class Splitter(pickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                if isinstance(value, GENERATORS):
                    generators.append(value)
                    return "generator"
                is_code = isinstance(value, type) or hasattr(value, "__code__")
                return "code" if is_code else None

        attributes = io.BytesIO()
        if not is_model(policy):  # a model holds its environments and buffers, and is known
            with suppress(Exception):  # then what came before the unpicklable part must do
                Splitter(attributes).dump(getattr(policy, "__dict__", policy))
        global_generators = (random.getstate(), np.random.get_state())  # noqa: NPY002
        return cls(attributes.getvalue(), pickle.dumps(generators), pickle.dumps(global_generators))


class RandomBatches(NamedTuple):
    """Batches of observations with random values, which are the same each time."""

    space: gymnasium.spaces.Dict | int  # `Network-v0`'s, or else the number of ages
    rows: int
    inputs: Inputs  # from an environment's observations to the policy's

    def take(self, steps: int, shifted: bool = False) -> Iterator[Any]:
        """If `shifted`, each path is one row further on, and the first row is an outlier."""
        generator = np.random.default_rng(0)

        def values(length: int) -> np.ndarray:
            rows = generator.uniform(0, 1.5, (self.rows, length)).astype(np.float32)
            if not shifted:
                return rows
            rows[-1] *= 10
            return np.roll(rows, 1, axis=0)

        for _ in range(steps):
            if isinstance(self.space, int):
                yield self.inputs(values(self.space))
            else:
                view = {key: values(*part.shape or ()) for key, part in self.space.items()}
                view[MASK] = np.ones_like(view[MASK], np.int8)
                yield self.inputs(view)


class Batching(NamedTuple):
    """How an object's `predict` deals with a batch of observations."""

    takes_batches: bool
    keeps_paths_apart: bool  # as a counter that all rows share would not


def batching_of(policy: Any, batches: RandomBatches) -> Batching:
    """Two copies meet the same paths in other rows and other company, and must answer alike."""
    rows = batches.rows
    with global_generators_restored():
        try:
            first = Probe(policy).run(batches.take(2), rows)
            if first.answers[0].shape != (rows,):
                return Batching(takes_batches=False, keeps_paths_apart=False)
            if first.draws and not first.changes_itself:  # its answers would differ by chance
                return Batching(takes_batches=True, keeps_paths_apart=True)
            steps = _STEPS_WITH_STATE if first.changes_itself else _STEPS
            plain = np.array(Probe(policy).run(batches.take(steps), rows).answers)
            shifted = np.array(Probe(policy).run(batches.take(steps, shifted=True), rows).answers)
        except Exception:  # it cannot be copied, takes no batches, or has a fault
            return Batching(_answers_a_batch(policy, batches), keeps_paths_apart=False)
    return Batching(takes_batches=True, keeps_paths_apart=are_equal(plain[:, :-1], shifted[:, 1:]))


def _answers_a_batch(policy: Any, batches: RandomBatches) -> bool:
    """Whether the policy itself, and not a copy, gives an action for each row."""
    try:
        actions = Predictor(policy)(next(batches.take(1)), np.ones(batches.rows, bool))
        return bool(np.shape(actions) == (batches.rows,))
    except Exception:  # a fault that is not about batches comes up again on the single path
        return False
