"""A sweep's results, with a row per cell."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evaluation.simulation.result import ESTIMATES, METRICS, WORST_QUANTILES, column_names
from evaluation.sweeps.records import Record
from evaluation.sweeps.store import Store, cell_inputs
from evaluation.sweeps.tasks import FAILED, PENDING

_AXES = {"system": "systems", "policy": "policies"}  # a cell's key, and the manifest's


@dataclass(frozen=True)
class Sweep:
    """A sweep's results.

    Attributes:
        folder: Where it is stored.
        manifest: The description of the latest sweep that was run there.
        rows: The rows of `results.csv`, as dicts. What is unknown, or infinite, is `None`.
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

        types = dict.fromkeys(column_names(*ESTIMATES), float)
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
    options = {part: _option_names(manifest[axis]) for part, axis in _AXES.items()}
    has_learner = any(policy.get("budget") for policy in manifest["policies"])
    rows = []
    versions = []
    for inputs in cell_inputs(manifest):
        cell = store.read(inputs) or {"status": PENDING}
        row = _row(inputs, cell)
        if has_learner:
            row |= _training_columns(inputs, cell)
        for part, names in options.items():
            for name in names:
                row[f"{part}_{name}"] = _as_one_value(inputs[part]["options"].get(name))
        rows.append(row)
        if cell.get("versions") and cell["versions"] not in versions:
            versions.append(cell["versions"])
    return Sweep(store.folder, manifest, rows, versions)


def _option_names(entries: list[Record]) -> list[str]:
    return list(dict.fromkeys(name for entry in entries for name in entry["options"]))


def _row(inputs: Record, cell: Record) -> Record:
    """A cell's row of `results.csv`. One without a result has `None` for its figures."""
    system = inputs["system"]
    known = {}
    if measured := cell.get("measured"):
        known = measured.to_row() | dict.fromkeys(cell["unknown"])
        known["pattern_length"] = cell["result"]["length"]
        known["draws_version"] = cell["draws_version"]
    bounds = {f"bound_{name}": value for name, value in system["bounds"].items()}
    known |= {
        "system": system["label"],
        "policy": inputs["policy"]["label"],
        "seed": inputs["seed"],
        "status": cell["status"],
        "error": cell.get("error"),
        "sources": system["sources"],
        "unit": system.get("unit"),
        **bounds,
    }
    columns = ["system", "policy", "seed", *column_names(*METRICS), "status", "error", "starved"]
    columns += ["warnings", "steps", "pattern_length", "sources", *bounds, "reads_ages"]
    columns += ["unmodelled", "idle_share", *column_names("objective"), "over_budget"]
    columns += [*column_names("refined"), "paths", "unit", "disagreements", "infinite"]
    columns.append("draws_version")
    if inputs.get("tails"):
        columns += WORST_QUANTILES
    return {column: known.get(column) for column in columns}


def _training_columns(inputs: Record, cell: Record) -> Record:
    training = (cell.get("result") or {}).get("training") or {}
    figures = {f"training_{key}": training.get(key) for key in ("steps", "seconds", "seed")}
    return {"budget": inputs["policy"].get("budget"), **figures}


def _as_one_value(option: Any) -> Any:
    return " ".join(map(str, option)) if isinstance(option, list) else option
