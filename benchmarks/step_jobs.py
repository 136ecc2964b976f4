"""The steps that `against.py` and `speed.py` time.

They use public names alone, and so run in any checkout. As a script, this reads the name of a job
from each line of its input, runs the job, and prints the processor time of one step.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym

import aoi_env
import evaluation
import policies

NETWORK = "aoi_env/Network-v0"
EPISODE = 1001  # the default length, and the step that resets


class Job(NamedTuple):
    run: Callable[[], object]
    units: int  # the steps, or searches, in one run


def env_steps(env: gym.Env[Any, Any], steps: int = 20_000) -> Job:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [int(env.action_space.sample()) for _ in range(steps)]

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return Job(run, steps)


def vector_steps(envs: gym.vector.VectorEnv[Any, Any, Any], steps: int = 2000) -> Job:
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps)]

    def run() -> None:
        for action in actions:
            envs.step(action)

    return Job(run, steps * envs.num_envs)


@policies.index_policy
def by_channel(age: float, source: Any) -> float:
    return age * source.weight / (1 + source.channel)


@policies.index_policy
def by_channel_and_travel(age: float, source: Any) -> float:
    return age * source.weight / (1 + source.channel) / (source.slot + source.travel)


@policies.index_policy
def by_gain_and_queue(age: float, source: Any) -> float:
    return source.gain * source.weight * (1 + source.queued)


def evaluated(system_name: str, policy_name: str, steps: int) -> Job:
    system = aoi_env.load_system(system_name)
    if policy_name == "observing":
        rules = {"survey": by_channel_and_travel, "fading": by_channel, "queues": by_gain_and_queue}
        policy = rules[system_name](system)
    else:
        policy = policies.make(policy_name, system)
    return Job(lambda: evaluation.evaluate(system, policy, steps), steps)


@functools.cache
def job_named(name: str) -> Job:
    match name.split():
        case ["evaluate", system, policy, steps]:
            return evaluated(system, policy, int(steps))
        case ["network", copies, system]:
            given = aoi_env.random_systems() if system == "sampled" else system
            return vector_steps(gym.make_vec(NETWORK, int(copies), system=given), EPISODE)
        case ["single", env_id]:
            return env_steps(gym.make(env_id))
        case ["vector", copies, env_id]:
            return vector_steps(gym.make_vec(env_id, int(copies)))
    raise ValueError(f"there is no job {name!r}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", evaluation.UntrustedRunWarning)
    for line in sys.stdin:
        job = job_named(line.strip())
        start = time.process_time()
        job.run()
        print((time.process_time() - start) / job.units, flush=True)
