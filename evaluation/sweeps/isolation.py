"""A cell's result must not depend on where it runs, or on what else runs there."""

import functools
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
import threadpoolctl

from aoi_env._support import progress

_ONE_AT_A_TIME = threading.Lock()  # a Dask worker has threads, and what is set here is process-wide
_thread = threading.local()
_SHARED_DRAWS = {
    name: getattr(random, name) for name in random.__all__ if hasattr(random.Random, name)
}


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    with (
        _ONE_AT_A_TIME,
        _python_seeded(seed),
        _numpy_seeded(seed),
        _libraries().limit(limits=1),
        progress.shown_by(None),
        redirect_stdout(sys.stderr),
    ):
        yield


@contextmanager
def _python_seeded(seed: int) -> Iterator[None]:
    """This thread gets a generator of its own, since Dask's threads draw from the global one."""
    state = random.getstate()
    random.seed(seed)  # for code that took its functions from the module earlier
    _thread.generator = random.Random(seed)
    vars(random).update({name: _own_draw(name) for name in _SHARED_DRAWS})
    try:
        yield
    finally:
        vars(random).update(_SHARED_DRAWS)
        del _thread.generator
        random.setstate(state)


def _own_draw(name: str) -> Callable[..., Any]:
    def draw(*arguments: Any, **options: Any) -> Any:
        own = getattr(_thread, "generator", None)
        return (getattr(own, name) if own else _SHARED_DRAWS[name])(*arguments, **options)

    return draw


@contextmanager
def _numpy_seeded(seed: int) -> Iterator[None]:
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(np.random.SeedSequence(seed).generate_state(4))  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


@functools.cache
def _libraries() -> Any:
    """Long sums round differently on different numbers of threads."""
    return threadpoolctl.ThreadpoolController()
