"""The work of a sweep, as functions that any worker can run."""

import copy
import functools
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

from aoi_env._util.draws import DRAWS_VERSION
from aoi_env._util.errors import InputError, NotApplicableError
from aoi_env.model.system import System
from evaluation.provenance import versions
from evaluation.simulation.evaluate import measure
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.isolation import isolated, seeded
from evaluation.sweeps.learners import train_and_score
from evaluation.sweeps.reads import recorded
from evaluation.sweeps.records import Record
from policies.policy import Policy
from policies.registry import Resolved
from policies.schedules.cyclic import CyclicPolicy

# The statuses of a cell.
OK = "ok"
FAILED = "failed"
NOT_APPLICABLE = "not-applicable"
PENDING = "pending"

_OTHER_VALUES = (
    "the worker found other values in the policy's modules than the sweep did, and ran with those; "
    "pass what you set at run time as options, or use one job"
)


class CellOutcome(NamedTuple):
    """What a task gives back: its result, or the reason why it has none."""

    status: str
    error: str | None = None
    result: Any = None  # a cell's figures, or a designed policy
    versions: dict[str, str] | None = None
    seconds: float = 0.0
    reads: Sequence[Record] = ()  # the data files that a user's code read
    draws_version: int = DRAWS_VERSION  # that of the process which did the work


def _task(work: Callable[..., Any]) -> Callable[..., CellOutcome]:
    """Runs `work` in isolation, and gives its result or its error as an outcome."""

    @functools.wraps(work)
    def attempt(system: System, policy: PolicyInput, *more: Any) -> CellOutcome:
        with isolated():
            started = time.perf_counter()
            status = OK
            error = result = None
            reads: list[Record] = []
            try:
                with recorded(policy, reads) if policy.is_users else nullcontext():
                    result = work(system, policy, *more)
            except InputError as fault:
                status = NOT_APPLICABLE if isinstance(fault, NotApplicableError) else FAILED
                error = str(fault)
            except Exception as fault:
                traceback.print_exc()
                status = FAILED
                error = f"a fault in aoi-env, not in its input: {type(fault).__name__}: {fault}"
            seconds = time.perf_counter() - started
            return CellOutcome(status, error, result, versions(), seconds, reads)

    return attempt


@_task
def design(system: System, policy: PolicyInput) -> Any:
    """Make a policy of the zoo once for all seeds. A user's own is made anew in each cell."""
    with policy.made_for(system) as made:
        del made.system  # it may be large, and each cell gets it anyway
        return made


@_task
def simulate(
    system: System,
    policy: PolicyInput,
    designed: Policy | None,
    steps: int | None,
    seed: int,
    tails: bool,
) -> dict[str, Any]:
    """Run one cell, and return its result as it is stored. `designed` is what `design` gave."""

    def measured(made: Any, env: str | None = None) -> dict[str, Any]:
        resolved = Resolved(policy.label, made)
        result = measure(system, resolved, steps, seed, blame_user=True, tails=tails, env=env)
        length = made.length if isinstance(made, CyclicPolicy) else None
        return result.to_dict() | {"length": length}

    if designed is None:
        warnings = [_OTHER_VALUES] if policy.misses_values() else []
        if policy.budget:
            figures = train_and_score(system, policy, seed, measured)
        else:
            with seeded(seed), policy.made_for(system) as made:
                figures = measured(made)
        return figures | {"warnings": figures["warnings"] + warnings}
    made = copy.copy(designed)
    made.system = system
    return measured(made)
