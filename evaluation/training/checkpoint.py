"""What a training run stores: its whole state in one file, and its learning curve."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from aoi_env._util import checks
from aoi_env._util.draws import DRAWS_VERSION
from aoi_env._util.errors import InputError, located
from aoi_env._util.text import plot_label
from aoi_env.files import disk
from evaluation.output import figures, tables
from policies.learned.storage import NETWORK, Weights

FORMAT = 1
KEPT_FROM = "kept_from"  # the steps before which no stage is kept
REFINED_FROM = "refined_from"  # the steps from which a run's scores are refined, on today's draws
DRAWS = "draws_version"  # that of those scores
FILE = "checkpoint.npz"


class Point(NamedTuple):
    """One point of a learning curve."""

    steps: int
    score: float
    seconds: float


@dataclass
class Checkpoint:
    """A training run's whole state. It is one file, so that it is replaced all at once."""

    run: dict[str, Any]  # what a resumed run must have in common with this one
    references: dict[str, float]
    curve: list[Point] = field(default_factory=list)
    state: Weights = field(default_factory=dict)
    best_weights: Weights = field(default_factory=dict)

    @property
    def best(self) -> Point:
        """The best trained point. Point 0, the untrained prior, is there for comparison."""
        first = max(self.run.get(REFINED_FROM, 0), self.run.get(KEPT_FROM, 0))
        trained = [point for point in self.curve[1:] if point.steps >= first]
        kept = self.run.get("kept")  # the best of the earlier ones, scored anew
        if kept and kept[0] >= self.run.get(KEPT_FROM, 0):
            trained.insert(0, Point(kept[0], kept[1], 0.0))
        return min(trained or self.curve, key=lambda point: np.nan_to_num(point.score, nan=np.inf))

    def differences(self, run: dict[str, Any]) -> list[str]:
        """What another run does not have in common with this one, so that it cannot resume it."""
        keys = ["algo", "system", "seed", "hyperparameters"]
        if self.run.get("portable_system") == run["portable_system"]:
            keys.remove("system")  # another processor's rounding may have changed its digest
        return [key for key in keys if self.run.get(key) != run[key]]

    def save(self, folder: Path) -> None:
        notes = {"format": FORMAT, "run": self.run, "references": self.references}
        arrays = {"notes": np.array(json.dumps(notes)), "curve": np.array(self.curve)}
        arrays |= {f"state/{key}": value for key, value in self.state.items()}
        arrays |= {f"best/{key}": value for key, value in self.best_weights.items()}
        disk.write(folder / FILE, arrays)

    @classmethod
    def load(cls, folder: Path) -> "Checkpoint":
        arrays = disk.read(folder / FILE)
        with located(str(folder / FILE)):
            try:
                notes = json.loads(str(arrays["notes"]))
                checks.file_format(notes, FORMAT)
                run = dict(notes["run"])
                references = dict(notes["references"])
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


def upgrade(saved: Checkpoint, run: dict[str, Any], score: Callable[[Weights], float]) -> None:
    """Add what an earlier release left out of a checkpoint, from the `run` that resumes it."""
    if saved.run.get("algo") == run["algo"] == NETWORK:
        if not any(".harsh." in key for key in saved.state):
            raise InputError(
                "it holds an agent of format 2, which runs but cannot be trained further; "
                "choose another --out"
            )
        # A run that was stored without a fit takes it up: shaping leaves the objective as it is.
        with suppress(LookupError, TypeError, AttributeError):
            stored = saved.run["hyperparameters"]["algorithm"]
            stored.setdefault("fit_steps", run["hyperparameters"]["algorithm"]["fit_steps"])
    if saved.differences(run):
        return
    saved.run["portable_system"] = run["portable_system"]
    if saved.run.get(DRAWS) != DRAWS_VERSION:
        # Stages are compared on the same draws. So an earlier release's scores cannot meet new
        # ones, and the best of its stages is scored anew.
        if saved.best_weights:
            saved.run["kept"] = saved.best.steps, score(saved.best_weights)
        saved.run[REFINED_FROM] = saved.curve[-1].steps + 1
        saved.run[DRAWS] = DRAWS_VERSION


def write(folder: Path, saved: Checkpoint, title: str, measure: str) -> None:
    """Write the learning curve, as `curve.csv` and `curve.png`."""
    references = {
        f"bound_{key}" if key in figures.BOUND_LINES else key: v
        for key, v in saved.references.items()
    }
    rows = (point._asdict() | references for point in saved.curve)
    disk.write_text(folder / "curve.csv", tables.csv_text(rows))
    figures.save(_figure(saved, title, measure), folder / "curve.png")


def _figure(saved: Checkpoint, title: str, measure: str) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    whole, close = figure.subplots(1, 2)
    steps, scores, _ = zip(*saved.curve, strict=True)
    for axes in (close, whole):
        axes.plot(steps, scores, label="agent", ms=4, **figures.look(saved.run["algo"])._asdict())
        axes.plot(*saved.best[:2], "o", ms=11, mfc="none", mec="k", label="kept")
        axes.axhline(scores[0], color="0.4", ls="-.", lw=1, label="untrained prior")
        if axes is close:  # its range is the agent's own, before the other lines widen it
            axes.set_ylim(axes.get_ylim())
        for name, score in saved.references.items():
            plain = {"label": name, "color": figures.look(name).color, "lw": 1}
            axes.axhline(score, **figures.BOUND_LINES.get(name, plain))
        axes.set_xlabel("training steps")
    whole.set(title=plot_label(title, 50), ylabel=f"{measure} (validation, refined)")
    close.set_title("close up")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
