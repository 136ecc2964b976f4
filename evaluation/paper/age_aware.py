"""Section VII-C: insertion search against the Whittle index, on a slotted channel."""

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env.files.loading import load_system
from aoi_env.model.system import System
from evaluation.output.charts import Curve, Panel
from evaluation.paper.study import ROUNDING, Claims, Runs, Study, spans

SIZES = list(range(2, 51))
_SEARCHES = ("insertion-search", "insertion-search:y=2")
_SLIGHT = 0.1  # the share that "slightly" is taken to allow


def against_whittle(runs: Runs) -> Study:
    """In scenario B patterns retransmit, while an index takes a fresh sample in every slot."""
    slotted, arq, lossy = (
        [load_system(f"{name}:n={size}") for size in SIZES] for name in ("slotted", "arq", "lossy")
    )

    def curves(patterns: list[System], indices: list[System], metric: str) -> list[Curve]:
        return [
            *(runs.curve(policy, SIZES, patterns, metric) for policy in _SEARCHES),
            runs.curve("whittle", SIZES, indices, metric),
            *runs.ours(["annealed"], SIZES, patterns, metric),
            *runs.ours(["look-ahead"], SIZES, indices, metric),
        ]

    a, b = curves(slotted, slotted, "aoi"), curves(arq, lossy, "aoi")
    rates = curves(arq, lossy, "sampling_rate")
    figures = {
        "figure-5-against-whittle": [
            Panel("(a) scenario A: no errors", "N", "AoI", a),
            Panel("(b) scenario B: errors", "N", "AoI", b),
        ],
        "figure-6-sampling-rate": [Panel("scenario B", "N", "samples per slot", rates)],
    }
    first, second = (np.array(curve.y) for curve in a[:2])
    deeper = np.array([runs.curve(f"insertion-search:y={y}", SIZES, slotted).y for y in (3, 4, 5)])
    further = 1 - deeper.min(axis=0) / second
    saved = 1 - np.array([rates[0].y, rates[1].y]) / rates[2].y
    is_near = (np.abs(saved - 0.09) <= 0.01).all(axis=0)
    is_better, is_no_worse = second < first * (1 - ROUNDING), second <= first * (1 + ROUNDING)
    searching: Claims = {
        "IS-2 improves on IS-1.": (
            f"better for N = {spans(SIZES, is_better)}, by up to {np.max(1 - second / first):.1%}",
            is_no_worse.all() and is_better.any(),
        ),
        "A larger y adds nothing substantial (taken as under 1%).": (
            f"y = 3 to 5 gain up to {further.max():.1%} on IS-2",
            further.max() < 0.01,
        ),
    }
    sampling: Claims = {
        "IS samples about 9% less often than Whittle (taken as 8 to 10%).": (
            f"{saved.min():.1%} to {saved.max():.1%} less, and {saved[0, -1]:.1%} for IS-1 at "
            f"N = 50; 8 to 10% for N = {spans(SIZES, is_near)}",
            is_near.all(),
        ),
    }
    without_errors, with_errors = _whittle_leads(a[1], a[2]), _whittle_leads(b[1], b[2])
    return Study(figures, {"5a": without_errors | searching, "5b": with_errors, "6": sampling})


def _whittle_leads(searched: Curve, whittle: Curve) -> Claims:
    lead: Floats = np.subtract(searched.y, whittle.y)
    shares, behind = lead / searched.y, lead < -np.array(whittle.half or 0.0)
    slope = np.polyfit(SIZES, lead, 1)[0]
    return {
        f"Whittle is slightly ahead of IS-2 (taken as within {_SLIGHT:.0%}).": (
            f"ahead by {shares.min():z.1%} to {shares.max():.1%}"
            + (f"; behind for N = {spans(SIZES, behind)}" if behind.any() else ""),
            not behind.any() and 0 < shares.max() <= _SLIGHT,
        ),
        "Its lead grows with N (taken as a rising trend).": (
            f"{lead[0]:z.2f} → {lead[-1]:.2f} slots",
            slope > 0,
        ),
    }
