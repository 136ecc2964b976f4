"""Phrases, and the table of sources, that several outputs share."""

import math
from collections.abc import Callable, Sequence

from aoi_env._support.text import some
from aoi_env.model.system import System
from evaluation.output.terminal import count, table
from evaluation.simulation.budgets import Breach
from evaluation.simulation.results import UNKNOWN, Estimate, Result, SourceResult, best_known


def describe(system: System) -> str:
    parts = [count(len(system), "source")]
    parts += [f"{system.servers} servers"] if system.servers > 1 else []
    parts += [f"polling time {system.poll_time:g}"] if system.poll_time else []
    parts += [f"times in {system.unit}"] if system.unit else []
    parts += [f"assumed to be {system.assumed.name!r}"] if system.assumed else []
    return f"{system.name}: {', '.join(parts)}"


def share(fraction: float) -> str:
    return f"{100 * fraction:#.3g}%".replace(".%", "%") if math.isfinite(fraction) else "–"


def source_table(
    system: System, result: Result, header: list[str], figures: Callable[[SourceResult], list[str]]
) -> str:
    """Each source's `figures`, and then what its budgets are about."""
    budgeted = ["duty", "late"] if "deadline" in system.features else ["duty"]
    rows, marked = [], set(result.over_budget)
    for n, source in enumerate(result.sources):
        shares = (best_known(system, getattr(source, key) or UNKNOWN).mean for key in budgeted)
        name = source.name + (" !" if n in marked else "")
        rows.append([str(n), name, *figures(source), *map(share, shares)])
    return table(["#", "source", *header, *budgeted], rows, label=1)


def list_breaches(system: System, breaches: Sequence[Breach]) -> str:
    """The worst first."""
    worst = sorted(breaches, key=lambda breach: breach.limit / breach.value)
    return some([breach.describe(system) for breach in worst])


def list_ties(ranked: Sequence[tuple[str, Estimate]]) -> str:
    """Names the groups whose intervals overlap, given (name, estimate) with the best first."""
    groups: list[list[str]] = []
    reach = -math.inf
    known = [(name, e.low, e.high) for name, e in ranked if math.isfinite(e.low + e.high)]
    for place, (name, _, high) in enumerate(known):
        if min(low for _, low, _ in known[place:]) > reach * (1 + 1e-12):
            groups.append([])
        groups[-1].append(name)
        reach = max(reach, high)
    tied = "; ".join(" ≈ ".join(group) for group in groups if len(group) > 1)
    return f"Tied, as their intervals overlap: {tied}." if tied else ""
