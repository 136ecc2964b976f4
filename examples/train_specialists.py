"""Train an agent for each system of suite-v2 and each seed, and put them on the board.

It needs `pip install sb3-contrib`, and about an hour for its 50 agents. Raise STEPS for a result
worth publishing.
"""

from pathlib import Path

from sb3_contrib import MaskablePPO

import aoi_env
import evaluation
from aoi_env.sb3 import NetworkVecEnv

SYSTEMS = "outages surprise deadlines batteries periodic poisson relayed radios control plant"
SEEDS = range(5)  # those of the suite: an entry that lacks one gets no rank
STEPS = 300_000


def train(system: str, seed: int) -> None:
    envs = aoi_env.RecordAoI(NetworkVecEnv(32, system))
    model = MaskablePPO("MultiInputPolicy", envs, n_steps=128, batch_size=512, seed=seed)
    callback = evaluation.AoICallback(system, every=STEPS // 4, warmup=1000)
    model.learn(STEPS, callback)
    callback.restore_best()  # by the objective, not by the return
    evaluation.check_policy(model)
    Path(f"runs/{system}").mkdir(parents=True, exist_ok=True)
    model.save(f"runs/{system}/{seed}.zip")
    print(f"{system}, seed {seed}: {callback.best.refined}", flush=True)


if __name__ == "__main__":
    for system in SYSTEMS.split():
        for seed in SEEDS:
            train(system, seed)

    mine = "sb3:path=runs/{system}/{seed}.zip"
    evaluation.sweep("suite-v2", "board", jobs=-1, policies=[mine])
    tables = evaluation.report("board", labels={mine: "my agent"})
    print(tables["leaderboard"].text("markdown"))
