"""What `aoi fit` prints."""

from pathlib import Path
from typing import Any

from aoi_env.features.outage import OUTAGE
from aoi_env.features.timeout import TIMEOUT
from aoi_env.logs.fit import Fit
from aoi_env.logs.links import LinkFit
from aoi_env.model.measured import Measured
from aoi_env.model.source import Source
from evaluation.output.numbers import figure
from evaluation.output.tables import paragraph, table

FORMAT = 1
_FITTED = *TIMEOUT.keys, *OUTAGE.keys
_NO_LOG = dict.fromkeys(LinkFit._fields)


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
    blocks = [table([*header, "weight", "lag-1"], rows, label=1), paragraph(key)]
    return "\n\n".join(blocks + (_link_blocks(fit) if fit.links else [])) + "\n"


def _link_blocks(fit: Fit) -> list[str]:
    header = ["source", "timeout", "down", "for", "loss if up", "spacing", "log AoI", "model AoI"]
    rows = [
        [
            source["name"],
            figure(source["timeout"], 4),
            f"{source['outage_share']:.2%}" if source["outage_share"] else "–",
            figure(source["outage_time"], 4),
            f"{source['loss_while_up']:.2%}",
            *(figure(source[key], 4) for key in ("spacing", "log_aoi", "model_aoi")),
        ]
        for source in _sources(fit)
        if source["name"] in fit.links
    ]
    key = (
        "down, for: the share of time in outages, and their mean length. spacing: the mean time "
        "between attempts. model AoI: when polled as the log was."
    )
    return [table(header, rows), paragraph(key)]


def file_comment(fit: Fit, files: list[Path]) -> str:
    more = f" and {len(files) - 5} more" if len(files) > 5 else ""
    return (
        f"Written by aoi fit from {', '.join(file.name for file in files[:5])}{more}.\n"
        "Edit name, weight, poll_time and the link's keys freely.\n"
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
            "loss": _overall_loss(source),
            "autocorrelation": correlation,
            "loss_while_up": source.loss,
            **{key.name: getattr(source, key.name) for key in _FITTED},
            **(fit.links[source.name]._asdict() if source.name in fit.links else _NO_LOG),
        }
        for source, weight, correlation in zip(*columns, strict=True)
    ]


def _overall_loss(source: Source) -> float:
    if isinstance(source.service, Measured):
        return source.service.loss
    return float(source.loss + source.outage_share * (1 - source.loss))
