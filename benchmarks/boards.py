"""Makes the tables of docs/leaderboard.md anew: `python benchmarks/boards.py STOCK OUT`.

STOCK is the folder that `stock.py` filled. The sweeps are kept in OUT.
"""

import re
import sys
from pathlib import Path

import evaluation
from aoi_env.files import disk

PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"
STOCK = {"ppo": "stock PPO", "maskable-ppo": "stock MaskablePPO"}


def main(stock: Path, out: Path) -> None:
    names = {f"sb3:path={stock / name}/{{system}}/{{seed}}.zip": own for name, own in STOCK.items()}
    page = PAGE.read_text()
    for suite, labels in (("suite-v1", {}), ("suite-v2", names), ("suite-v3", {})):
        evaluation.sweep(suite, out / suite, -1, policies=labels, tight=True)
        board = evaluation.report(out / suite, labels=labels)["leaderboard"].text("markdown")
        # A section's table, and all that follows it.
        old = re.search(rf"(?ms)^## {suite}$.*?^(\|.*?)(?=\n## |\Z)", page)
        page = page[: old.start(1)] + board + page[old.end(1) :]
    disk.write_text(PAGE, page)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
