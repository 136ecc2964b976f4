"""A sweep file, checked whole and with its grids laid out."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from aoi_env._support import checks, specs
from aoi_env._support.errors import InputError, brief, located, pointing_at
from aoi_env.files import disk, documents, schema
from evaluation.simulation.measuring import check_run
from evaluation.sweeps.inputs import PolicyInput, SystemInput
from evaluation.sweeps.specialists import policy_input
from policies import registry

FORMAT = 2  # format 1 has no `score_against`
SUITES = "suite-v1", "suite-v2", "suite-v3"
MAX_CELLS = 1_000_000

PlanLike = str | os.PathLike[str] | Mapping[str, Any]


class _Keys(schema.Keys):
    format: schema.Whole = FORMAT
    name: str | None = None
    systems: list[Any]
    policies: list[Any]
    seeds: list[schema.Whole] = [0]  # noqa: RUF012
    steps: schema.Whole | None = None
    tails: bool = False
    score_against: str | None = None


@dataclass(frozen=True)
class Plan:
    name: str
    systems: list[SystemInput]
    policies: list[PolicyInput]
    seeds: list[int]
    steps: int | None
    tails: bool = False
    score_against: str | None = None  # the label of a policy


def read_plan(given: PlanLike, more_policies: Iterable[Any] = (), steps: int | None = None) -> Plan:
    """Paths in a file count from its folder; others, from the current one."""
    more = list(more_policies)
    if isinstance(given, Mapping):
        return _with_policies(_plan(given, "sweep", Path(), len(more), steps), more)
    path = Path(__file__).with_name(f"{given}.toml") if given in SUITES else Path(given)
    if path.suffix.lower() not in documents.SUFFIXES:
        raise InputError(
            f"a sweep is a .toml or .json file, or {', '.join(SUITES)}; not {brief(str(given))}"
        )
    content = disk.read_bytes(path)
    with located(str(path)), documents.parsed(content, path) as data:
        plan = _plan(data, path.stem, path.parent, len(more), steps)
    return _with_policies(plan, more)


def _with_policies(plan: Plan, more: list[Any]) -> Plan:
    added = [policy_input(policy, Path(), plan.systems, plan.seeds) for policy in more]
    policies = plan.policies + [policy for policy in added if policy not in plan.policies]
    _check_labels("policies", [policy.label for policy in policies])
    return replace(plan, policies=policies)


def _check_labels(key: str, listed: list[Any]) -> None:
    if not listed:
        raise InputError(f"{key} is empty; list at least one", key)
    repeated, uses = Counter(listed).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{key} has {brief(repeated)} twice; keep one, or rename one", key)


def _plan(data: Any, name: str, folder: Path, more: int, steps: int | None) -> Plan:
    checks.file_format(data, FORMAT)
    if isinstance(data, Mapping):
        axes = "systems", "policies", "seeds"
        lists = [key for key in axes if isinstance(data.get(key), range | Iterator)]
        data = {**data, **{key: checks.listed(key, data[key], MAX_CELLS) for key in lists}}
    keys = schema.validate(_Keys, data)
    name = keys.name or name
    if steps not in (None, keys.steps):
        name += f" at {steps:,} steps"  # so that it cannot pass for the sweep that the file names
    steps = keys.steps if steps is None else steps
    for seed in keys.seeds:
        check_run(steps, seed)
    with pointing_at("systems"):
        systems = _expand(keys.systems)
    with pointing_at("policies"):
        policies = _expand(keys.policies)
    cells = len(systems) * (len(policies) + more) * len(keys.seeds)
    checks.whole("the number of cells", cells, 0, MAX_CELLS)
    with pointing_at("systems"):
        loaded = [SystemInput.of(system, folder) for system in systems]
    _check_labels("systems", [system.label for system in loaded])
    _check_labels("seeds", keys.seeds)
    with pointing_at("policies"):
        made = [policy_input(policy, folder, loaded, keys.seeds) for policy in policies]
    if made or not more:
        _check_labels("policies", [policy.label for policy in made])
    against = keys.score_against
    if against is not None and against not in (labels := [policy.label for policy in made]):
        with pointing_at("score_against"):
            if (against := specs.format_spec(*registry.parse(against))) not in labels:
                raise InputError(f"score_against must be one of the policies, not {brief(against)}")
    return Plan(name, loaded, made, keys.seeds, steps, keys.tails, against)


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
        axes = {
            key: checks.listed(key, value, MAX_CELLS)
            if isinstance(value, list | tuple | range)
            else [value]
            for key, value in entry.items()
            if key != "name"
        }
        size = math.prod(map(len, axes.values()))
        checks.whole(f"the size of the grid of {entry['name']}", size, 1, MAX_CELLS - len(expanded))
        for values in itertools.product(*axes.values()):
            spelled = specs.format_spec("", dict(zip(axes, values, strict=True)))
            joined = spelled.replace(":", ",", 1) if "=" in entry["name"] else spelled
            expanded.append(entry["name"] + joined)
    return expanded
