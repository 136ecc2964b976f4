"""What must hold on any system: `python benchmarks/contract.py [--systems 500] [--out FILE]`.

On each system of `drawn_systems.py`:

- bound: no result is under a bound that applies to it.
- optimal: where `optimal` applies, nothing beats it.
- exact: exact figures agree with simulation, and no result contradicts itself.
- coverage: each policy and bound models a feature or says that it does not, as docs/coverage.md
  has it.
- recommended, index: the policy that `compare` recommends, and each index on the features that it
  claims, is within 5% of the better of round robin and max-age among those that keep the budgets,
  or within 0.002 in lateness. The fixed formulas are reported as textbook, and fail nothing.
- crash: nothing raises an exception or hangs.

A difference that noise can explain is run for longer, under fresh seeds. Any failure sets the exit
status. With `--out`, each system adds a line of JSON to that file, and those in it are not run
again unless `--seeds` names them. To settle what is left in doubt, name its seeds and raise
`--longest`.
"""

import argparse
import json
import logging
import math
import operator
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import coverage_page
import joblib
from drawn_systems import drawn_features, drawn_system

import aoi_env
import evaluation
import policies
from aoi_env import System
from aoi_env.model.links import idle_slot
from evaluation import Estimate, Result
from evaluation.simulation import comparison as stopping
from evaluation.simulation.diagnose import breaches
from evaluation.simulation.plan import Profile, plan_run
from evaluation.simulation.result import best_known, sure
from policies.registry import resolve

BASELINES = ("round-robin", "max-age")
INDICES = ("adaptive-index", "relaxed-index")
TEXTBOOK = ("max-weight", "whittle", "variance-index", "edf")
CHECKS = ("bound", "optimal", "exact", "coverage", "recommended", "index", "textbook", "crash")

MOST_BEHIND = 0.05
MOST_LATER = 0.002
PRECISION = 0.02
# Where the default run is longer than the usual million steps, the comparison gets this many.
CAPPED_STEPS = 300_000
LONGEST_RUN = 4_000_000
PATIENCE = 180  # seconds of processor time for one system, which allows for compiling

_ROUNDING = 1e-6
_OPTIMUM_ERROR = 0.002  # its solver works on a grid
# A result may lie exactly on its bound, and then no length of run shows that it is above.
_RESOLUTION = 0.01
# In half-widths of an interval: about three standard errors for a claim to hold, and five for it to
# fail, since the benchmark has tens of thousands and its estimates are skewed.
_TO_HOLD = 1.5
_TO_FAIL = 2.5


@dataclass(frozen=True)
class Figure:
    """A bound or an exact value; or with `result`, a figure of that run."""

    name: str
    estimate: Estimate
    result: Result | None = None

    @property
    def mean(self) -> float:
        return float(self.estimate.mean)

    @property
    def above(self) -> float:
        """How far its interval reaches above it. For a cost with no variance, that has no end."""
        return float(self.estimate.high) - self.mean if math.isfinite(self.mean) else 0.0

    @property
    def below(self) -> float:
        return self.mean - float(self.estimate.low) if math.isfinite(self.mean) else 0.0


@dataclass(frozen=True)
class Claim:
    """That `lower` is at most `slack` above `upper`. With `may_tie`, the two may well be equal."""

    check: str
    lower: Figure
    upper: Figure
    slack: float = 0.0
    may_tie: bool = True

    @property
    def runs(self) -> list[Result]:
        return [figure.result for figure in (self.lower, self.upper) if figure.result]

    @property
    def can_be_settled(self) -> bool:
        """No longer run gives an end to an interval that has none."""
        return self.lower.above < math.inf and self.upper.above < math.inf

    def verdict(self) -> str:
        """`holds`, `fails`, or `undecided` by noise.

        Where the run that would be the lower has a warning, the last two are `suspect` and
        `untrusted`.
        """
        lower = self.lower.mean
        upper = self.upper.mean
        if upper == math.inf:
            return "holds"
        if math.isnan(lower) or math.isnan(upper):
            return "untrusted"
        excess = lower - upper * (1 + _ROUNDING) - self.slack
        if excess + _TO_HOLD * math.hypot(self.lower.above, self.upper.below) <= 0:
            return "holds"
        noise = math.hypot(self.lower.below, self.upper.above)
        if self.may_tie and excess <= min(_TO_HOLD * noise, _RESOLUTION * upper):
            return "holds"
        is_beyond_noise = excess > _TO_FAIL * noise
        # A run that is too short has missed costly events, and so errs on the low side.
        if self.upper.result and self.upper.result.warnings:
            return "suspect" if is_beyond_noise else "untrusted"
        return "fails" if is_beyond_noise else "undecided"

    def finding(self, is_lateness: bool) -> "Finding":
        lower = self.lower.mean
        upper = self.upper.mean
        if is_lateness and not self.may_tie:
            # Lateness may be 0, so its share is of the value at which the two allowances meet.
            share = (lower - upper) / max(upper, MOST_LATER / MOST_BEHIND)
        else:
            share = (lower - upper) / max(upper, sys.float_info.min)
        figures = [_in_words(figure) for figure in (self.lower, self.upper)]
        excess = -1.0 if math.isnan(share) else share
        return Finding(self.check, self.verdict(), " against ".join(figures), excess)


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: str
    text: str
    excess: float = math.inf  # of the figure that should be the lower, as a share of the other


@dataclass
class Record:
    """What the contract found on one system. Of the claims that hold, it has each check's worst."""

    seed: int
    sources: int
    features: list[str]
    findings: list[Finding] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def failures(self) -> list[Finding]:
        return [f for f in self.findings if f.verdict == "fails" and f.check != "textbook"]

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.process_time()
        try:
            yield
        finally:
            self.seconds[name] = round(time.process_time() - start, 2)


class _HangError(BaseException):
    """It is no `Exception`, so that the product does not take it for a policy's error."""


class _Trial:
    """One system's results and bounds, and the claims that follow from them."""

    def __init__(self, system: System, record: Record, judges_harm: bool) -> None:
        self.system = system
        self.judges_harm = judges_harm
        self.record = record
        self.results: dict[str, Result] = {}
        self.made: dict[str, Any] = {}
        self.bounds: dict[str, float | None] = {}
        self.recommended: str | None = None
        self.is_capped = False  # whether the comparison was shorter than by default

    def fail(self, check: str, text: str) -> None:
        self.record.findings.append(Finding(check, "fails", text))

    def compare(self) -> None:
        """The default comparison, as `aoi compare` runs it."""
        profile = Profile.of(self.system, resolve("max-age", self.system), operator.call)
        default_steps = plan_run(self.system, profile, 1, None, None).stages[-1].steps
        if default_steps <= 1_000_000:
            comparison = evaluation.compare(self.system, precision=PRECISION, jobs=1)
        else:
            self.is_capped = True
            # Periodic samples bring replications, each with a warm-up as long as the run.
            is_periodic = any(source.arrivals == "periodic" for source in self.system.sources)
            steps = CAPPED_STEPS // 10 if is_periodic else CAPPED_STEPS
            comparison = evaluation.compare(self.system, steps=steps, jobs=1)
        self._take(comparison)

    def compare_in_full_if_misled(self) -> bool:
        """A capped comparison may recommend by chance what the default one would not."""
        judged = [claim for claim in self.claims() if claim.check == "recommended"]
        is_behind = any(claim.lower.mean > claim.upper.mean + claim.slack for claim in judged)
        if self.is_capped and is_behind:
            self._take(evaluation.compare(self.system, precision=PRECISION, jobs=1))
        return self.is_capped and is_behind

    def _take(self, comparison: evaluation.Comparison) -> None:
        self.results |= {result.policy: result for result in comparison.results}
        self.recommended = comparison.recommended and comparison.recommended.policy
        for note in comparison.withdrawn:
            self.fail("bound", note)

    def add(self, name: str, steps: int) -> None:
        """Runs a policy that has not run, unless it does not apply."""
        if name in self.results:
            return
        try:
            self.run(name, steps, seed=0)
        except aoi_env.NotApplicableError as error:
            if not self._marked(name, "refuses", "partly") and name != "optimal":
                self.fail("coverage", f"{name} refuses what it should take: {error}")

    def run(self, name: str, steps: int, seed: int) -> None:
        if name not in self.made:
            self.made[name] = policies.make(name, self.system)
        self.results[name] = evaluation.evaluate(self.system, self.made[name], steps, seed)

    def claims_every_feature(self, name: str) -> bool:
        return not self._marked(name, "no", "refuses")

    def _marked(self, tool: str, *words: str) -> list[str]:
        return coverage_page.marked(tool, self.system.features, *words)

    def find_bounds(self) -> None:
        system = self.system
        self.bounds["objective_bound"] = aoi_env.objective_bound(system)
        self.bounds |= aoi_env.lower_bounds(system)._asdict()
        idles = any(result.idle_share > 0 for result in self.results.values())
        self.bounds["tight_bound"] = aoi_env.tight_bound(_allowing(system, idles))

    def check_coverage(self) -> None:
        for name, result in self.results.items():
            if refused := self._marked(name, "refuses"):
                self.fail("coverage", f"{name} should refuse {refused}")
            elif result.unmodelled != self._marked(name, "no"):
                self.fail("coverage", f"{name} lists {result.unmodelled} as unmodelled")
        for name, bound in self.bounds.items():
            if bound is None and not self._marked(name, "withheld", "partly"):
                self.fail("coverage", f"{name} is withheld")
            if bound is not None and self._marked(name, "withheld"):
                self.fail("coverage", f"{name} is given, and should be withheld")

    def claims(self) -> list[Claim]:
        found = list(self._of_optimal())
        if self.judges_harm:
            found += self._of_harm()
        for name in self.results:
            found += self._of_bounds(name)
            found += self._of_formula(name)
        return found

    def _objective(self, name: str) -> Figure:
        result = self.results[name]
        known = best_known(self.system, result.refined)
        return Figure(name, known, result if known.exact is None else None)

    def _simulated_aoi(self, name: str) -> Figure:
        result = self.results[name]
        estimate = result.refined if self.system.scores_aoi else result.aoi
        return Figure(f"the simulated AoI of {name}", estimate, result)

    def _of_bounds(self, name: str) -> Iterator[Claim]:
        result = self.results[name]
        aoi = self._simulated_aoi(name)
        if result.aoi.exact is not None:
            aoi = Figure(f"the exact AoI of {name}", sure(result.aoi.exact))
        applying = [(key, self.bounds[key], aoi) for key in ("any", "tight_bound")]
        if all(breach.key != "duty_cycle" for breach in breaches(self.system, result.sources)):
            bound = self.bounds["objective_bound"]
            applying.append(("objective_bound", bound, self._objective(name)))
        if not result.reads_ages:
            quick = aoi_env.lower_bounds(_allowing(self.system, result.idle_share > 0))
            applying.append(("age_agnostic", quick.age_agnostic, aoi))
        for key, bound, figure in applying:
            if bound is not None:
                yield Claim("bound", Figure(key, sure(bound)), figure)

    def _of_formula(self, name: str) -> Iterator[Claim]:
        if (value := self.results[name].aoi.exact) is not None:
            exact = Figure(f"the exact AoI of {name}", sure(value))
            yield Claim("exact", exact, self._simulated_aoi(name))
            yield Claim("exact", self._simulated_aoi(name), exact)

    def _of_optimal(self) -> Iterator[Claim]:
        for name in self.results if "optimal" in self.results else ():
            rival = self._objective(name)
            slack = _OPTIMUM_ERROR * rival.mean
            if name != "optimal":
                yield Claim("optimal", self._objective("optimal"), rival, slack)

    def _of_harm(self) -> Iterator[Claim]:
        names = [name for name in BASELINES if name in self.results]
        baselines = [self._objective(n) for n in names if not self.results[n].over_budget]
        judged = [("recommended", self.recommended)] if self.recommended else []
        for check, group in (("index", INDICES), ("textbook", TEXTBOOK)):
            judged += [(check, n) for n in group if n in self.results]
        for check, name in judged:
            if check != "recommended" and not self.claims_every_feature(name):
                continue
            figure = self._objective(name)
            if self.results[name].over_budget:
                figure = Figure(
                    f"{name}, which breaks a budget,", sure(math.inf), self.results[name]
                )
            for baseline in baselines:
                slack = MOST_BEHIND * baseline.mean
                if self.system.objective == "deadline":
                    slack = max(slack, MOST_LATER)
                if baseline.name != name:
                    yield Claim(check, figure, baseline, slack, may_tie=False)

    def settle(self, longest: int) -> None:
        """Runs again, four times as long, whatever is part of a claim that does not plainly hold.

        Even a failure is run once more, as among thousands of claims some fail by chance.
        """
        for seed in range(1, 6):
            doubtful = [c for c in self.claims() if c.check != "textbook" and c.can_be_settled]
            settled = ("holds",) if seed == 1 else ("holds", "fails")
            doubtful = [claim for claim in doubtful if claim.verdict() not in settled]
            runs = {run.policy: run for claim in doubtful for run in claim.runs}
            runs |= {name: run for name, run in self.results.items() if run.disagreements}
            for name, run in runs.items():
                spent = run.steps + run.warmup * (1 + run.replications)
                growth = min(max(4, 200_000 / spent), longest / spent)
                if growth >= 1.5:
                    self.run(name, round(growth * run.steps), seed)

    def conclude(self) -> None:
        for name, result in self.results.items():
            for disagreement in result.disagreements:
                self.fail("exact", f"{name}: {disagreement}")
        is_lateness = self.system.objective == "deadline"
        findings = [claim.finding(is_lateness) for claim in self.claims()]
        self.record.findings += [finding for finding in findings if finding.verdict != "holds"]
        for check in CHECKS:
            held = [f for f in findings if f.check == check and f.verdict == "holds"]
            self.record.findings += sorted(held, key=lambda finding: finding.excess)[-1:]
        results = self.results.values()
        self.record.counts = {
            "results": len(results),
            "untrusted results": sum(bool(result.warnings) for result in results),
            "infinite results": sum(result.refined.mean == math.inf for result in results),
            **Counter(f"claims of {finding.check}" for finding in findings),
        }

    def check_recommendation(self) -> None:
        """There must be one, if a baseline is fit for it."""
        fit = [name for name in BASELINES if stopping.is_usable(self.results[name])]
        if self.recommended is None and any(not self.results[name].warnings for name in fit):
            self.fail("recommended", f"nothing is recommended, though {fit[0]} is fit")


def check(
    seed: int,
    features: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    steps: int = 100_000,
    longest: int = LONGEST_RUN,
) -> Record:
    """Holds the product to the contract on one drawn system.

    Args:
        seed: As for `drawn_system`.
        features: As for `drawn_system`.
        names: The policies to run beside the baselines, in place of the default comparison and
            the indices. Whether they trail the baselines is then not judged.
        steps: Of the first run of each policy that is not in the comparison.
        longest: The most steps of a run that is to settle a doubt, with its warm-ups.
    """
    system = drawn_system(seed, features)
    record = Record(seed, len(system), drawn_features(seed) if features is None else [*features])
    trial = _Trial(system, record, judges_harm=names is None)
    with warnings.catch_warnings(action="ignore", category=evaluation.UntrustedRunWarning):
        if names is None:
            with record.stage("comparison"):
                trial.compare()
        with record.stage("further policies"):
            indices = [name for name in INDICES if trial.claims_every_feature(name)]
            for name in [*BASELINES, *(indices if names is None else names)]:
                trial.add(name, steps)
        with record.stage("bounds"):
            trial.find_bounds()
        with record.stage("longer runs"):
            trial.settle(longest)
            if trial.compare_in_full_if_misled():
                trial.settle(longest)
    trial.check_coverage()
    if names is None:
        trial.check_recommendation()
    trial.conclude()
    return record


def _allowing(system: System, idles: bool) -> System:
    """Some bounds hold for a policy that idles only if the system says how long a wait lasts."""
    return replace(system, idle_time=idle_slot(system)) if idles else system


def _in_words(figure: Figure) -> str:
    width = f" ± {figure.above:.2g}" if figure.above > 0 else ""
    return f"{figure.name} {figure.mean:.6g}{width}"


def _guarded(seed: int, longest: int) -> Record:
    """`check`, with an exception or a hang as a finding."""

    def give_up(*_: object) -> None:
        raise _HangError(f"no answer in {patience:.0f} s of processor time")

    # Warnings on the systems themselves are expected, and would bury the findings.
    logging.disable(logging.WARNING)
    signal.signal(signal.SIGPROF, give_up)
    patience = PATIENCE * max(1.0, longest / LONGEST_RUN)
    signal.setitimer(signal.ITIMER_PROF, patience)
    crashed = Record(seed, len(drawn_system(seed)), drawn_features(seed))
    try:
        with crashed.stage("crashes"), warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            return check(seed, longest=longest)
    except (Exception, _HangError):
        crashed.findings.append(Finding("crash", "fails", traceback.format_exc(limit=-4)))
        return crashed
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        logging.disable(logging.NOTSET)


def _stored(path: Path | None) -> dict[int, Record]:
    """The last record of each seed."""
    records = {}
    for line in path.read_text().splitlines() if path and path.exists() else ():
        keys = json.loads(line)
        keys["findings"] = [Finding(**finding) for finding in keys["findings"]]
        records[keys["seed"]] = Record(**keys)
    return records


def _described(record: Record, finding: Finding) -> str:
    features = ", ".join(record.features) or "no feature"
    return f"seed {record.seed} ({record.sources} sources; {features}): {finding.text}"


def report(records: list[Record]) -> None:
    counts: Counter[str] = Counter()
    seconds: Counter[str] = Counter()
    for record in records:
        counts.update(record.counts)
        seconds.update(record.seconds)
    print(f"\n{len(records)} systems, and {counts['results']} results, of which")
    print(
        f"{counts['untrusted results']} are untrusted and {counts['infinite results']} infinite.\n"
    )
    print(
        "| check | claims | fail | undecided | suspect | untrusted | worst | where |\n"
        + "| --- " * 8
        + "|"
    )
    for name in CHECKS:
        found = [(r, finding) for r in records for finding in r.findings if finding.check == name]
        verdicts = Counter(finding.verdict for _, finding in found)
        cells = [name, counts[f"claims of {name}"] or ""]
        cells += [verdicts[verdict] for verdict in ("fails", "undecided", "suspect", "untrusted")]
        trusted = [pair for pair in found if pair[1].verdict not in ("suspect", "untrusted")]
        if trusted and counts[f"claims of {name}"]:
            record, worst = max(trusted, key=lambda pair: pair[1].excess)
            cells += [f"{worst.excess:+.1%}", _described(record, worst)]
        else:
            cells += ["", ""]
        print("| " + " | ".join(map(str, cells)) + " |")
    stages = ", ".join(f"{stage} {spent:.0f} s" for stage, spent in seconds.most_common())
    slowest = max(records, key=lambda record: sum(record.seconds.values()))
    print(f"\nProcessor time: {stages}.")
    print(f"The slowest is seed {slowest.seed}, at {sum(slowest.seconds.values()):.0f} s.")
    for verdict in ("undecided", "untrusted"):
        seeds = [r.seed for r in records if any(f.verdict == verdict for f in r.findings)]
        print(f"Seeds with a claim that is {verdict}:", *seeds or ["none"])
    for record in records:
        for finding in record.findings:
            if finding.verdict == "suspect":
                print(f"{finding.check} is suspect at {_described(record, finding)}")
    print("Seeds that fail:", *[r.seed for r in records if r.failures] or ["none"])


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--systems", type=int, default=500, help="how many to draw")
    parser.add_argument("--first", type=int, default=0, help="the first one's seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="run just these, even if stored")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; -1 is one for each core")
    parser.add_argument("--out", type=Path, help="a file of JSON lines to resume from and add to")
    parser.add_argument(
        "--longest", type=int, default=LONGEST_RUN, help="the most steps of a run to settle a doubt"
    )
    options = parser.parse_args(arguments)

    records = _stored(options.out)
    seeds = options.seeds or range(options.first, options.first + options.systems)
    to_run = [seed for seed in seeds if options.seeds or seed not in records]
    parallel = joblib.Parallel(options.jobs, return_as="generator_unordered", batch_size=1)
    for record in parallel(joblib.delayed(_guarded)(seed, options.longest) for seed in to_run):
        records[record.seed] = record
        if options.out:
            with options.out.open("a") as file:
                print(json.dumps(asdict(record)), file=file)
        for failure in record.failures:
            print(f"{failure.check} fails at {_described(record, failure)}", flush=True)
    chosen = [records[seed] for seed in seeds]
    report(chosen)
    return 1 if any(record.failures for record in chosen) else 0


if __name__ == "__main__":
    sys.exit(main())
