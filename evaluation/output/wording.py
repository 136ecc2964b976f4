"""Phrases that several outputs share."""

import math
from collections.abc import Sequence

from aoi_env._support.text import some
from aoi_env.model.system import System
from evaluation.output.terminal import count
from evaluation.simulation.budgets import Breach


def describe(system: System) -> str:
    parts = [count(len(system), "source")]
    parts += [f"{system.servers} servers"] if system.servers > 1 else []
    parts += [f"polling time {system.poll_time:g}"] if system.poll_time else []
    parts += [f"times in {system.unit}"] if system.unit else []
    parts += [f"assumed to be {system.assumed.name!r}"] if system.assumed else []
    return f"{system.name}: {', '.join(parts)}"


def share(fraction: float) -> str:
    return f"{100 * fraction:#.3g}%".replace(".%", "%") if math.isfinite(fraction) else "–"


def list_breaches(system: System, breaches: Sequence[Breach]) -> str:
    """The worst first."""
    worst = sorted(breaches, key=lambda breach: breach.limit / breach.value)
    return some([breach.describe(system) for breach in worst])


def list_ties(ranked: Sequence[tuple[str, float, float]]) -> str:
    """Names the groups whose intervals overlap, given (name, low, high) with the best first."""
    groups: list[list[str]] = []
    reach = -math.inf
    known = [entry for entry in ranked if math.isfinite(entry[1] + entry[2])]
    for place, (name, _, high) in enumerate(known):
        if min(low for _, low, _ in known[place:]) > reach * (1 + 1e-12):
            groups.append([])
        groups[-1].append(name)
        reach = max(reach, high)
    tied = "; ".join(" ≈ ".join(group) for group in groups if len(group) > 1)
    return f"Tied, as their intervals overlap: {tied}." if tied else ""
