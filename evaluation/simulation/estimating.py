"""From a run's batches to its estimates."""

import math

import numpy as np

from aoi_env._support.arrays import Flags, Floats
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from evaluation.simulation.results import METRICS, Estimate, SourceResult
from evaluation.simulation.statistics import Ratios, with_start_effect
from policies.protocol.tallied_paths import Batch

_SUMS = {
    "aoi": ("area", "time"),
    "peak_aoi": ("peaks", "deliveries"),
    "sampling_rate": ("polls", "time"),
}


def estimates(
    system: System,
    batches: Batch,
    other_starts: list[Batch],
    starved: Flags,
    exact: Analysis | None,
) -> tuple[tuple[Estimate, Estimate, Estimate], list[SourceResult]]:
    """The totals, and each source's. Shorter runs from `other_starts` may widen the intervals."""
    totals, columns = [], []
    for metric in METRICS:
        ratios, *others = (
            Ratios.of(*(run[key] for key in _SUMS[metric])) for run in (batches, *other_starts)
        )
        weights = np.ones(len(system))
        if metric != "sampling_rate":
            weights = system.weights
            ratios.values[batches["deliveries"].sum(axis=0) == 0] = np.nan
            ratios.values[starved] = np.inf
        total, *other_totals = (each.combined(weights) for each in (ratios, *others))
        if np.isinf(ratios.values[weights > 0]).any():  # infinite, whatever else is unknown
            total.values[:] = np.inf
        totals += _listed(
            total, other_totals, np.array([getattr(exact, metric)]) if exact else None
        )
        columns.append(
            _listed(ratios, others, getattr(exact, f"source_{metric}") if exact else None)
        )
    sources = [SourceResult(*row) for row in zip(system.names, *columns, strict=True)]
    return (totals[0], totals[1], totals[2]), sources


def _listed(ratios: Ratios, others: list[Ratios], exact: Floats | None) -> list[Estimate]:
    means = ratios.values.tolist()
    widths = np.where(ratios.values == math.inf, 0.0, with_start_effect(ratios, others)).tolist()
    known = [None] * len(means) if exact is None else exact.tolist()
    return [
        Estimate(mean, max(mean - width, 0.0), mean + width, value)
        for mean, width, value in zip(means, widths, known, strict=True)
    ]
