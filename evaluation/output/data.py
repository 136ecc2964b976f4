"""Results as JSON and CSV."""

import json
from typing import Any

from evaluation.simulation.comparison import Comparison
from evaluation.simulation.diagnose import judged
from evaluation.simulation.result import (
    METRICS,
    UNKNOWN,
    WORST_QUANTILES,
    Result,
    column_names,
    estimate_columns,
    finite_or_none,
)


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def comparison_rows(comparison: Comparison, per_source: bool) -> list[dict[str, Any]]:
    """The rows of `aoi compare --csv`, best first: one for each policy, or for each source."""
    if per_source:
        return [row for result in comparison.ranked() for row in _source_rows(comparison, result)]
    return [_policy_row(comparison, result) for result in comparison.ranked()]


def _policy_row(comparison: Comparison, result: Result) -> dict[str, Any]:
    assuming = comparison.assuming_keys(result)
    row = {
        **result.to_row(),
        **assuming,
        "gain": finite_or_none(comparison.gain(result)),
        "gap": finite_or_none(comparison.gap(result)),
        "unit": comparison.system.unit,
        "rank": comparison.rank(result),
        "baseline": comparison.baseline.policy,
    }
    columns = ["policy", *column_names(*METRICS), "gain", "gap", "starved", "steps", "seed"]
    columns += [*column_names("objective"), "over_budget", *WORST_QUANTILES, *assuming]
    columns += [*column_names("refined"), "unit", "rank", "warnings", "baseline"]
    return {column: row[column] for column in columns if column in row}


def _source_rows(comparison: Comparison, result: Result) -> list[dict[str, Any]]:
    system = comparison.system
    starved = set(result.starved)
    over_budget = set(result.over_budget)
    rows = []
    for n, source in enumerate(result.sources):
        row: dict[str, Any] = {"policy": result.policy, "source": n, "name": source.name}
        row |= estimate_columns({name: getattr(source, name) for name in METRICS})
        row["starved"] = int(n in starved)
        row |= estimate_columns({"duty": source.duty, "late": source.late or UNKNOWN})
        row["over_budget"] = int(n in over_budget)
        for level, age in (source.quantiles or {}).items():
            row[f"quantile_{level}"] = finite_or_none(age)
        row["unit"] = system.unit
        for name in ("duty", "late"):
            row[f"judged_{name}"] = finite_or_none(judged(system, source, name).mean)
        rows.append(row)
    return rows
