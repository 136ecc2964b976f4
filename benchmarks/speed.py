"""Speed beside the peers, as ratios within one run: `python benchmarks/speed.py`.

It then reports copies, states, growth, sweeps, start-up and Ctrl-C. Name parts to run only those.
"""

import copy
import functools
import math
import os
import statistics
import sys
import tempfile
import time
import timeit
from pathlib import Path

import baselines
import gymnasium as gym
import numpy as np
import responsiveness
import scaling
from simpy_plant import simpy_plant
from step_jobs import Job, env_steps, vector_steps

import aoi_env
import evaluation
import policies

ROUNDS = 7


def contests() -> dict[str, tuple[Job, Job]]:
    """Ours and theirs. Each baseline is first checked to give our answer."""
    system = aoi_env.load_system("mcs-b")
    wide = aoi_env.load_system("mcs-wide:n=10")
    searched = policies.make("is", system)
    whittle = policies.make("whittle", system)
    pattern = searched.pattern
    env_id = "aoi_env/Polling-v0"
    for policy, theirs in (
        (searched, baselines.simpy_pattern(system, pattern, 300_000)),
        (whittle, baselines.simpy_whittle(system, 300_000)),
    ):
        assert math.isclose(evaluation.evaluate(system, policy).aoi.mean, theirs, rel_tol=0.02)
    assert baselines.literal_insertion_search(wide) == policies.make("is", wide).pattern
    plant = aoi_env.load_system("plant")
    network = "aoi_env/Network-v0"
    adaptive = policies.make("adaptive-index", plant)
    late = evaluation.evaluate(plant, adaptive).refined.mean
    assert math.isclose(late, simpy_plant(plant, adaptive.tables, 300_000), rel_tol=0.02)
    return {
        "gym.make step, 10 sources | CartPole-v1": (
            env_steps(gym.make(env_id, system="mcs-b:n=10")),
            env_steps(gym.make("CartPole-v1")),
        ),
        "vector step, 1,024 environments | CartPole's native vector environment": (
            vector_steps(gym.make_vec(env_id, 1024, system="mcs-b:n=10")),
            vector_steps(gym.make_vec("CartPole-v1", 1024)),
        ),
        "Network-v0 step on plant | CartPole-v1": (
            env_steps(gym.make(network, system=plant)),
            env_steps(gym.make("CartPole-v1")),
        ),
        "the same, 1,024 environments | CartPole's native vector environment": (
            vector_steps(gym.make_vec(network, 1024, system=plant)),
            vector_steps(gym.make_vec("CartPole-v1", 1024)),
        ),
        "evaluate, adaptive-index on plant | the same model and index in SimPy": (
            Job(lambda: evaluation.evaluate(plant, adaptive, 3_000_000), 3_000_000),
            Job(lambda: simpy_plant(plant, adaptive.tables, 20_000), 20_000),
        ),
        "evaluate, IS on mcs-b | SimPy": (
            Job(lambda: evaluation.evaluate(system, searched, 20_000_000), 20_000_000),
            Job(lambda: baselines.simpy_pattern(system, pattern, 100_000), 100_000),
        ),
        "evaluate, Whittle on mcs-b | SimPy with a NumPy argmax": (
            Job(lambda: evaluation.evaluate(system, whittle, 3_000_000), 3_000_000),
            Job(lambda: baselines.simpy_whittle(system, 50_000), 50_000),
        ),
        "insertion search, mcs-wide:n=10 | a literal NumPy Algorithm 1": (
            Job(lambda: [policies.make("is", wide) for _ in range(500)], 500),
            Job(lambda: baselines.literal_insertion_search(wide), 1),
        ),
    }


def seconds_each(job: Job) -> float:
    start = time.perf_counter()
    job.run()
    return (time.perf_counter() - start) / job.units


def alternating_times(jobs: tuple[Job, Job]) -> np.ndarray:
    """Alternating the two lets both meet the same machine; the first round warms up."""
    return np.array([[seconds_each(job) for job in jobs] for _ in range(ROUNDS + 1)][1:])


def peers(folder: Path) -> None:
    print("| what | against | ours | theirs | ratio | range |\n" + "| --- " * 6 + "|")
    for label, jobs in contests().items():
        times = alternating_times(jobs)
        ratios = times[:, 1] / times[:, 0]
        ours, theirs = (
            f"{float(f'{1e6 * seconds:.4g}'):,.10g} µs" for seconds in np.median(times, axis=0)
        )
        spread = f"{ratios.min():,.1f}–{ratios.max():,.1f}"
        print(f"| {label} | {ours} | {theirs} | {statistics.median(ratios):,.1f}× | {spread} |")


def copies(folder: Path) -> None:
    print("| copies of `plant` | against as many of CartPole |\n| --- | --- |")
    for count in (64, 1024, 8192):
        jobs = (
            vector_steps(gym.make_vec("aoi_env/Network-v0", count, system="plant")),
            vector_steps(gym.make_vec("CartPole-v1", count)),
        )
        ours, theirs = alternating_times(jobs).T
        print(f"| {count:,} | {statistics.median(theirs / ours):.1f}× |")


def states(scratch: Path) -> None:
    print("| system | `get_state` and `set_state`, in steps | with `reseed` | a deep copy |")
    print("| --- " * 4 + "|")
    for system in ("outages", "plant", "survey"):
        env = gym.make("aoi_env/Network-v0", system=system).unwrapped
        ways = [
            (lambda env=env: env.set_state(env.get_state()), 20_000),
            (lambda env=env: env.set_state(env.get_state(), reseed=True), 5000),
            (lambda env=env: copy.deepcopy(env), 50),
        ]
        ratios = []
        for way, times in ways:
            job = Job(functools.partial(timeit.timeit, way, number=times), times)
            ours, step = alternating_times((job, env_steps(env))).T
            ratios.append(f"{statistics.median(ours / step):,.1f}")
        print(f"| `{system}` | {' | '.join(ratios)} |")


PARTS = {
    "peers": peers,
    "copies": copies,
    "states": states,
    "growth": scaling.growth,
    "sweep": scaling.sweep_speed_up,
    "start-up": responsiveness.start_up,
    "ctrl-c": responsiveness.interrupts,
}

if __name__ == "__main__":
    os.environ["AOI_CACHE_DIR"] = ""  # so that each design is made, and not read
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[part](Path(scratch))
        print()
