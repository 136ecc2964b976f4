"""The work of a sweep, as functions that any worker can run."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from aoi_env._support.errors import InputError, NotApplicableError
from aoi_env.model.system import System
from evaluation.provenance import versions
from evaluation.simulation.measuring import measure
from evaluation.sweeps.inputs import PolicyInput
from evaluation.sweeps.isolation import isolated
from policies import user_files
from policies.protocol.index import IndexPolicy
from policies.protocol.policy import Policy
from policies.resolving import Resolved
from policies.schedules.cyclic import CyclicPolicy

OK, FAILED, NOT_APPLICABLE, PENDING = "ok", "failed", "not-applicable", "pending"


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
    with isolated(seed):
        started, error, result = time.perf_counter(), None, None
        try:
            with user_files.blamed(label):
                status, result = OK, work()
        except InputError as fault:
            status = NOT_APPLICABLE if isinstance(fault, NotApplicableError) else FAILED
            error = str(fault)
        return Outcome(status, error, result, versions(), time.perf_counter() - started)
