"""Whether an object's `predict` may drive many paths at once."""

import copy
import io
import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

Predict = Callable[[Any, Any, Any, Any], tuple[Any, Any]]  # policy, observations, state, starts

_TRIAL_STEPS = 24
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def takes_batches(policy: Any, predict: Predict, shape: tuple[int, int]) -> bool:
    try:
        actions, _ = predict(policy, np.zeros(shape, np.float32), None, np.ones(shape[0], bool))
        return bool(np.shape(actions) == shape[:1])
    except Exception:  # a fault that is not about batches comes up again on the single path
        return False


def mixes_paths(policy: Any, predict: Predict, shape: tuple[int, int]) -> bool:
    """Whether its answer for a path depends on the others, as with a counter that all rows share.

    Two copies meet the same paths, in other rows and in other company. If their answers differ,
    and not by chance alone, it is not fit for many paths.
    """
    rows, kept = shape[0], shape[0] // 2
    seen = np.random.default_rng(0).uniform(0, 1.5, (2, _TRIAL_STEPS, *shape)).astype(np.float32)
    seen[1, :, 1 : kept + 1] = seen[0, :, :kept]
    twins, answers = [_copy_of(policy), _copy_of(policy)], []
    with _global_generators_restored():
        before = _snapshot(twins[0])
        try:
            for twin, steps in zip(twins, seen, strict=True):
                state = None
                for step, observations in enumerate(steps):
                    actions, state = predict(twin, observations, state, np.full(rows, step == 0))
                    answers.append(np.array(actions).reshape(rows))
        except Exception:  # it takes no batches, or has a fault that the run will show
            return False
        after = _snapshot(twins[0])
    first, second = np.reshape(answers, (2, _TRIAL_STEPS, rows))
    is_only_random = before[0] == after[0] and before[1] != after[1]
    return not (is_only_random or np.array_equal(first[:, :kept], second[:, 1 : kept + 1]))


def _copy_of(policy: Any) -> Any:
    try:
        return copy.deepcopy(policy)
    except Exception:  # it may hold a file or a lock
        return policy


def _snapshot(policy: Any) -> tuple[bytes, bytes]:
    """What it keeps on itself, and apart from that the state of every generator in its reach."""
    generators: list[Any] = [random.getstate(), np.random.get_state()]  # noqa: NPY002

    class Splitter(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, _GENERATORS):
                generators.append(value)
                return "generator"
            is_code = isinstance(value, type) or hasattr(value, "__code__")
            return "code" if is_code else None

    kept = io.BytesIO()
    with suppress(Exception):  # then what came before the part that cannot be pickled must do
        Splitter(kept).dump(getattr(policy, "__dict__", policy))
    return kept.getvalue(), pickle.dumps(generators)


@contextmanager
def _global_generators_restored() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
