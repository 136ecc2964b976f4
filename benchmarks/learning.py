"""Training results: `python benchmarks/learning.py untuned`, `specialists` or `share`."""

import sys
import tempfile
import time
from unittest import mock

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import aoi_env
import evaluation
import policies
from aoi_env.envs.sb3_vector import NativeVecEnv, PollingVecEnv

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


def specialists() -> None:
    print("| system | policy | AoI by seed | seconds a run |\n" + "| --- " * 4 + "|")
    for system in ("two-source", "mcs-wide:n=10"):
        prior = evaluation.evaluate(
            system, "variance-index:blocking=true", 5_000_000, TEST_SEED
        ).aoi
        print(
            f"| `{system}` | untrained prior | {prior.mean:.5g} ± {prior.high - prior.mean:.2g} | |"
        )
        for algo in ("ppo", "dqn"):
            found, seconds = [], 0.0
            for seed in SEEDS:
                with tempfile.TemporaryDirectory() as folder:
                    start = time.process_time()
                    evaluation.train(system, algo, folder, seed=seed)
                    seconds += (time.process_time() - start) / len(SEEDS)
                    agent = policies.make(algo, system, path=folder)
                found.append(
                    f"{evaluation.evaluate(system, agent, 5_000_000, TEST_SEED).aoi.mean:.5g}"
                )
            print(f"| `{system}` | `{algo}` | {', '.join(found)} | {seconds:.0f} |", flush=True)


def share() -> None:
    """The part of training that is spent inside the environment."""
    inside, step = [], NativeVecEnv.step

    def timed_step(envs: NativeVecEnv, actions: object) -> object:
        start = time.perf_counter()
        outcome = step(envs, actions)
        inside.append(time.perf_counter() - start)
        return outcome

    def train(system: str, algo: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            evaluation.train(system, algo, folder, 300_000)

    runs = {
        "default PPO on `PollingVecEnv()`": lambda: PPO("MlpPolicy", PollingVecEnv()).learn(65_536),
        "`aoi train mcs-b:n=10 --algo ppo`": lambda: train("mcs-b:n=10", "ppo"),
        "`aoi train mcs-b:n=10 --algo dqn`": lambda: train("mcs-b:n=10", "dqn"),
        "`aoi train random --algo ppo`": lambda: train("random", "ppo"),
    }
    print("| training | share in the environment |\n| --- | --- |")
    for label, run in runs.items():
        inside.clear()
        with mock.patch.object(NativeVecEnv, "step", timed_step):
            start = time.perf_counter()
            run()
            seconds = time.perf_counter() - start - inside[0]  # the first step may compile
        print(f"| {label} | {sum(inside[1:]) / seconds:.1%} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    {"untuned": untuned, "specialists": specialists, "share": share}[sys.argv[1]]()
