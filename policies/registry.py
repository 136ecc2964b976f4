"""The zoo by name. A policy's module loads when the policy is first made."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from aoi_env._support import specs
from aoi_env._support.errors import InputError, brief, located, unknown
from aoi_env._support.limits import MAX_SOURCES
from aoi_env.files.loading import SystemLike, load_system
from aoi_env.model.feature_keys import FEATURE_NAMES

CYCLIC, RANDOM, AGE_AWARE, LEARNED = "cyclic", "probabilistic", "age-aware", "learned"
_REAL_NETWORKS = frozenset(FEATURE_NAMES) - {"replay"}
_WITH_SERVERS = frozenset(["loss", "servers"])


@dataclass(frozen=True)
class Entry:
    maker: str | Callable[..., Any]  # takes the system and the options; or its `module:name`
    kind: str
    summary: str
    alias: str | None = None
    quick_up_to: int = MAX_SOURCES  # the most sources at which `aoi compare` runs it unasked
    # The features that the maker models, or refuses by name. It gets the system without any other.
    # `None` is for a user's own policy. Either gets the assumed system, if there is one.
    accounts_for: frozenset[str] | None = frozenset(["loss"])

    def load(self) -> Callable[..., Any]:
        if callable(self.maker):
            return self.maker
        module, name = self.maker.split(":")
        found = sys.modules.get(f"policies.{module}") or import_module(f"policies.{module}")
        maker: Callable[..., Any] = getattr(found, name)
        return maker


ZOO = {
    "round-robin": Entry(
        "schedules.cyclic:round_robin",
        CYCLIC,
        "each source in turn",
        "rr",
        accounts_for=_WITH_SERVERS,
    ),
    "pattern": Entry(
        "schedules.cyclic:CyclicPolicy",
        CYCLIC,
        "your own, as in pattern:2,0,1",
        quick_up_to=0,
        accounts_for=None,
    ),
    "closed-form": Entry(
        "schedules.closed_form:closed_form", CYCLIC, "the best pattern for two sources"
    ),
    "insertion-search": Entry(
        "schedules.insertion_search:insertion_search",
        CYCLIC,
        "the paper's search; y, max_length",
        "is",
        quick_up_to=400,
    ),
    "spms-2": Entry(
        "schedules.spms:spms_2", CYCLIC, "spms-1's frequencies as a pattern", quick_up_to=10_000
    ),
    "annealed": Entry(
        "schedules.annealing.designer:annealed",
        CYCLIC,
        "near the bound; max_length, effort, seed",
        quick_up_to=10_000,
        accounts_for=_REAL_NETWORKS,
    ),
    "uniform": Entry(
        "schedules.probabilistic:uniform_polling", RANDOM, "any source, equally likely"
    ),
    "probabilistic": Entry(
        "schedules.probabilistic:probabilistic",
        RANDOM,
        "least AoI, or given probabilities",
        "p-gaw",
    ),
    "spms-1": Entry("schedules.spms:spms_1", RANDOM, "least peak AoI"),
    "max-age": Entry(
        "indices.classic:max_age",
        AGE_AWARE,
        "the oldest source",
        "maf",
        quick_up_to=500,
        accounts_for=_WITH_SERVERS,
    ),
    "max-weight": Entry(
        "indices.classic:max_weight",
        AGE_AWARE,
        "the highest weighted age",
        quick_up_to=500,
        accounts_for=_WITH_SERVERS,
    ),
    "whittle": Entry(
        "indices.classic:whittle",
        AGE_AWARE,
        "the highest Whittle index",
        quick_up_to=500,
        accounts_for=_WITH_SERVERS,
    ),
    "variance-index": Entry(
        "indices.variance:variance_index",
        AGE_AWARE,
        "prices variance too; theta, blocking",
        quick_up_to=500,
        accounts_for=_WITH_SERVERS,
    ),
    "edf": Entry(
        "indices.classic:edf",
        AGE_AWARE,
        "the earliest deadline",
        quick_up_to=500,
        accounts_for=_WITH_SERVERS | {"deadline"},
    ),
    "adaptive-index": Entry(
        "indices.adaptive.policy:AdaptiveIndex",
        AGE_AWARE,
        "that index, for real networks",
        quick_up_to=500,
        accounts_for=_REAL_NETWORKS,
    ),
    "look-ahead": Entry(
        "planning.look_ahead:LookAhead",
        AGE_AWARE,
        "the index, played ahead; depth, width",
        quick_up_to=60,
    ),
    "optimal": Entry(
        "planning.optimal.policy:OptimalPolicy",
        AGE_AWARE,
        "the true optimum, for up to 4 sources",
        quick_up_to=3,
    ),
    "ppo": Entry(
        "learned.agent:ppo", LEARNED, "the shipped agent, or yours at path", quick_up_to=500
    ),
    "dqn": Entry(
        "learned.agent:dqn", LEARNED, "the shipped agent, or yours at path", quick_up_to=500
    ),
    "network-ppo": Entry(
        "learned.network.agent:NetworkAgent",
        LEARNED,
        "the agent for real networks; path, check",
        quick_up_to=200,
        accounts_for=_REAL_NETWORKS,
    ),
    "sb3": Entry(
        "learned.sb3_models:sb3",
        LEARNED,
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
    ZOO[name] = Entry(maker, "yours", summary, quick_up_to=0, accounts_for=None)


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
    loaded, entry = load_system(system), _entry_for(name, options)
    modelled = loaded.told if entry.accounts_for is None else loaded.told.only(*entry.accounts_for)
    with located(name):
        made = specs.call_with_options(entry.load(), modelled, options=options)
    from policies.protocol.policy import Policy

    if isinstance(made, Policy):
        made.name = specs.format_spec(name, options)
        if entry.accounts_for is not None:
            vars(made).update(accounts_for=entry.accounts_for, _is_designed=True)
        if not callable(entry.maker):
            vars(made).update(system=loaded)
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
    return name, {k: v if k == "path" else specs.parse_value(v) for k, v in options.items()}


def _spellings() -> Mapping[str, str]:
    aliases = {entry.alias: name for name, entry in ZOO.items() if entry.alias}
    return {name.lower(): name for name in ZOO} | aliases
