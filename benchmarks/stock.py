"""The board's stock baselines: `python benchmarks/stock.py FOLDER`. It goes on where it stopped.

Each is the library's default network and settings, but for shorter rollouts of more copies.
"""

import itertools
import sys
from pathlib import Path

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from aoi_env.sb3 import NetworkVecEnv
from evaluation.sweeps.plan import read_plan

STEPS, SEEDS = 200_000, (0, 1, 2)
ALGORITHMS = {"ppo": PPO, "maskable-ppo": MaskablePPO}


def main(folder: Path) -> None:
    torch.set_num_threads(1)
    systems = [entry.label for entry in read_plan("suite-v2").systems]
    for system, seed, name in itertools.product(systems, SEEDS, ALGORITHMS):
        if not (path := folder / name / system / f"{seed}.zip").exists():
            envs = NetworkVecEnv(32, system)
            model = ALGORITHMS[name](
                "MultiInputPolicy", envs, n_steps=128, batch_size=512, seed=seed
            )
            path.parent.mkdir(parents=True, exist_ok=True)
            model.learn(STEPS).save(path.with_suffix(".tmp"))
            print(path.with_suffix(".tmp").replace(path), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
