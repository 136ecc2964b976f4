"""A sweep file, checked whole and with its grids laid out."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from aoi_env._util import checks, specs
from aoi_env._util.errors import MAX_STEPS, InputError, brief, located, pointing_at
from aoi_env.files import disk, documents, schema
from evaluation.output.tables import count
from evaluation.simulation.evaluate import check_run
from evaluation.sweeps.digests import digest_of
from evaluation.sweeps.inputs import PolicyInput, SystemInput, parts_of
from evaluation.sweeps.learners import DEFAULT_BUDGET, learner_input
from policies import registry

SYSTEM = "{system}"
SEED = "{seed}"
FORMAT = 3  # each format has only added keys, so an earlier sweep file needs no upgrade
SUITES = "suite-v1", "suite-v2", "suite-v3"
MAX_CELLS = 1_000_000

PlanLike = str | os.PathLike[str] | Mapping[str, Any]


def cell_key(system: str, seed: int) -> str:
    """The key of a cell among a policy's variants."""
    return f"{system} {seed}"


def policy_input(
    given: Any, folder: Path, systems: Sequence[SystemInput], seeds: Sequence[int]
) -> PolicyInput:
    """A policy of the plan, with a variant for each cell if its options hold `SYSTEM` or `SEED`.

    A cell's seed is the training seed too. A cell whose file is missing has no variant.
    """
    if not isinstance(given, str):
        return PolicyInput.of(given, folder)
    family, options = parts_of(given)
    texts = {key: value for key, value in options.items() if isinstance(value, str)}
    templates = {key: text for key, text in texts.items() if SYSTEM in text or SEED in text}
    if not templates:
        return PolicyInput.of(given, folder)
    label = specs.format_spec(family, options)
    variants = {}
    known = {}  # by their files, which several cells may share
    for system, seed in itertools.product(systems, seeds):
        filled = {
            key: text.replace(SYSTEM, system.label).replace(SEED, str(seed))
            for key, text in templates.items()
        }
        if all((folder / name).exists() for name in filled.values()):
            if (files := tuple(filled.values())) not in known:
                made = PolicyInput.named(given, options | filled, folder)
                known[files] = replace(made, label=label, digest=digest_of([label, made.digest]))
            variants[cell_key(system.label, seed)] = known[files]
    if not variants:
        raise InputError(
            f"{label} names no file for any system and seed, such as {brief(min(filled.values()))}"
        )
    is_specialist = any(SYSTEM in value for value in templates.values())
    home = next(iter(variants.values())).home
    whole = PolicyInput(label, family, options, digest_of([label]), variants=variants, home=home)
    return replace(whole, is_specialist=is_specialist)


class _Keys(schema.Keys):
    """The keys of a sweep file."""

    format: schema.Whole = FORMAT
    name: str | None = None
    systems: list[Any]
    policies: list[Any]
    learners: list[Any] = []  # noqa: RUF012
    budget: schema.Whole | None = None
    formulas: list[str] = []  # noqa: RUF012
    seeds: list[schema.Whole] = [0]  # noqa: RUF012
    steps: schema.Whole | None = None
    tails: bool = False
    score_against: str | None = None


@dataclass(frozen=True)
class Plan:
    """A checked sweep, with its systems loaded and its policies' files read."""

    name: str
    systems: list[SystemInput]
    policies: list[PolicyInput]
    seeds: list[int]
    steps: int | None
    tails: bool = False
    score_against: str | None = None  # the label of a policy
    formulas: tuple[PolicyInput, ...] = ()  # the best of these is the learners' yardstick
    is_partial: bool = False  # whether it lacks some of a suite's systems, or has others


class Changes(NamedTuple):
    """What a caller adds to a sweep file, or puts in place of its keys."""

    policies: Sequence[Any] = ()
    steps: int | None = None
    learners: Sequence[Any] = ()
    budget: int | None = None
    systems: Sequence[Any] | None = None
    seeds: Sequence[int] | None = None


def read_plan(given: PlanLike, changes: Changes = Changes()) -> Plan:  # noqa: B008
    """Read and check a sweep. Paths in a file count from its folder, and others from here."""
    if isinstance(given, Mapping):
        plan, budget = _plan(given, "sweep", Path(), changes)
        return _changed(plan, budget, changes)
    path = Path(__file__).with_name(f"{given}.toml") if given in SUITES else Path(given)
    if path.suffix.lower() not in documents.SUFFIXES:
        raise InputError(
            f"a sweep is a .toml or .json file, or {', '.join(SUITES)}; not {brief(str(given))}"
        )
    content = disk.read_bytes(path)
    with located(str(path)), documents.parsed(content, path) as data:
        plan, budget = _plan(data, path.stem, path.parent, changes)
    return _changed(plan, budget, changes)


def _changed(plan: Plan, budget: int | None, changes: Changes) -> Plan:
    """The plan with the caller's systems, policies and learners, which are not the file's."""
    if changes.systems is not None:
        systems = [SystemInput.of(system, Path()) for system in _expand([*changes.systems])]
        _check_labels("systems", [system.label for system in systems])
        if {system.digest for system in systems} != {system.digest for system in plan.systems}:
            name = f"{plan.name}, with its systems changed"
            plan = replace(plan, name=name, systems=systems, is_partial=True)
    added = [policy_input(p, Path(), plan.systems, plan.seeds) for p in changes.policies]
    added += [learner_input(given, Path(), budget or DEFAULT_BUDGET) for given in changes.learners]
    learns = any(policy.budget for policy in plan.policies + added)
    if budget is not None and not learns:
        raise InputError("budget is for a learner, and there is none; add one, or leave it out")
    formulas = plan.formulas if learns else ()
    policies = plan.policies + [policy for policy in formulas if policy not in plan.policies]
    policies += [policy for policy in added if policy not in policies]
    _check_labels("policies", [policy.label for policy in policies])
    _check_size(len(plan.systems), len(policies), len(plan.seeds))
    return replace(plan, policies=policies, formulas=formulas)


def _check_size(systems: int, policies: int, seeds: int) -> None:
    checks.whole("the number of cells", systems * policies * seeds, 0, MAX_CELLS)


def _check_labels(key: str, listed: list[Any]) -> None:
    if not listed:
        raise InputError(f"{key} is empty; list at least one", key)
    repeated, uses = Counter(listed).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{key} has {brief(repeated)} twice; keep one, or rename one", key)


def _plan(data: Any, name: str, folder: Path, changes: Changes) -> tuple[Plan, int | None]:
    """The plan that a file's keys describe, and the learners' budget if one is set."""
    keys = _checked_keys(data, name, changes)
    added = len(changes.policies) + len(changes.learners)
    with pointing_at("systems"):
        systems = _expand(keys.systems)
    with pointing_at("policies"):
        policies = _expand(keys.policies)
    _check_size(len(systems), len(policies) + added, len(keys.seeds))
    with pointing_at("systems"):
        loaded = [SystemInput.of(system, folder) for system in systems]
    _check_labels("systems", [system.label for system in loaded])
    _check_labels("seeds", keys.seeds)
    with pointing_at("policies"):
        made = [policy_input(policy, folder, loaded, keys.seeds) for policy in policies]
    with pointing_at("learners"):
        for learner in _expand(keys.learners):
            made.append(learner_input(learner, folder, keys.budget or DEFAULT_BUDGET))
    labels = [policy.label for policy in made]
    if made or not added:
        _check_labels("policies", labels)
    against = keys.score_against
    if against is not None and against not in labels:
        with pointing_at("score_against"):
            against = specs.format_spec(*registry.parse(against))  # an alias will do
            if against not in labels:
                raise InputError(f"score_against must be one of the policies, not {brief(against)}")
    with pointing_at("formulas"):
        if keys.formulas and against is None:
            raise InputError("formulas needs score_against, the policy at which a share is 0")
        formulas = tuple(PolicyInput.of(formula, folder) for formula in keys.formulas)
    name = keys.name or name
    plan = Plan(name, loaded, made, keys.seeds, keys.steps, keys.tails, against, formulas)
    return plan, keys.budget


def _checked_keys(data: Any, name: str, changes: Changes) -> _Keys:
    """A file's keys, with the caller's steps, seeds and budget in place of its own.

    Other steps or seeds change the name, so that the sweep cannot pass for the file's own.
    """
    checks.file_format(data, FORMAT)
    if isinstance(data, Mapping):
        data = dict(data)
        for key in ("systems", "policies", "seeds"):
            if isinstance(data.get(key), range | Iterator):
                data[key] = checks.listed(key, data[key], MAX_CELLS)
    keys = schema.validate(_Keys, data)
    keys.name = keys.name or name
    if changes.steps not in (None, keys.steps):
        keys.steps = changes.steps
        keys.name += f" at {keys.steps:,} steps"
    if changes.seeds is not None and list(changes.seeds) != keys.seeds:
        keys.seeds = list(changes.seeds)
        keys.name += f" with {count(len(keys.seeds), 'seed')}"
    for seed in keys.seeds:
        check_run(keys.steps, seed)
    if changes.budget is not None:
        keys.budget = changes.budget
    if keys.budget is not None:
        keys.budget = checks.whole("budget", keys.budget, 1, MAX_STEPS)
    return keys


def _expand(entries: list[Any]) -> list[Any]:
    """`{name = "mcs-b", n = [10, 20]}` stands for `mcs-b:n=10` and `mcs-b:n=20`."""
    expanded: list[Any] = []
    for entry in entries:
        if not isinstance(entry, Mapping) or "sources" in entry:
            expanded.append(entry)
            continue
        if not isinstance(entry.get("name"), str):
            raise InputError(
                f'a grid needs a name, as in {{name = "is", y = [1, 2]}}: {brief(entry)}'
            )
        axes = {key: _values_of(key, value) for key, value in entry.items() if key != "name"}
        size = math.prod(map(len, axes.values()))
        checks.whole(f"the size of the grid of {entry['name']}", size, 1, MAX_CELLS - len(expanded))
        for values in itertools.product(*axes.values()):
            spelled = specs.format_spec("", dict(zip(axes, values, strict=True)))
            if "=" in entry["name"]:  # it has options already, which these follow
                spelled = spelled.replace(":", ",", 1)
            expanded.append(entry["name"] + spelled)
    return expanded


def _values_of(key: str, axis: Any) -> list[Any]:
    return checks.listed(key, axis, MAX_CELLS) if isinstance(axis, list | tuple | range) else [axis]
