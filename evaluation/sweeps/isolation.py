"""A cell's result must not depend on where it runs, or on what else runs there."""

import functools
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
import threadpoolctl

from aoi_env._util import progress
from aoi_env._util.user_code import global_generators_restored

_ONE_AT_A_TIME = threading.Lock()  # a Dask worker has threads, and what is set here is process-wide


@contextmanager
def isolated() -> Iterator[None]:
    """Run one task at a time, on one thread, with no progress bars and nothing on stdout."""
    with (
        _ONE_AT_A_TIME,
        _thread_pools().limit(limits=1),
        progress.shown_by(None),
        redirect_stdout(sys.stderr),
    ):
        yield


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds the global generators for a user's policy. No other thread in its process uses them."""
    with global_generators_restored():
        random.seed(seed)
        np.random.seed(np.random.SeedSequence(seed).generate_state(4))  # noqa: NPY002
        yield


@functools.cache
def _thread_pools() -> Any:
    """The numerical libraries' pools. Long sums round differently on other numbers of threads."""
    return threadpoolctl.ThreadpoolController()
