"""The learning curve, as `curve.csv` and `curve.png`."""

from pathlib import Path

from matplotlib.figure import Figure

from aoi_env._support.fonts import plot_label
from aoi_env.files import disk
from evaluation.output import data, figures
from evaluation.training.checkpoint import Checkpoint


def write(folder: Path, saved: Checkpoint, title: str, measure: str) -> None:
    references = {
        f"bound_{key}" if key in figures.BOUND_LINES else key: v
        for key, v in saved.references.items()
    }
    rows = (point._asdict() | references for point in saved.curve)
    disk.write_text(folder / "curve.csv", data.csv_text(rows))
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
