"""From any way of giving a policy to something that can be run on a system."""

import functools
import inspect
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from aoi_env._support import checks, specs
from aoi_env._support.blame import blamed
from aoi_env._support.errors import InputError, brief, located
from aoi_env.files import user_files
from aoi_env.model.system import System
from policies import registry


class Resolved(NamedTuple):
    name: str
    policy: Any  # has `predict`, or is a function from the ages to a source
    home: Callable[[], AbstractContextManager[None]] = nullcontext  # to run it in


def resolve(policy: Any, system: System) -> Resolved:
    """Takes a name, `file.py:name`, an object with `predict`, a function of the ages, or a maker.

    A maker is a class, or a function whose first parameter is called `system`.
    """
    if not isinstance(policy, str):
        made = build(policy, system, {})
        return Resolved(name_of(made, policy), made)
    if reference := user_files.parse_reference(policy):
        home = user_files.neighbours_of(reference.path).importable
        with home():
            found = user_files.load(reference)
            with located(policy):
                return Resolved(policy, build(found, system, reference.options), home)
    made = registry.make(policy, system)
    return Resolved(specs.format_spec(*registry.parse(policy)), made)


def policy_list(given: Any) -> list[Any]:
    """One policy may stand where a list of them is expected."""
    is_one = isinstance(given, str) or hasattr(given, "predict") or callable(given)
    is_one = is_one or not isinstance(given, Iterable)
    return [given] if is_one else checks.listed("policies", given)


def build(policy: Any, system: System, options: dict[str, Any]) -> Any:
    system = system.told
    is_ready = hasattr(policy, "predict") and not inspect.isclass(policy)
    parameters = _parameters(policy) if callable(policy) and not is_ready else []
    if inspect.isclass(policy) or parameters[:1] == ["system"]:
        arguments = [system] if parameters[:1] == ["system"] else []
        with blamed("making the policy"):
            policy = specs.call_with_options(policy, *arguments, options=options)
        policy = registry.make(policy, system) if isinstance(policy, str) else policy
    elif is_ready and options:
        raise InputError("an object takes no options; name its class instead")
    elif parameters == ["age", "source"]:
        raise InputError("a formula of an age and a source needs @policies.index_policy above it")
    elif callable(policy) and (options or "system" in parameters):
        extra = {"system": system} if "system" in parameters else {}
        policy = functools.partial(policy, **extra, **options)
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            "policy must be a name, an object with predict, or a function from the ages to a "
            f"source, not {brief(policy)}"
        )
    return policy


def _parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # some built-in functions have no signature
        return []


def name_of(made: Any, given: Any) -> str:
    for name in (getattr(given, "__name__", None), getattr(made, "name", None)):
        if isinstance(name, str):
            return name
    return type(made).__name__
