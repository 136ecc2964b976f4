"""Phrases, and the table of sources, that several outputs share."""

import math
from collections.abc import Callable, Sequence

from aoi_env._util.text import some
from aoi_env.model.system import System
from evaluation.output.tables import count, table
from evaluation.simulation.diagnose import Breach, judged
from evaluation.simulation.result import Estimate, Result, SourceResult

STARVES = "†"


def describe(system: System) -> str:
    """A system's name and size, for the title of a table."""
    parts = [count(len(system), "source")]
    if system.servers > 1:
        parts.append(f"{system.servers} servers")
    if system.poll_time:
        parts.append(f"polling time {system.poll_time:g}")
    if system.unit:
        parts.append(f"times in {system.unit}")
    if system.assumed:
        parts.append(f"assumed to be {system.assumed.name!r}")
    return f"{system.name}: {', '.join(parts)}"


def share(fraction: float) -> str:
    return f"{100 * fraction:#.3g}%".replace(".%", "%") if math.isfinite(fraction) else "–"


def source_table(
    system: System, result: Result, header: list[str], figures: Callable[[SourceResult], list[str]]
) -> str:
    """Each source's `figures`, and then what its budgets are about."""
    budgeted = ["duty", "late"] if "deadline" in system.features else ["duty"]
    marked = set(result.over_budget)
    rows = []
    for n, source in enumerate(result.sources):
        shares = (judged(system, source, key).mean for key in budgeted)
        name = source.name + (" !" if n in marked else "")
        rows.append([str(n), name, *figures(source), *map(share, shares)])
    return table(["#", "source", *header, *budgeted], rows, label=1)


def marks(is_over_budget: bool, starves: bool, value: float) -> str:
    """The signs for a broken budget and for starvation. An infinite value needs none for that."""
    text = "!" if is_over_budget else ""
    return text + STARVES if starves and value != math.inf else text


def list_breaches(system: System, breaches: Sequence[Breach]) -> str:
    """The broken budgets in one phrase, the worst first."""
    worst = sorted(breaches, key=lambda breach: breach.limit / breach.value)
    return some([breach.describe(system) for breach in worst])


def list_ties(ranked: Sequence[tuple[str, Estimate]]) -> str:
    """Names the largest groups in which every two intervals overlap, given the best first."""
    known = [(name, e.low, e.high) for name, e in ranked if math.isfinite(e.low + e.high)]
    groups = set()  # each holds the places of the intervals that contain one upper end
    for _, _, end in known:
        around = [k for k, (_, low, high) in enumerate(known) if low * (1 - 1e-12) <= end <= high]
        groups.add(tuple(around))
    largest = [
        group
        for group in sorted(groups)
        if len(group) > 1 and not any(set(group) < set(other) for other in groups)
    ]
    tied = "; ".join(" ≈ ".join(known[k][0] for k in group) for group in largest)
    return f"Tied, as their intervals overlap: {tied}." if tied else ""
