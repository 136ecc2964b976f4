"""A training run's whole state, in one file, so that it is replaced all at once."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_env._support import checks
from aoi_env._support.errors import InputError, located
from aoi_env.files import npz
from policies.learned.storage import Weights

FORMAT = 1
KEPT_FROM = "kept_from"  # the steps before which no stage is kept
FILE = "checkpoint.npz"


class Point(NamedTuple):
    steps: int
    score: float
    seconds: float


@dataclass
class Checkpoint:
    run: dict[str, Any]  # what a resumed run must have in common with this one
    references: dict[str, float]
    curve: list[Point] = field(default_factory=list)
    state: Weights = field(default_factory=dict)
    best_weights: Weights = field(default_factory=dict)

    @property
    def best(self) -> Point:
        """The best trained point. Point 0, the untrained prior, is there for comparison."""
        first = max(self.run.get("refined_from", 0), self.run.get(KEPT_FROM, 0))
        trained = [point for point in self.curve[1:] if point.steps >= first]
        if kept := self.run.get("kept"):  # the best of the earlier ones, scored anew
            trained.insert(0, Point(kept[0], kept[1], 0.0))
        return min(trained or self.curve, key=lambda point: np.nan_to_num(point.score, nan=np.inf))

    def save(self, folder: Path) -> None:
        notes = {"format": FORMAT, "run": self.run, "references": self.references}
        arrays = {"notes": np.array(json.dumps(notes)), "curve": np.array(self.curve)}
        arrays |= {f"state/{key}": value for key, value in self.state.items()}
        arrays |= {f"best/{key}": value for key, value in self.best_weights.items()}
        npz.write(folder / FILE, arrays)

    @classmethod
    def load(cls, folder: Path) -> "Checkpoint":
        arrays = npz.read(folder / FILE)
        with located(str(folder / FILE)):
            try:
                notes = json.loads(str(arrays["notes"]))
                checks.file_format(notes, FORMAT)
                run, references = dict(notes["run"]), dict(notes["references"])
                start, *stages = (Point(int(n), *rest) for n, *rest in arrays["curve"].tolist())
            except InputError:
                raise
            except (LookupError, TypeError, ValueError):
                raise InputError("aoi train did not write it; choose another --out") from None
        state, best = (
            {key.removeprefix(part): v for key, v in arrays.items() if key.startswith(part)}
            for part in ("state/", "best/")
        )
        return cls(run, references, [start, *stages], state, best)
