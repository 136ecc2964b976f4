"""Section VII-B: how insertion search progresses, and how it compares with SPMS."""

import functools
import itertools
import timeit
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from aoi_env.files.loading import load_system
from evaluation.output.charts import Curve, Panel
from evaluation.output.numbers import figure
from evaluation.output.tables import ReportTable
from evaluation.paper.study import Claims, Runs, Study, never_falls, spans
from policies import registry
from policies.schedules import insertion_search

SIZES = list(range(5, 51, 5))  # the text gives no range; its table of times runs from 10 to 50
PAPERS_SECONDS = {10: 0.9632, 20: 16.5596, 30: 96.1454, 40: 323.8208, 50: 863.0550}

_SCENARIOS = {"A": "mcs-a", "B": "mcs-b"}
Case = tuple[str, int, int]  # the scenario, the weight ratio r and the scov c


def progress_over_length(runs: Runs) -> Study:
    histories: dict[Case, list[float]] = {}
    panels = [Panel(f"({s.lower()}) scenario {s}", "K", "AoI", []) for s in _SCENARIOS]
    for (scenario, name), panel in zip(_SCENARIOS.items(), panels, strict=True):
        for r, c in itertools.product((5, 50), (0, 1)):
            system = load_system(f"{name}:ratio={r},scov={c}")
            found = insertion_search.search(system, 1, insertion_search.default_limit(system))
            lengths = list(range(len(system), len(found.pattern) + 1))
            histories[scenario, r, c] = aoi = found.history[: len(lengths)].tolist()
            panel.curves.append(Curve(f"IS-1, r = {r}, c = {c}", "insertion-search", lengths, aoi))
            if runs.better:
                held = registry.make("annealed", system, max_length=lengths[-1])
                point = [held.length], [held.analyze().aoi]
                panel.curves.append(Curve(f"annealed to K*, r = {r}, c = {c}", "annealed", *point))
    return Study({"figure-3-insertion-search": panels}, {"3": _progress_claims(histories)})


def _progress_claims(histories: dict[Case, list[float]]) -> Claims:
    length = {case: 49 + len(aoi) for case, aoi in histories.items()}
    gain = {case: 1 - aoi[-1] / aoi[0] for case, aoi in histories.items()}
    final = {case: aoi[-1] for case, aoi in histories.items()}

    def raising(part: int, what: str, values: Mapping[Case, float]) -> tuple[str, bool]:
        """The change in `values` as one part of the case goes from its lower to its higher."""
        lower = [case for case in values if case[part] in ("A", 5, 0)]
        higher = [case for case in values if case not in lower]
        pairs = [(values[a], values[b]) for a, b in zip(lower, higher, strict=True)]
        listed = ", ".join(f"{a:.4g} → {b:.4g}" for a, b in pairs)
        return f"{what} {listed}", all(b > a for a, b in pairs)

    percents = {case: round(100 * value, 1) for case, value in gain.items()}
    claims: Claims = {
        "IS is below RR in all eight cases.": (
            f"by {min(gain.values()):.1%} to {max(gain.values()):.1%}",
            min(gain.values()) > 0,
        ),
        "The gain is smaller at r = 5 than at 50.": raising(1, "% gain", percents),
        "K* is closer to N at r = 5 than at 50.": raising(1, "K*", length),
        "A larger c raises AoI.": raising(2, "AoI", final),
        "A larger c lengthens the pattern.": raising(2, "K*", length),
        "Patterns are longer in scenario B than in A.": raising(0, "K*", length),
    }
    for c, polls, percent in ((1, 167, 20), (0, 118, 19)):
        claims[f"Scenario B, r = 50, c = {c}: K* = {polls}, and about {percent}% below RR."] = (
            f"K* = {length['B', 50, c]}, {gain['B', 50, c]:.1%} below",
            (length["B", 50, c], round(100 * gain["B", 50, c])) == (polls, percent),
        )
    return claims


def gains_against_spms(runs: Runs) -> Study:
    systems = [load_system(f"mcs-wide:n={size}") for size in SIZES]
    panels, gains = [], []
    for metric, title in (("aoi", "(a) system AoI"), ("peak_aoi", "(b) system peak AoI")):
        rr = dict(zip(SIZES, runs.curve("round-robin", SIZES, systems, metric).y, strict=True))
        policies = "insertion-search", "spms-1", "spms-2"
        curves = [runs.curve(policy, SIZES, systems, metric) for policy in policies]
        curves += runs.ours(["annealed", "variance-index"], SIZES, systems, metric)
        curves = [_as_gain(curve, [rr[int(size)] for size in curve.x]) for curve in curves]
        panels.append(Panel(title, "N", "gain over RR (%)", curves))
        gains.append(np.array([curve.y for curve in curves[:3]]))
    (searched, random, cyclic), (peak_searched, peak_random, peak_cyclic) = gains
    is_best, peak_lag = searched > np.maximum(random, cyclic), peak_random - peak_cyclic
    claims: Claims = {
        "SPMS-1 has the best peak AoI.": (
            f"gain {peak_random.min():.1f} to {peak_random.max():.1f}%",
            (peak_random >= np.maximum(peak_searched, peak_cyclic)).all(),
        ),
        "SPMS-1's AoI can be worse than RR's.": (
            f"worse for N = {spans(SIZES, random < 0)}",
            (random < 0).any(),
        ),
        "SPMS-2 is well ahead of RR in AoI (taken as 10%).": (
            f"gain {cyclic.min():.1f} to {cyclic.max():.1f}%; 10% or more for N = "
            + spans(SIZES, cyclic >= 10),
            cyclic.min() >= 10,
        ),
        "SPMS-2's peak AoI is slightly behind SPMS-1's (taken as within 2 points).": (
            f"behind by {peak_lag.min():.2f} to {peak_lag.max():.2f} points; within 2 for N = "
            + spans(SIZES, peak_lag <= 2),
            0 <= peak_lag.min() <= peak_lag.max() <= 2,
        ),
        "IS has the best AoI of the three.": (
            f"best for N = {spans(SIZES, is_best)}",
            is_best.all(),
        ),
        "IS is behind both in peak AoI.": (
            f"behind both for N = {spans(SIZES, peak_searched < peak_cyclic)}",
            (peak_searched < np.minimum(peak_random, peak_cyclic)).all(),
        ),
        "IS's gain in AoI grows with N.": (
            f"{searched[0]:.1f} → {searched[-1]:.1f}%",
            never_falls(searched),
        ),
    }
    return Study({"figure-4-gains-against-spms": panels}, {"4": claims})


def _as_gain(curve: Curve, baseline: list[float]) -> Curve:
    scale = 100 / np.array(baseline)
    half = None if curve.half is None else (scale * curve.half).tolist()
    return replace(curve, y=(100 - scale * curve.y).tolist(), half=half)


def computing_time() -> tuple[ReportTable, Claims]:
    rows, data = [], []
    for size, papers in PAPERS_SECONDS.items():
        system = load_system(f"mcs-wide:n={size}")
        limit = insertion_search.default_limit(system)
        search = functools.partial(insertion_search.search, system, 1, limit)  # never cached
        polls, seconds = len(search().pattern), min(timeit.repeat(search, number=1, repeat=7))
        data.append({"N": size, "K*": polls, "seconds": seconds, "paper_seconds": papers})
        rows.append([str(size), str(polls), figure(1e3 * seconds, 2), f"{papers:.4f}"])
    note = (
        "Here is the least of seven runs on this machine, of a form that costs O(NK) for each "
        "added poll. The paper times its literal form, in MATLAB on a 2.5 GHz laptop."
    )
    claim = f"IS takes {PAPERS_SECONDS[50]:.0f} s at N = 50, which may bar hundreds of sources."
    computed = f"{rows[-1][2]} ms for the same pattern, by another method on another machine"
    table = ReportTable(["N", "K*", "here (ms)", "paper (s)"], rows, data, 0, note)
    return table, {claim: (computed, None)}
