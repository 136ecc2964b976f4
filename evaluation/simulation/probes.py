"""Whether an object's `predict` may drive many paths at once."""

import io
import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util.user_code import GENERATORS, global_generators_restored, harmless_copy
from aoi_env.envs.spaces import Layout

_STEPS = 16
_STEPS_WITH_STATE = 320  # enough to meet a counter that acts once in 10,000 rows


class BatchTrial(NamedTuple):
    predict: Callable[[Any, Any, Any, Any], tuple[Any, Any]]  # policy, observations, state, starts
    rows: int
    sources: int
    layout: Layout | None  # of `Network-v0`'s observation, if it meets that
    transform: Callable[[Any], Any]  # of the observations, before it gets them

    def run(self, policy: Any, steps: Iterable[np.ndarray]) -> np.ndarray:
        state, answers = None, []
        for step, rows in enumerate(steps):
            shown = self.transform(self._view(rows, self.layout) if self.layout else rows)
            actions, state = self.predict(policy, shown, state, np.full(self.rows, step == 0))
            answers.append(np.array(actions))
        return np.array(answers)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.sources * (self.layout.shown.bit_count() if self.layout else 1)

    @staticmethod
    def _view(rows: np.ndarray, layout: Layout) -> dict[str, Any]:
        values = rows.reshape(len(rows), -1, layout.sources).swapaxes(0, 1).ravel()
        return layout.view_of_many(values, np.ones(len(rows) * (layout.sources + 1), np.int8))


def takes_batches(policy: Any, trial: BatchTrial) -> bool:
    try:
        return trial.run(policy, [np.zeros(trial.shape, np.float32)]).shape == (1, trial.rows)
    except Exception:  # a fault that is not about batches comes up again on the single path
        return False


def mixes_paths(policy: Any, trial: BatchTrial) -> bool | None:
    """Whether its answer for a path depends on the others, as with a counter that all rows share.

    Two copies meet the same paths, one row further on and in other company. If their answers
    differ, and not by chance alone, it is not fit for many paths. `None` if that cannot be tried.
    """
    with global_generators_restored():
        try:
            twin = harmless_copy(policy)
            before = snapshot(twin)
            trial.run(twin, _observations(trial, 2, shifted=False))
            keeps_state, draws = (a != b for a, b in zip(before, snapshot(twin), strict=True))
            if draws and not keeps_state:
                return False
            steps = _STEPS_WITH_STATE if keeps_state else _STEPS
            first, second = (
                trial.run(harmless_copy(policy), _observations(trial, steps, shifted))
                for shifted in (False, True)
            )
        except Exception:  # it cannot be copied, takes no batches, or has a fault
            return None
    return first.shape[1:] == (trial.rows,) and not np.array_equal(first[:, :-1], second[:, 1:])


def _observations(trial: BatchTrial, steps: int, shifted: bool) -> Iterator[np.ndarray]:
    generator = np.random.default_rng(0)
    for _ in range(steps):
        rows = generator.uniform(0, 1.5, trial.shape).astype(np.float32)
        if shifted:
            rows[-1] *= 10
        yield np.roll(rows, 1, axis=0) if shifted else rows


def snapshot(policy: Any) -> tuple[bytes, bytes]:
    """What it keeps on itself, and apart from that the state of every generator in its reach."""
    generators: list[Any] = [random.getstate(), np.random.get_state()]  # noqa: NPY002

    class Splitter(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, GENERATORS):
                generators.append(value)
                return "generator"
            is_code = isinstance(value, type) or hasattr(value, "__code__")
            return "code" if is_code else None

    kept = io.BytesIO()
    with suppress(Exception):  # then what came before the part that cannot be pickled must do
        Splitter(kept).dump(getattr(policy, "__dict__", policy))
    return kept.getvalue(), pickle.dumps(generators)
