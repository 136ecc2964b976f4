"""The zoo by name, and from any way of giving a policy to one that runs.

A policy's module loads when the policy is first made.
"""

import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from aoi_env._util import checks, specs
from aoi_env._util.errors import (
    MAX_SOURCES,
    InputError,
    blamed,
    brief,
    located,
    needing_full_install,
    unknown,
)
from aoi_env.features.feature import OF_NETWORKS
from aoi_env.files import user_files
from aoi_env.files.load import SystemLike, load_system
from aoi_env.model.system import System

_REAL_NETWORKS = frozenset(["loss", "servers", *OF_NETWORKS]) - {"cutoff", "replay"}
_WITH_SERVERS = frozenset(["loss", "servers"])
# Where each step looks at every source, a run's time grows with the square of their number. These
# are the sizes at which it takes up to about half a minute: for a few operations on each source,
# and for a table or a logarithm.
_PLAIN_SCAN = 20_000
_COSTLY_SCAN = 1000


@dataclass(frozen=True)
class Entry:
    maker: str | Callable[..., Any]  # takes the system and the options; or its `module:name`
    summary: str
    kind: str
    alias: str | None = None
    quick_up_to: int = MAX_SOURCES  # the most sources at which `aoi compare` runs it unasked
    # The features that the maker models, or refuses by name. It gets the system without any other.
    # `None` is for a user's own policy. Either gets the assumed system, if there is one.
    accounts_for: frozenset[str] | None = frozenset(["loss"])
    gets_every_feature: bool = False  # whether the maker gets the other features all the same
    is_for_networks: bool = False  # if so, `aoi compare` passes it over on the paper's systems

    def load(self) -> Callable[..., Any]:
        if callable(self.maker):
            return self.maker
        module, name = self.maker.split(":")
        with needing_full_install():
            found = sys.modules.get(f"policies.{module}") or import_module(f"policies.{module}")
        maker: Callable[..., Any] = getattr(found, name)
        return maker


_cyclic = partial(Entry, kind="cyclic")
_random = partial(Entry, kind="probabilistic")
_index = partial(Entry, kind="age-aware", quick_up_to=500, accounts_for=_WITH_SERVERS)
_planner = partial(Entry, kind="age-aware")
_learned = partial(Entry, kind="learned", quick_up_to=500)

ZOO = {
    "round-robin": _cyclic(
        "schedules.cyclic:round_robin",
        "each source in turn",
        alias="rr",
        accounts_for=_WITH_SERVERS,
    ),
    "shared-queue": _cyclic(
        "schedules.cyclic:shared_queue",
        "the next free source in turn",
        quick_up_to=_PLAIN_SCAN,
        accounts_for=_WITH_SERVERS,
        gets_every_feature=True,  # any of them may close a source
    ),
    "pattern": _cyclic(
        "schedules.cyclic:CyclicPolicy",
        "your own, as in pattern:2,0,1",
        quick_up_to=0,
        accounts_for=None,
    ),
    "closed-form": _cyclic("schedules.cyclic:closed_form", "the paper's pattern for two sources"),
    "insertion-search": _cyclic(
        "schedules.insertion_search:insertion_search",
        "the paper's search; y, max_length",
        alias="is",
        quick_up_to=400,
    ),
    "spms-2": _cyclic(
        "schedules.probabilistic:spms_2", "spms-1's frequencies as a pattern", quick_up_to=10_000
    ),
    "annealed": _cyclic(
        "schedules.annealed:annealed",
        "near the bound; max_length, effort, seed",
        quick_up_to=10_000,
        accounts_for=_REAL_NETWORKS | {"travel", "cost", "tick", "observed"},
    ),
    "uniform": _random("schedules.probabilistic:uniform_polling", "any source, equally likely"),
    "probabilistic": _random(
        "schedules.probabilistic:probabilistic",
        "the paper's probabilities, or your own",
        alias="p-gaw",
    ),
    "spms-1": _random("schedules.probabilistic:spms_1", "the paper's probabilities for peak AoI"),
    "max-age": _index(
        "indices.index:max_age", "the oldest source", alias="maf", quick_up_to=_PLAIN_SCAN
    ),
    "max-weight": _index("indices.index:max_weight", "the highest weighted age"),
    "whittle": _index(
        "indices.index:whittle", "the highest Whittle index", quick_up_to=_PLAIN_SCAN
    ),
    "variance-index": _index(
        "indices.index:variance_index", "prices variance too; theta, blocking", quick_up_to=5000
    ),
    "edf": _index(
        "indices.index:edf",
        "the earliest deadline",
        quick_up_to=5000,
        accounts_for=_WITH_SERVERS | {"deadline"},
    ),
    "adaptive-index": _index(
        "indices.adaptive:AdaptiveIndex",
        "that index, for real networks",
        quick_up_to=_COSTLY_SCAN,
        is_for_networks=True,
        accounts_for=_REAL_NETWORKS,
    ),
    "live": _index(
        "live.policy:LivePolicy",
        "Scheduler, which learns as it runs",
        quick_up_to=0,
        accounts_for=_REAL_NETWORKS - {"relay"},
    ),
    "relaxed-index": _index(
        "indices.relaxed.policy:RelaxedIndex",
        "for costs, channels, queues, travel",
        quick_up_to=_COSTLY_SCAN,
        is_for_networks=True,
        accounts_for=(_REAL_NETWORKS - {"credit", "duty_cycle"})
        | {"tick", "cost", "channel", "queue", "bernoulli", "observed", "travel"},
    ),
    "look-ahead": _planner(
        "indices.look_ahead:LookAhead", "the index, played ahead; depth, width", quick_up_to=60
    ),
    "optimal": _planner(
        "indices.optimal:OptimalPolicy",
        "the true optimum, for up to 4 sources",
        quick_up_to=3,
        accounts_for=frozenset(["loss", "deadline", "tick"]),
        gets_every_feature=True,
    ),
    "ppo": _learned("learned.agent:ppo", "the shipped agent, or yours at path"),
    "dqn": _learned("learned.agent:dqn", "the shipped agent, or yours at path"),
    "network-ppo": _learned(
        "learned.agent:network_ppo",
        "the agent for real networks; path, check",
        quick_up_to=200,
        is_for_networks=True,
        accounts_for=_REAL_NETWORKS,
    ),
    "sb3": _learned(
        "learned.sb3:sb3",
        "your .zip at path, which runs code",
        quick_up_to=0,
        accounts_for=None,
    ),
}


def names() -> list[str]:
    """The policies that `make` knows.

    Returns:
        Their names, without the aliases.
    """
    return list(ZOO)


def register(name: str, maker: Callable[..., Any], summary: str = "") -> None:
    """Add a policy to the zoo, for this process.

    Args:
        name: Without `:`, `,`, `=` or spaces.
        maker: `maker(system, **options)` returns the policy.
        summary: A line for `aoi list`.

    Raises:
        InputError: If the name is taken, or not allowed.
    """
    if name in _spellings():
        raise InputError(f"the zoo already has a policy {name!r}; choose another name")
    if not name or set(name) & set(":,= "):
        raise InputError(f"a policy's name cannot be empty or hold : , = or spaces: {name!r}")
    ZOO[name] = Entry(maker, summary, "yours", quick_up_to=0, accounts_for=None)


def make(policy: str, system: SystemLike, /, **options: Any) -> Any:
    """Make a policy of the zoo for a system.

    Args:
        policy: A name, or `name:key=value,key=value`.
        system: Anything that `aoi_env.load_system` takes.
        **options: The policy's own. They replace those after the colon.

    Returns:
        The policy.

    Raises:
        NotApplicableError: If it does not cover the system.
        InputError: For an unknown name or option.

    Example:
        >>> policies.make("closed-form", "two-source").pattern.count(0)
        6
    """
    name, written = parse(policy)
    options = written | options
    loaded = load_system(system)
    entry = _entry_for(name, options)
    modelled = loaded.told
    if entry.accounts_for is not None and not entry.gets_every_feature:
        modelled = modelled.only(*entry.accounts_for)
    with located(name):
        made = specs.call_with_options(entry.load(), modelled, options=options)
    from policies.policy import Policy

    if isinstance(made, Policy):
        made.name = specs.format_spec(name, options)
        if entry.accounts_for is not None:
            made.accounts_for = entry.accounts_for
            made._is_designed = True  # `Policy` then refuses another system
        if not callable(entry.maker):
            # Assignment would discard the rule and the scales that the maker has built.
            vars(made)["system"] = loaded
    return made


def _entry_for(name: str, options: Mapping[str, Any]) -> Entry:
    """On a real network `aoi train --algo ppo` makes a network-ppo, which `ppo:path=` opens too."""
    if name == "ppo" and options.get("path"):
        from policies.learned import storage

        return ZOO[storage.NETWORK if storage.holds_network_agent(options["path"]) else name]
    return ZOO[name]


def parse(policy: str) -> tuple[str, dict[str, Any]]:
    """The registry name and the options that a text stands for."""
    if not isinstance(policy, str):
        raise InputError(f"policy must be a name, such as 'whittle', not {brief(policy)}")
    written, _, text = policy.partition(":")
    name = written if written in ZOO else _spellings().get(written.strip().lower())
    if name is None:
        if os.path.isfile(f"{written}.py"):  # noqa: PTH113
            raise InputError(f"unknown policy {written!r}; for your file, write {written}.py:NAME")
        if os.path.isfile(f"{written}/agent.json"):  # noqa: PTH113
            raise InputError(f"{written} is an agent's folder; write ppo:path={written}, or dqn:…")
        raise unknown("policy", written, ZOO)
    if not text:
        return name, {}
    parameters = list(inspect.signature(ZOO[name].load()).parameters)[1:]
    with located(name):
        options = specs.parse_options(text, bare_key=parameters[0] if parameters else None)
    return name, specs.parse_values(options, "path")


def _spellings() -> Mapping[str, str]:
    aliases = {entry.alias: name for name, entry in ZOO.items() if entry.alias}
    return {name.lower(): name for name in ZOO} | aliases


# From any way of giving a policy to something that can be run on a system.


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
    made = make(policy, system)
    return Resolved(specs.format_spec(*parse(policy)), made)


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
        policy = make(policy, system) if isinstance(policy, str) else policy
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
