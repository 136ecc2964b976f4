"""A sweep's results, with a row per cell."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evaluation.output.data import worst_quantiles
from evaluation.simulation.result import LEVELS, METRICS
from evaluation.sweeps.records import Record
from evaluation.sweeps.store import Store, cell_inputs
from evaluation.sweeps.tasks import FAILED, PENDING

_FIGURES = [f"{m}{part}" for m in METRICS for part in ("", "_low", "_high", "_exact")]
_PARTS = "mean", "low", "high", "exact"
_OBJECTIVE = ["objective", *(f"objective_{part}" for part in _PARTS[1:])]
_REFINED = [key.replace("objective", "refined") for key in _OBJECTIVE]
_NO_TAILS = dict.fromkeys(f"worst_quantile_{level}" for level in LEVELS)


@dataclass(frozen=True)
class Sweep:
    """A sweep's results.

    Attributes:
        folder: Where it is stored.
        manifest: The latest sweep that was run there.
        rows: Those of `results.csv`, as dicts. What is unknown, or infinite, is `None`.
        versions: Each set of package versions that made some cell.
    """

    folder: Path
    manifest: Record = field(repr=False)
    rows: list[Record] = field(repr=False)
    versions: list[dict[str, str]] = field(repr=False)

    @property
    def failed(self) -> list[Record]:
        """The rows of the cells that failed."""
        return [row for row in self.rows if row["status"] == FAILED]

    def to_pandas(self) -> Any:
        """The rows as a `DataFrame`."""
        import pandas

        types = dict.fromkeys(_FIGURES + _OBJECTIVE + _REFINED, float)
        return pandas.DataFrame(self.rows).astype(types)


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Read what a folder holds so far. It runs nothing, and needs none of the sweep's own files.

    Args:
        folder: The `out` of a sweep.

    Returns:
        Its results. A cell that has not run is `pending`.

    Raises:
        InputError: If it holds no sweep, or one of a newer format.
    """
    store = Store(Path(folder))
    manifest = store.manifest()
    parameters = [
        (part, key)
        for part, listed in (("system", manifest["systems"]), ("policy", manifest["policies"]))
        for key in dict.fromkeys(key for entry in listed for key in entry["options"])
    ]
    learns = any(policy.get("budget") for policy in manifest["policies"])
    rows = []
    versions = []
    for inputs in cell_inputs(manifest):
        cell = store.read(inputs) or {"status": PENDING}
        options = {f"{p}_{key}": _plain(inputs[p]["options"].get(key)) for p, key in parameters}
        rows.append(_row(inputs, cell) | (_training(inputs, cell) if learns else {}) | options)
        if cell.get("versions") and cell["versions"] not in versions:
            versions.append(cell["versions"])
    return Sweep(store.folder, manifest, rows, versions)


def _row(inputs: Record, cell: Record) -> Record:
    result = cell.get("result") or {}
    values = [result.get(m, {}).get(part) for m in METRICS for part in _PARTS]
    objective = result.get("objective", {})
    return {
        "system": inputs["system"]["label"],
        "policy": inputs["policy"]["label"],
        "seed": inputs["seed"],
        **dict(zip(_FIGURES, values, strict=True)),
        "status": cell["status"],
        "error": cell.get("error"),
        "starved": len(result["starved"]) if result else None,
        "warnings": "; ".join(result.get("warnings", [])) or None,
        "steps": result.get("steps"),
        "pattern_length": result.get("length"),
        "sources": inputs["system"]["sources"],
        **{f"bound_{key}": value for key, value in inputs["system"]["bounds"].items()},
        "reads_ages": result.get("reads_ages"),
        "unmodelled": " ".join(result.get("unmodelled", [])) or None,
        "idle_share": result.get("idle_share"),
        **dict(zip(_OBJECTIVE, map(objective.get, _PARTS), strict=True)),
        "over_budget": len(result["over_budget"]) if result else None,
        **dict(zip(_REFINED, map((result.get("refined") or {}).get, _PARTS), strict=True)),
        "paths": result.get("paths"),
        "unit": inputs["system"].get("unit"),
        "disagreements": "; ".join(result.get("disagreements", [])) or None,
        "infinite": result.get("infinite"),
        **(_NO_TAILS | worst_quantiles(result.get("sources", [])) if inputs.get("tails") else {}),
    }


def _training(inputs: Record, cell: Record) -> Record:
    training = (cell.get("result") or {}).get("training") or {}
    figures = {f"training_{key}": training.get(key) for key in ("steps", "seconds", "seed")}
    return {"budget": inputs["policy"].get("budget"), **figures}


def _plain(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, list) else value
