"""Plain PPO under each reward: `python benchmarks/learning.py`."""

import time

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import aoi_env
import evaluation
import policies

SEEDS = (0, 1, 2)
TEST_SEED = 1000
NANOSECONDS = aoi_env.System.from_moments([4, 1], [5e9, 15e9], name="two-source, times 1e9")
UNTUNED = [
    ("mcs-b:n=5", "expected", SEEDS),
    ("mcs-b:n=5", "sampled", SEEDS),
    ("mcs-b:n=5", "area", SEEDS),
    ("two-source", "expected", SEEDS[:1]),
    (NANOSECONDS, "expected", SEEDS[:1]),
    ("lossy:n=5", "expected", SEEDS[:1]),
    ("mcs-b:n=10", "expected", SEEDS[:1]),
]


def untuned() -> None:
    print("| system | reward | AoI by seed | round robin | seconds a run |\n" + "| --- " * 5 + "|")
    for named, reward, seeds in UNTUNED:
        system, found, start = aoi_env.load_system(named), [], time.process_time()
        for seed in seeds:
            env = gym.make("aoi_env/Polling-v0", system=system, reward=reward)
            model = PPO("MlpPolicy", env, seed=seed).learn(100_000)
            result = evaluation.evaluate(system, model, 1_000_000, TEST_SEED)
            found.append("starves" if result.starved else f"{result.aoi.mean:.4g}")
        seconds = (time.process_time() - start) / len(seeds)
        baseline = policies.make("round-robin", system).analyze().aoi
        figures = f"{', '.join(found)} | {baseline:.4g} | {seconds:.0f}"
        print(f"| `{system.name}` | {reward} | {figures} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    untuned()
