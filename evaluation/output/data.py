"""Results as JSON and CSV."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from evaluation.simulation.comparison import Comparison
from evaluation.simulation.diagnose import judged
from evaluation.simulation.result import METRICS, UNKNOWN, Estimate, SourceResult, finite_or_none


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def estimate_columns(estimates: Mapping[str, Estimate]) -> dict[str, float | None]:
    """`aoi`, `aoi_low`, `aoi_high`, `aoi_exact`, and the same for the other metrics."""
    return {
        metric if key == "mean" else f"{metric}_{key}": value
        for metric, estimate in estimates.items()
        for key, value in estimate.to_dict().items()
    }


def _columns(result: object, keys: Iterable[str] = METRICS) -> dict[str, float | None]:
    return estimate_columns({key: getattr(result, key) or UNKNOWN for key in keys})


def comparison_rows(comparison: Comparison, per_source: bool) -> list[dict[str, Any]]:
    if per_source:
        return [
            {"policy": result.policy, "source": n, "name": source.name}
            | _columns(source)
            | {"starved": int(n in starved)}
            | _columns(source, ["duty", "late"])
            | {"over_budget": int(n in over)}
            | {f"quantile_{q}": finite_or_none(age) for q, age in (source.quantiles or {}).items()}
            | {"unit": comparison.system.unit}
            | {f"judged_{key}": _judged(comparison, source, key) for key in ("duty", "late")}
            for result in comparison.ranked()
            for starved, over in [(set(result.starved), set(result.over_budget))]
            for n, source in enumerate(result.sources)
        ]
    return [
        {
            "policy": result.policy,
            **_columns(result),
            "gain": finite_or_none(comparison.gain(result)),
            "gap": finite_or_none(comparison.gap(result)),
            "starved": len(result.starved),
            "steps": result.steps,
            "seed": result.seed,
            **_columns(result, ["objective"]),
            "over_budget": len(result.over_budget),
            **worst_quantiles([source.to_dict() for source in result.sources if source.quantiles]),
            **comparison.assuming_keys(result),
            **_columns(result, ["refined"]),
            "unit": comparison.system.unit,
            "rank": comparison.rank(result),
            "warnings": "; ".join(result.warnings),
            "baseline": comparison.baseline.policy,
        }
        for result in comparison.ranked()
    ]


def _judged(comparison: Comparison, source: SourceResult, key: str) -> float | None:
    return finite_or_none(judged(comparison.system, source, key).mean)


def worst_quantiles(sources: list[dict[str, Any]]) -> dict[str, float | None]:
    """Each quantile's highest value over sources given as JSON; `None` if any is unknown."""
    listed = [source["quantiles"] for source in sources if "quantiles" in source]
    columns = {level: [each[level] for each in listed] for level in (listed[0] if listed else [])}
    return {
        f"worst_quantile_{q}": None if None in ages else max(ages) for q, ages in columns.items()
    }
