"""The studies of the paper's Section VII, each with its curves and its claims."""

import functools
import itertools
import timeit
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_env._util import progress
from aoi_env._util.arrays import Flags, Floats
from aoi_env.files.load import load_system
from aoi_env.model.system import System
from aoi_env.theory.analysis import Analysis
from evaluation.output.figures import Curve, Panel
from evaluation.output.numbers import figure
from evaluation.output.tables import ReportTable
from evaluation.simulation.evaluate import measure
from evaluation.simulation.result import METRICS
from policies import registry
from policies.registry import resolve
from policies.schedules import insertion_search
from policies.schedules.cyclic import closed_form
from policies.schedules.probabilistic import probabilistic

STEPS = 1_000_000
ROUNDING = 1e-9  # exact values closer than this share are equal

# The paper's names for the policies.
NAMES = {
    "round-robin": "RR",
    "probabilistic": "P-GAW*",
    "closed-form": "C-GAW*",
    "insertion-search": "IS-1",
    "insertion-search:y=2": "IS-2",
    "spms-1": "SPMS-1",
    "spms-2": "SPMS-2",
    "whittle": "Whittle",
}

# From each claim's text to what is computed here, and whether that agrees; None if not comparable.
Claims = dict[str, tuple[str, bool | np.bool_ | None]]


class Study(NamedTuple):
    """The figures of one of the paper's studies, and the check of each of its claims."""

    figures: dict[str, list[Panel]]
    claims: dict[str, Claims]  # by the paper's figure


@dataclass(frozen=True)
class Runs:
    """Measures a policy over a list of systems: exactly if it can, and else by simulation."""

    seed: int
    better: bool  # whether to add this project's policies
    _measured: dict[tuple[str, str], dict[str, tuple[float, float]]] = field(default_factory=dict)

    def curve(
        self, policy: str, x: Sequence[float], systems: Sequence[System], metric: str = "aoi"
    ) -> Curve:
        points = []
        with progress.task(policy, len(systems)) as advance:
            for system in systems:
                if (key := (policy, system.digest)) not in self._measured:
                    self._measured[key] = self._measure(policy, system)
                points.append(self._measured[key][metric])
                advance(1)
        y, half = np.array(points).T.tolist()
        return Curve(NAMES.get(policy, policy), policy, x, y, half if any(half) else None)

    def ours(
        self, policies: list[str], x: Sequence[float], systems: list[System], metric: str = "aoi"
    ) -> list[Curve]:
        """The curves of our own policies, at nine points, since each point takes a second."""
        chosen = np.unique(np.linspace(0, len(x) - 1, min(9, len(x))).round().astype(int))
        at = [x[k] for k in chosen], [systems[k] for k in chosen]
        return [self.curve(policy, *at, metric) for policy in policies if self.better]

    def _measure(self, policy: str, system: System) -> dict[str, tuple[float, float]]:
        resolved = resolve(policy, system)
        exact: Analysis | None = resolved.policy.analyze()
        if exact:
            return {metric: (getattr(exact, metric), 0.0) for metric in METRICS}
        result = measure(system, resolved, STEPS, self.seed)
        estimates = {metric: getattr(result, metric) for metric in METRICS}
        return {metric: (e.mean, e.high - e.mean) for metric, e in estimates.items()}


def never_falls(given: ArrayLike) -> bool:
    values = np.asarray(given, float)
    return bool((np.diff(values) >= -ROUNDING * np.max(np.abs(values))).all())


def spans(x: Sequence[float], chosen: Flags) -> str:
    """The chosen values of x, as in `1 to 4, 9`."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist()
    runs = (f"{x[a]:g} to {x[b - 1]:g}" if b - a > 1 else f"{x[a]:g}" for a, b in edges)
    return ", ".join(runs) or "none"


# Section VII-A: the best pattern for two sources, against RR and the best probabilities.

# The text gives no ranges but q2 ≥ 225.
MEANS = list(range(1, 51))
SECOND_MOMENTS = list(range(225, 2251, 45))  # scov 0 to 9


class _Example:
    """Sources are numbered from 1 here, as in the paper."""

    def __init__(self, runs: Runs, x: Sequence[float], name: str, systems: list[System]) -> None:
        policies = "probabilistic", "round-robin", "closed-form"
        curves = [runs.curve(policy, x, systems) for policy in policies]
        self.x = x
        self.name = name
        self.random, self.rr, self.best = (np.array(curve.y) for curve in curves)
        self.searched = np.array(runs.curve("insertion-search", x, systems).y)
        self.counts = np.array([np.bincount(closed_form(system).pattern) for system in systems])
        chances = [float(probabilistic(system).probabilities[0]) for system in systems]
        curves += runs.ours(["optimal", "ppo"], x, systems)
        run = Curve("C-GAW*", "closed-form", x, self.counts.max(axis=1).tolist())
        chance = Curve("P-GAW*", "probabilistic", x, chances)
        self.panels = [
            Panel("(a) system AoI", name, "AoI", curves),
            Panel("(b) best probability", name, "p₁*", [chance]),
            Panel("(b) best run of one source", name, "K*", [run]),
        ]

    def lead(self) -> Floats:
        """The lead of C-GAW* over the better of the other two."""
        lead: Floats = np.minimum(self.rr, self.random) - self.best
        return np.where(np.abs(lead) < ROUNDING * self.best, 0, lead)

    def gap_grows(self) -> Claims:
        gaps = []
        grows = True
        for name, aoi in (("RR", self.rr), ("P-GAW*", self.random)):
            gap = aoi - self.best
            shrinks = np.diff(gap) < -ROUNDING * gap.max()
            where = f", but shrinks for {spans(self.x[1:], shrinks)}" if shrinks.any() else ""
            gaps.append(f"to {name} {gap[0]:.2f} → {gap[-1]:.2f}{where}")
            grows = grows and not shrinks.any()
        return {f"That gap grows with {self.name}.": ("; ".join(gaps), grows)}

    def search_is_optimal(self) -> Claims:
        equal = np.isclose(self.searched, self.best, rtol=ROUNDING, atol=0)
        computed = f"equal to C-GAW* at {equal.sum()} of {len(equal)} points"
        return {"IS finds the optimum for two sources.": (computed, equal.all())}


def over_mean(runs: Runs) -> Study:
    systems = [System.from_moments([0.8, 0.2], [5, mean]) for mean in MEANS]
    found = _Example(runs, MEANS, "s₂", systems)
    rr_wins = found.rr < found.random
    lead = found.lead()
    first_runs = found.counts[:, 0]
    claims: Claims = {
        "RR has lower AoI than P-GAW* over a wide range of s₂ (taken as a factor of 5).": (
            f"lower for s₂ = {spans(MEANS, rr_wins)}",
            rr_wins.any() and np.ptp(np.log(MEANS)[rr_wins]) >= np.log(5),
        ),
        "C-GAW* is consistently below the other two, where it differs from RR.": (
            f"lower for s₂ = {spans(MEANS, lead > 0)}; it is RR for {spans(MEANS, lead == 0)}",
            (lead[found.counts.max(axis=1) > 1] > 0).all() and (lead >= 0).all(),
        ),
        **found.gap_grows(),
        "Source 1 appears more often as s₂ grows.": (
            f"K₁* rises from {first_runs[0]} to {first_runs[-1]}",
            never_falls(first_runs) and first_runs[-1] > first_runs[0],
        ),
        **found.search_is_optimal(),
    }
    return Study({"figure-1-two-sources-mean": found.panels}, {"1": claims})


def over_second_moment(runs: Runs) -> Study:
    x = SECOND_MOMENTS
    systems = [System.from_moments([0.8, 0.2], [5, 15], [1, q / 225 - 1]) for q in x]
    found = _Example(runs, x, "q₂", systems)
    first_runs = found.counts[:, 0]
    lead = found.lead()
    claims: Claims = {
        "Source 1 is always the one repeated, and K₁* rises with q₂.": (
            f"K₂* is at most {found.counts[:, 1].max()}; K₁* {first_runs[0]} → {first_runs[-1]}",
            found.counts[:, 1].max() == 1 < np.ptp(first_runs) and never_falls(first_runs),
        ),
        "A larger q₂ raises AoI.": (
            f"C-GAW* {found.best[0]:.2f} → {found.best[-1]:.2f}",
            all(never_falls(aoi) for aoi in (found.best, found.rr, found.random)),
        ),
        "C-GAW* is consistently below the other two.": (
            f"by at least {lead.min():.2f}",
            (lead > 0).all(),
        ),
        **found.gap_grows(),
        **found.search_is_optimal(),
    }
    return Study({"figure-2-two-sources-second-moment": found.panels}, {"2": claims})


# Section VII-B: how insertion search progresses, and how it compares with SPMS.

AGE_AGNOSTIC_SIZES = list(
    range(5, 51, 5)
)  # the text gives no range; its table of times runs from 10 to 50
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
    systems = [load_system(f"mcs-wide:n={size}") for size in AGE_AGNOSTIC_SIZES]
    panels = []
    gains = []
    for metric, title in (("aoi", "(a) system AoI"), ("peak_aoi", "(b) system peak AoI")):
        rr = dict(
            zip(
                AGE_AGNOSTIC_SIZES,
                runs.curve("round-robin", AGE_AGNOSTIC_SIZES, systems, metric).y,
                strict=True,
            )
        )
        policies = "insertion-search", "spms-1", "spms-2"
        curves = [runs.curve(policy, AGE_AGNOSTIC_SIZES, systems, metric) for policy in policies]
        curves += runs.ours(["annealed", "variance-index"], AGE_AGNOSTIC_SIZES, systems, metric)
        curves = [_as_gain(curve, [rr[int(size)] for size in curve.x]) for curve in curves]
        panels.append(Panel(title, "N", "gain over RR (%)", curves))
        gains.append(np.array([curve.y for curve in curves[:3]]))
    (searched, random, cyclic), (peak_searched, peak_random, peak_cyclic) = gains
    is_best = searched > np.maximum(random, cyclic)
    peak_lag = peak_random - peak_cyclic
    claims: Claims = {
        "SPMS-1 has the best peak AoI.": (
            f"gain {peak_random.min():.1f} to {peak_random.max():.1f}%",
            (peak_random >= np.maximum(peak_searched, peak_cyclic)).all(),
        ),
        "SPMS-1's AoI can be worse than RR's.": (
            f"worse for N = {spans(AGE_AGNOSTIC_SIZES, random < 0)}",
            (random < 0).any(),
        ),
        "SPMS-2 is well ahead of RR in AoI (taken as 10%).": (
            f"gain {cyclic.min():.1f} to {cyclic.max():.1f}%; 10% or more for N = "
            + spans(AGE_AGNOSTIC_SIZES, cyclic >= 10),
            cyclic.min() >= 10,
        ),
        "SPMS-2's peak AoI is slightly behind SPMS-1's (taken as within 2 points).": (
            f"behind by {peak_lag.min():.2f} to {peak_lag.max():.2f} points; within 2 for N = "
            + spans(AGE_AGNOSTIC_SIZES, peak_lag <= 2),
            0 <= peak_lag.min() <= peak_lag.max() <= 2,
        ),
        "IS has the best AoI of the three.": (
            f"best for N = {spans(AGE_AGNOSTIC_SIZES, is_best)}",
            is_best.all(),
        ),
        "IS is behind both in peak AoI.": (
            f"behind both for N = {spans(AGE_AGNOSTIC_SIZES, peak_searched < peak_cyclic)}",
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
    rows = []
    data = []
    for size, papers in PAPERS_SECONDS.items():
        system = load_system(f"mcs-wide:n={size}")
        limit = insertion_search.default_limit(system)
        search = functools.partial(insertion_search.search, system, 1, limit)  # never cached
        polls = len(search().pattern)
        seconds = min(timeit.repeat(search, number=1, repeat=7))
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


# Section VII-C: insertion search against the Whittle index, on a slotted channel.

AGE_AWARE_SIZES = list(range(2, 51))
_SEARCHES = ("insertion-search", "insertion-search:y=2")
_SLIGHT = 0.1  # the share that "slightly" is taken to allow


def against_whittle(runs: Runs) -> Study:
    """The study of patterns against the Whittle index.

    In scenario B patterns retransmit, while an index takes a fresh sample in every slot.
    """
    slotted, arq, lossy = (
        [load_system(f"{name}:n={size}") for size in AGE_AWARE_SIZES]
        for name in ("slotted", "arq", "lossy")
    )

    def curves(patterns: list[System], indices: list[System], metric: str) -> list[Curve]:
        return [
            *(runs.curve(policy, AGE_AWARE_SIZES, patterns, metric) for policy in _SEARCHES),
            runs.curve("whittle", AGE_AWARE_SIZES, indices, metric),
            *runs.ours(["annealed"], AGE_AWARE_SIZES, patterns, metric),
            *runs.ours(["look-ahead"], AGE_AWARE_SIZES, indices, metric),
        ]

    a = curves(slotted, slotted, "aoi")
    b = curves(arq, lossy, "aoi")
    rates = curves(arq, lossy, "sampling_rate")
    figures = {
        "figure-5-against-whittle": [
            Panel("(a) scenario A: no errors", "N", "AoI", a),
            Panel("(b) scenario B: errors", "N", "AoI", b),
        ],
        "figure-6-sampling-rate": [Panel("scenario B", "N", "samples per slot", rates)],
    }
    first, second = (np.array(curve.y) for curve in a[:2])
    deeper = np.array(
        [runs.curve(f"insertion-search:y={y}", AGE_AWARE_SIZES, slotted).y for y in (3, 4, 5)]
    )
    further = 1 - deeper.min(axis=0) / second
    saved = 1 - np.array([rates[0].y, rates[1].y]) / rates[2].y
    is_near = (np.abs(saved - 0.09) <= 0.01).all(axis=0)
    is_better = second < first * (1 - ROUNDING)
    is_no_worse = second <= first * (1 + ROUNDING)
    searching: Claims = {
        "IS-2 improves on IS-1.": (
            f"better for N = {spans(AGE_AWARE_SIZES, is_better)}, "
            f"by up to {np.max(1 - second / first):.1%}",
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
            f"N = 50; 8 to 10% for N = {spans(AGE_AWARE_SIZES, is_near)}",
            is_near.all(),
        ),
    }
    without_errors = _whittle_leads(a[1], a[2])
    with_errors = _whittle_leads(b[1], b[2])
    return Study(figures, {"5a": without_errors | searching, "5b": with_errors, "6": sampling})


def _whittle_leads(searched: Curve, whittle: Curve) -> Claims:
    lead: Floats = np.subtract(searched.y, whittle.y)
    shares = lead / searched.y
    behind = lead < -np.array(whittle.half or 0.0)
    slope = np.polyfit(AGE_AWARE_SIZES, lead, 1)[0]
    return {
        f"Whittle is slightly ahead of IS-2 (taken as within {_SLIGHT:.0%}).": (
            f"ahead by {shares.min():z.1%} to {shares.max():.1%}"
            + (f"; behind for N = {spans(AGE_AWARE_SIZES, behind)}" if behind.any() else ""),
            not behind.any() and 0 < shares.max() <= _SLIGHT,
        ),
        "Its lead grows with N (taken as a rising trend).": (
            f"{lead[0]:z.2f} → {lead[-1]:.2f} slots",
            slope > 0,
        ),
    }
