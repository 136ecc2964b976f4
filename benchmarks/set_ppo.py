"""`set-ppo` beyond the boards: `python benchmarks/set_ppo.py PART OUT [ARGUMENT...]`.

`tuning OUT set-ppo set-ppo:horizon=3` sets variants side by side, on the random systems on which
the defaults were chosen. `long OUT control plant` trains for ten million steps on those systems.
"""

import sys
from dataclasses import replace

import numpy as np

import aoi_env
import evaluation
from evaluation.reports.learners import entries_of
from evaluation.reports.scores import by_seed, by_system, mean_and_half

FEATURES = [
    "loss outage timeout",
    "loss deadline",
    "credit",
    "arrivals",
    "servers relay",
    "arrivals deadline loss",
    "cost loss",
    "channel observed",
    "queue observed",
    "travel loss",
    "outage timeout",
    "outage timeout credit arrivals deadline",
    "credit",
]


def tuning(out: str, *learners: str) -> None:
    systems = []
    for k, features in enumerate(FEATURES):
        drawn = aoi_env.random_systems((6, 12), features.split())(np.random.default_rng(100 + k))
        systems.append(replace(drawn, name=f"random-{k}"))
    plan = {"systems": systems, "policies": ["rr"], "score_against": "rr", "steps": 1_000_000}
    plan["formulas"] = ["adaptive-index", "relaxed-index"]
    evaluation.sweep(plan, out, -1, learners=learners)
    print(evaluation.report(out)["learners"].text("markdown"))


def long(out: str, *systems: str) -> None:
    run = {"learners": "set-ppo", "budget": 10_000_000, "systems": systems, "seeds": range(3)}
    done = evaluation.sweep("suite-v2", out, -1, **run)
    (entry,) = entries_of(done, by_system(done))
    print("| system | best formula | its objective | `set-ppo` | change | seconds to train |")
    print("| --- " * 6 + "|")
    for score, (_, best) in zip(entry.line, entry.yardsticks, strict=True):
        change, half = mean_and_half((by_seed(score) / by_seed(best) - 1).tolist())
        seconds = np.median([row["training_seconds"] for row in score.rows])
        print(
            f"| `{score.system['label']}` | `{best.label}` | {best.value:.4g} | {score.value:.4g} "
            f"| {100 * change:+.1f} ± {half:.1%} | {seconds:.0f} |"
        )


if __name__ == "__main__":
    {"tuning": tuning, "long": long}[sys.argv[1]](*sys.argv[2:])
