"""What each study of the paper yields, and how its curves are measured."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._support import progress
from aoi_env._support.arrays import Flags
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from evaluation.output.charts import Curve, Panel
from evaluation.simulation.measuring import measure
from evaluation.simulation.results import METRICS
from policies.resolving import resolve

STEPS = 1_000_000
ROUNDING = 1e-9  # exact values closer than this share are equal

# The paper's names for the policies.
NAMES = {
    "round-robin": "RR",
    "probabilistic": "P-GAW*",
    "closed-form": "C-GAW*",
    "insertion-search": "IS-1",
    "insertion-search:y=2": "IS-2",
    "spms-1": "SPMS-1",
    "spms-2": "SPMS-2",
    "whittle": "Whittle",
}

# From each claim's text to what is computed here, and whether that agrees; None if not comparable.
Claims = dict[str, tuple[str, bool | np.bool_ | None]]


class Study(NamedTuple):
    figures: dict[str, list[Panel]]
    claims: dict[str, Claims]  # by the paper's figure


@dataclass(frozen=True)
class Runs:
    """Measures a policy over a list of systems: exactly if it can, and else by simulation."""

    seed: int
    better: bool  # whether to add this project's policies
    _measured: dict[tuple[str, str], dict[str, tuple[float, float]]] = field(default_factory=dict)

    def curve(
        self, policy: str, x: Sequence[float], systems: Sequence[System], metric: str = "aoi"
    ) -> Curve:
        points = []
        with progress.task(policy, len(systems)) as advance:
            for system in systems:
                if (key := (policy, system.digest)) not in self._measured:
                    self._measured[key] = self._measure(policy, system)
                points.append(self._measured[key][metric])
                advance(1)
        y, half = np.array(points).T.tolist()
        return Curve(NAMES.get(policy, policy), policy, x, y, half if any(half) else None)

    def ours(
        self, policies: list[str], x: Sequence[float], systems: list[System], metric: str = "aoi"
    ) -> list[Curve]:
        """At nine of the points, since designing or solving takes a second at each."""
        chosen = np.unique(np.linspace(0, len(x) - 1, min(9, len(x))).round().astype(int))
        at = [x[k] for k in chosen], [systems[k] for k in chosen]
        return [self.curve(policy, *at, metric) for policy in policies if self.better]

    def _measure(self, policy: str, system: System) -> dict[str, tuple[float, float]]:
        resolved = resolve(policy, system)
        exact: Analysis | None = resolved.policy.analyze()
        if exact:
            return {metric: (getattr(exact, metric), 0.0) for metric in METRICS}
        result = measure(system, resolved, STEPS, self.seed)
        estimates = {metric: getattr(result, metric) for metric in METRICS}
        return {metric: (e.mean, e.high - e.mean) for metric, e in estimates.items()}


def never_falls(given: ArrayLike) -> bool:
    values = np.asarray(given, float)
    return bool((np.diff(values) >= -ROUNDING * np.max(np.abs(values))).all())


def spans(x: Sequence[float], chosen: Flags) -> str:
    """The chosen values of x, as in `1 to 4, 9`."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist()
    runs = (f"{x[a]:g} to {x[b - 1]:g}" if b - a > 1 else f"{x[a]:g}" for a, b in edges)
    return ", ".join(runs) or "none"
