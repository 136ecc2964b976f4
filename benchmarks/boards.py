"""Makes the tables of docs/leaderboard.md anew: `python benchmarks/boards.py OUT [SUITE...]`.

The sweeps are kept in OUT, and go on where they stopped. The learners take some hours of one core.
"""

import re
import shutil
import sys
from pathlib import Path

import evaluation
from aoi_env.files import disk

PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"
STOCK = {
    "benchmarks/stock.py:ppo": "stock PPO",
    "benchmarks/stock.py:maskable_ppo": "stock MaskablePPO",
}
LEARNERS = {"suite-v1": [], "suite-v2": ["set-ppo", *STOCK], "suite-v3": ["set-ppo"]}
TRAINING_SEEDS = range(3)


def replace_table(heading: str, table: str) -> None:
    """The first table after the heading, and all that follows it up to the next heading."""
    page = PAGE.read_text()
    old = re.search(rf"(?ms)^{heading}$.*?^(\|.*?)(?=\n#+ |\Z)", page)
    disk.write_text(PAGE, page[: old.start(1)] + table + page[old.end(1) :])


def main(out: Path, suites: list[str]) -> None:
    for suite in suites:
        folder, learners = out / suite, LEARNERS[suite]
        evaluation.sweep(suite, folder, -1, tight=True)
        replace_table(f"## {suite}", evaluation.report(folder)["leaderboard"].text("markdown"))
        if learners:
            evaluation.sweep(suite, folder, -1, learners=learners, seeds=TRAINING_SEEDS)
            labels = {name: label for name, label in STOCK.items() if name in learners}
            track = evaluation.report(folder, labels=labels)["learners"]
            replace_table(f"### Learners on {suite}", track.text("markdown"))
            figure = PAGE.parent / "figures" / f"profile-{suite}.png"
            shutil.copy(folder / "report" / "performance-profile.png", figure)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or [*LEARNERS])
