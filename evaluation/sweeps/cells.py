"""The work of a sweep, as functions that any worker can run."""

import functools
import random
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from aoi_env import progress
from aoi_env.errors import InputError, NotApplicableError
from aoi_env.system import System
from evaluation.measuring import measure
from evaluation.provenance import versions
from evaluation.sweeps.inputs import PolicyInput
from policies import user_files
from policies.base import Policy
from policies.cyclic import CyclicPolicy
from policies.index import IndexPolicy
from policies.resolving import Resolved

OK, FAILED, NOT_APPLICABLE, PENDING = "ok", "failed", "not-applicable", "pending"

_ONE_AT_A_TIME = threading.Lock()  # a Dask worker has threads, and `_isolated` is process-wide


class Outcome(NamedTuple):
    status: str
    error: str | None = None
    result: Any = None  # of a cell, its figures; of a design, the policy, if it can travel
    versions: dict[str, str] | None = None
    seconds: float = 0.0


def design(system: System, policy: PolicyInput) -> Outcome:
    """Make the policy once for all seeds. One that holds a user's code is made anew in each."""

    def work() -> Policy | None:
        with policy.made_for(system) as made:
            is_ours = type(made).__module__.startswith("policies.")
            return made if is_ours and not isinstance(made, IndexPolicy) else None

    return _attempt(work, policy.label, 0)


def simulate(
    system: System, policy: PolicyInput, designed: Policy | None, steps: int | None, seed: int
) -> Outcome:
    def work() -> dict[str, Any]:
        with nullcontext(designed) if designed else policy.made_for(system) as made:
            result = measure(system, Resolved(policy.label, made), steps, seed).to_dict()
            return result | {"length": made.length if isinstance(made, CyclicPolicy) else None}

    return _attempt(work, policy.label, seed)


def _attempt(work: Callable[[], Any], label: str, seed: int) -> Outcome:
    with _ONE_AT_A_TIME, _isolated(seed):
        started, error, result = time.perf_counter(), None, None
        try:
            with user_files.blamed(label):
                status, result = OK, work()
        except InputError as fault:
            status = NOT_APPLICABLE if isinstance(fault, NotApplicableError) else FAILED
            error = str(fault)
        return Outcome(status, error, result, versions(), time.perf_counter() - started)


@contextmanager
def _isolated(seed: int) -> Iterator[None]:
    """A cell's result must not depend on where it runs, or on what ran there before."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(np.random.SeedSequence(seed).generate_state(4))  # noqa: NPY002
    try:
        with _libraries().limit(limits=1), progress.shown_by(None), redirect_stdout(sys.stderr):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@functools.cache
def _libraries() -> Any:
    """Long sums round differently on different numbers of threads."""
    return threadpoolctl.ThreadpoolController()
