"""What `aoi fit` prints."""

from pathlib import Path
from typing import Any

from aoi_env.fitting.fit import Fit
from aoi_env.model.measured import Measured
from evaluation.output.numbers import figure
from evaluation.output.terminal import paragraph, table

FORMAT = 1


def fit_dict(fit: Fit) -> dict[str, Any]:
    rows = [{**r._asdict(), "lines": r.lines.tolist()} for r in fit.remarks]
    head = {"format": FORMAT, "unit": fit.unit, "poll_time": fit.system.poll_time}
    return {**head, "sources": _sources(fit), "rows": rows}


def fit_text(fit: Fit) -> str:
    header = ["#", "source", "count", f"mean ({fit.unit})" if fit.unit else "mean", "scov", "loss"]
    rows = [
        [
            str(n),
            source["name"],
            "–" if source["count"] is None else f"{source['count']:,}",
            figure(source["mean"], 6),
            figure(source["scov"], 4),
            f"{source['loss']:.2%}",
            f"{source['weight']:.3g}",
            "–" if source["autocorrelation"] is None else f"{source['autocorrelation']:z.2f}",
        ]
        for n, source in enumerate(_sources(fit))
    ]
    key = "count: samples delivered. lag-1: the autocorrelation of successive times."
    return f"{table([*header, 'weight', 'lag-1'], rows, label=1)}\n\n{paragraph(key)}\n"


def file_comment(fit: Fit, files: list[Path]) -> str:
    more = f" and {len(files) - 5} more" if len(files) > 5 else ""
    return (
        f"Written by aoi fit from {', '.join(file.name for file in files[:5])}{more}.\n"
        + (f"Times are in {fit.unit}. " if fit.unit else "")
        + "Edit name, weight, loss and poll_time freely.\n"
        "To set your own mean or scov, remove that source's trace and distribution."
    )


def _sources(fit: Fit) -> list[dict[str, Any]]:
    columns = fit.system.sources, fit.system.weights.tolist(), fit.autocorrelations
    return [
        {
            "name": source.name,
            "weight": weight,
            "count": len(source.service.values) if isinstance(source.service, Measured) else None,
            "mean": source.service.mean,
            "scov": source.service.scov,
            "loss": source.loss,
            "autocorrelation": correlation,
        }
        for source, weight, correlation in zip(*columns, strict=True)
    ]
