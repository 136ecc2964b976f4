"""What a comparison found: how precise each result is, and its rank, gain and gap."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aoi_env._util import checks
from aoi_env._util.errors import InputError
from aoi_env.model.identity import head_of
from aoi_env.model.schedules import in_turns
from aoi_env.model.source import JUDGING
from aoi_env.model.system import System
from aoi_env.theory.analysis import PATTERNS, schedule_figures
from aoi_env.theory.bounds import Bounds
from evaluation.simulation.bounding import gap_of
from evaluation.simulation.diagnose import undecided
from evaluation.simulation.result import (
    UNKNOWN,
    Estimate,
    Result,
    Standing,
    best_known,
    finite_or_none,
    rank_among,
    sure,
)
from evaluation.simulation.run import Run
from policies import registry

ROUND_ROBIN = "round-robin"
SHARED_QUEUE = "shared-queue"


class Baseline(NamedTuple):
    """A baseline's figures: exact where a formula holds, and simulated elsewhere.

    Attributes:
        policy: Its name in the zoo.
        aoi: Its weighted AoI.
        objective: The best that is known of its objective.
        is_over_budget: Whether it breaks a budget.
    """

    policy: str = ROUND_ROBIN
    aoi: float = UNKNOWN.mean
    objective: Estimate = UNKNOWN
    is_over_budget: bool = False

    @property
    def label(self) -> str:
        """Its name in a sentence."""
        return "round robin" if self.policy == ROUND_ROBIN else "the shared queue"

    @property
    def initials(self) -> str:
        """Its name in a heading."""
        return "RR" if self.policy == ROUND_ROBIN else "SQ"

    def gain_of(self, value: float) -> float:
        """The share of its objective that this value saves. NaN if that is 0 or infinite."""
        own = self.objective.mean
        return 1 - value / own if 0 < own < math.inf else math.nan

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        return {
            "policy": self.policy,
            "objective": self.objective.to_dict(),
            "over_budget": self.is_over_budget,
        }


def baseline_names(system: System) -> list[str]:
    """Round robin is first. The shared queue follows with several servers, if it is quick."""
    if system.servers > 1 and len(system) <= registry.ZOO[SHARED_QUEUE].quick_up_to:
        return [ROUND_ROBIN, SHARED_QUEUE]
    return [ROUND_ROBIN]


def baselines_of(system: System, simulated: Callable[[str], Result]) -> list[Baseline]:
    """The figures of each of `baseline_names`. `simulated` runs a policy by its name."""
    return [_baseline(system, name, simulated) for name in baseline_names(system)]


def better_of(baselines: Sequence[Baseline]) -> Baseline:
    """The best baseline, as in a ranking: by keeping the budgets, and then by the objective."""

    def order(baseline: Baseline) -> tuple[bool, bool, float]:
        return Standing(baseline.objective.mean, baseline.is_over_budget, True).order

    return min(baselines, key=order)


def _baseline(system: System, name: str, simulated: Callable[[str], Result]) -> Baseline:
    has_formula = PATTERNS.holds(system) and system.features.isdisjoint((*JUDGING, "arrivals"))
    if name == ROUND_ROBIN and has_formula:
        aoi = schedule_figures(system, in_turns(system)).aoi
        return Baseline(name, aoi, sure(aoi))
    result = simulated(name)
    objective = best_known(system, result.refined)
    aoi = objective.mean if system.scores_aoi else best_known(system, result.aoi).mean
    return Baseline(name, aoi, objective, bool(result.over_budget))


DEFAULT_PRECISION = 0.005
_OF_THE_DISTANCE = 0.05  # to the leader, as the half width that suffices far behind it
_COARSEST = 0.1  # a wider interval earns a warning
_NO_NARROWER = 0.9  # of the width two stages before; four times the steps should halve it


def check_precision(precision: float | None, steps: int | None) -> None:
    """Refuse a precision that is out of range, or that comes with a number of steps."""
    if precision is None:
        return
    if steps is not None:
        raise InputError("steps and precision both set the length of a run; give one", "precision")
    if not 0 < checks.finite("precision", precision) <= _COARSEST:
        raise InputError(
            f"precision must be a share above 0, up to {_COARSEST:g} (0.005 for ±0.5%), "
            f"not {precision:g}",
            "precision",
        )


def relative_width(estimate: Estimate) -> float:
    """The half width over the mean. At a mean of 0 it is infinite, as a run may miss events."""
    is_known = 0 < estimate.mean < math.inf and math.isfinite(estimate.high)
    return (estimate.high - estimate.mean) / estimate.mean if is_known else math.inf


def settle(run: Run, target: float) -> Iterator[float]:
    """Simulates until the run may stop with this relative half-width, or is at its full length."""
    while _can_gain(run):
        # Stopping at the first narrow interval would favour those that are narrow by chance. So
        # the width that the stage before predicts counts too.
        width = relative_width(run.result().refined)
        earlier = run.earlier_results
        predicted = relative_width(earlier[-1].refined) / math.sqrt(2) if earlier else 1.5 * width
        is_narrow = width <= target and math.hypot(width, predicted) <= math.sqrt(2) * target
        if is_narrow and _is_settled(run):
            return
        yield from run.next_stage()


def _can_gain(run: Run) -> bool:
    """Whether a run has a further stage, and that could narrow its interval.

    An interval that comes from the phases stays as wide, and so does one without an upper end.
    One stage cannot show that, as chance often hides what it gains.
    """
    refined = run.result().refined
    if refined.high == math.inf and refined.mean < math.inf and _is_settled(run):
        return False
    if not (run.stages_left and run.depends_on_start and len(run.earlier_results) >= 2):
        return run.stages_left > 0
    width = relative_width(refined)
    before = relative_width(run.earlier_results[-2].refined)
    return not (_NO_NARROWER * before < width < math.inf and _is_settled(run))


def targets(system: System, results: Sequence[Result], precision: float) -> list[float]:
    """The relative half width that each result needs. One far behind the best may be coarse."""
    usable = [*filter(is_usable, results)] or results
    lead = np.nanmin([math.inf, *(best_known(system, r.refined).high for r in usable)])
    lows = (best_known(system, result.refined).low for result in results)
    behind = (1 - lead / low if 0 < low < math.inf else 0.0 for low in lows)
    return [max(precision, _OF_THE_DISTANCE * share) for share in behind]


def _is_settled(run: Run) -> bool:
    """Whether a run has no warning that more steps would remove, and no budget in doubt."""
    result = run.result()
    return result.warnings == run.lasting_doubts and not undecided(run.system, result.sources)


def is_usable(result: Result) -> bool:
    """Whether a policy could be recommended: its objective is finite, and nothing marks it."""
    is_marked = result.over_budget or result.starved or result.disagreements
    return math.isfinite(result.refined.mean) and not is_marked


def leaders(system: System, results: Sequence[Result]) -> list[Result]:
    """The results that may be first, as no other's interval lies wholly below theirs."""
    known = [(result, best_known(system, result.refined)) for result in results]
    best = min((each.high for _, each in known if not math.isnan(each.high)), default=math.nan)
    return [result for result, each in known if each.low <= best * (1 + 1e-12)]


def in_contention(system: System, runs: Sequence[Run]) -> list[Run]:
    """The runs whose next stage could settle which is first, of all or of the usable ones."""
    results = [run.result() for run in runs]
    groups = leaders(system, results), leaders(system, [*filter(is_usable, results)])
    tied = [result for group in groups if len(group) > 1 for result in group]
    simulated = [r for r in tied if r.refined.exact is None or system.replays]
    return [run for run in runs if _can_gain(run) and any(run.result() is r for r in simulated)]


def shorter_of(pairs: Sequence[tuple[Run, Run]]) -> list[Run]:
    """The runs that lag far behind their twins. The two should meet the same draws."""
    ordered = (sorted(pair, key=lambda run: run.steps) for pair in pairs)
    return [run for run, longer in ordered if run.stages_left and 1.5 * run.steps < longer.steps]


FORMAT = 1  # of the JSON output


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        system: The one that was simulated.
        bounds: The two quick bounds on its weighted AoI.
        round_robin_aoi: Round robin's weighted AoI.
        results: In the order asked for.
        left_out: The reason, for each policy of the zoo that did not run.
        optimum: The objective as `optimal`'s solver gives it, if that ran.
        informed: With `assumed`, each policy's result when it is told the truth.
        round_robin_objective: Round robin's objective.
        tight: The tight bound on the weighted AoI, if it was asked for.
        precision: The one that was asked for.
        objective_bound: With `tight`, the same as `bound`.
        proves: Whether `tight` was asked for.
        bound: The best bound on the objective of any policy that keeps the budgets, or `None`.
        withdrawn: A note on each bound that a policy of the zoo lies under. That bound is `None`.
        baseline: What gains are against: round robin, or with several servers the better of that
            and `shared-queue`. It has the `policy`'s name, its `objective` as an `Estimate`, and
            `is_over_budget`.
    """

    system: System
    bounds: Bounds
    round_robin_aoi: float
    results: list[Result]
    left_out: dict[str, str]
    optimum: float | None = None
    informed: list[Result | None] | None = None
    round_robin_objective: float | None = None
    tight: float | None = None
    precision: float | None = None
    objective_bound: float | None = None
    proves: bool = False
    bound: float | None = None
    withdrawn: list[str] = field(default_factory=list)
    baseline: Baseline = field(default_factory=Baseline)

    def value(self, estimate: Estimate) -> float:
        """The best that is known of a figure.

        Args:
            estimate: Of one of the results.

        Returns:
            The exact value if there is one and it holds, as it does not under replay; or the mean.
        """
        return best_known(self.system, estimate).mean

    @property
    def all_bounds(self) -> dict[str, float | None]:
        """The bounds by name, with the tight one and the objective's if they were asked for."""
        bounds = self.bounds._asdict()
        if self.proves or self.tight:
            bounds |= {"tight": self.tight, "objective": self.objective_bound}
        return bounds

    @property
    def closest_bound(self) -> float | None:
        """`bound`, if `tight` was asked for."""
        return self.objective_bound

    @property
    def contenders(self) -> list[Result]:
        """The `recommended` result, and then those that this run cannot tell from it."""
        usable = [result for result in self.ranked() if is_usable(result)]
        bounded = [r for r in usable if math.isfinite(best_known(self.system, r.refined).high)]
        return leaders(self.system, bounded) if bounded else usable[:1]

    @property
    def recommended(self) -> Result | None:
        """The best that keeps every budget, starves no source and has a sound, finite objective.

        One whose interval has no upper end is chosen only if all are like that.
        """
        return next(iter(self.contenders), None)

    def ranked(self) -> list[Result]:
        """Best first, by the exact or else the refined objective.

        Those that break a budget follow those that keep all, and those with no `rank` come last.
        """
        return sorted(self.results, key=lambda result: self._standing(result).order)

    def rank(self, result: Result) -> int | None:
        """Find a policy's place.

        Args:
            result: One of `results`.

        Returns:
            From 1. `None` if its value is unknown, or its figures disagree.
        """
        return rank_among(self._standing(result), [*map(self._standing, self.results)])

    def _standing(self, result: Result) -> Standing:
        value = self.value(result.refined)
        return Standing(value, bool(result.over_budget), not result.disagreements)

    def gain(self, result: Result) -> float:
        """Compare a policy with the baseline.

        Args:
            result: One of `results`.

        Returns:
            The share of the baseline's objective that it saves. NaN if that is 0 or infinite.
        """
        return self.baseline.gain_of(self.value(result.refined))

    def gap(self, result: Result) -> float:
        """Compare a policy with the bound that holds for it.

        Args:
            result: One of `results`.

        Returns:
            The share by which it is above. NaN where no bound holds, as under replay, or if it
            breaks a budget.
        """
        return gap_of(self.system, result, self.bounds, self.bound)

    def told_the_truth(self, result: Result) -> Result | None:
        """Find a policy's second run under `assumed`.

        Args:
            result: One of `results`.

        Returns:
            Its match in `informed`, or `None`.
        """
        pairs = zip(self.results, self.informed or [], strict=False)
        return next((informed for assumed, informed in pairs if assumed is result), None)

    def cost_of_assuming(self, result: Result) -> float:
        """What the wrong model costs a policy.

        Args:
            result: One of `results`.

        Returns:
            The share by which it raises the objective. NaN where that is unknown.
        """
        informed = self.told_the_truth(result)
        right = self.value(informed.refined) if informed else math.nan
        return self.value(result.refined) / (right or math.nan) - 1

    def assuming_keys(self, result: Result) -> dict[str, float | None]:
        """What `assumed` adds to the JSON and CSV output.

        Args:
            result: One of `results`.

        Returns:
            The keys, or none without `assumed`.
        """
        if self.informed is None:
            return {}
        informed = self.told_the_truth(result)
        values = {}
        for key in ("aoi", "objective", "refined"):
            values[f"informed_{key}"] = self.value(getattr(informed, key)) if informed else None
        values["cost_of_assuming"] = self.cost_of_assuming(result)
        return {key: finite_or_none(value) for key, value in values.items()}

    def to_dict(self) -> dict[str, Any]:
        """What `aoi compare --json` prints."""
        return {
            **heading(self.system, self.bounds),
            "bounds": self.all_bounds,
            "recommended": self.recommended.policy if self.recommended else None,
            "bound": self.bound,
            "withdrawn": self.withdrawn,
            "baseline": self.baseline.to_dict(),
            "results": [self._result_dict(result) for result in self.results],
            "left_out": self.left_out,
            "optimum": self.optimum,
            "replay": self.system.replays,
            "precision": self.precision,
        }

    def _result_dict(self, result: Result) -> dict[str, Any]:
        return {
            **result.to_dict(),
            "rank": self.rank(result),
            "gain": finite_or_none(self.gain(result)),
            "gap": finite_or_none(self.gap(result)),
            **self.assuming_keys(result),
        }


def heading(system: System, bounds: Bounds) -> dict[str, Any]:
    """The keys with which every JSON result about a system begins."""
    return {
        "format": FORMAT,
        "system": _described(system),
        "features": sorted(system.features),
        "bounds": bounds._asdict(),
    }


def _described(system: System) -> dict[str, Any]:
    """A system as the JSON output gives it."""
    sources = [
        {"name": s.name, "weight": weight, "mean": s.service.mean, "scov": s.service.scov}
        | {"loss": s.loss, **s.link}
        for s, weight in zip(system.sources, system.weights.tolist(), strict=True)
    ]
    keys = {key: value for key, value in head_of(system).items() if key != "format"}
    assumed = {"assumed": _described(system.assumed)} if system.assumed else {}
    return {**keys, "sources": sources, **assumed}
