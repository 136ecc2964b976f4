"""The boards' stock learners, as in `aoi benchmark --learner benchmarks/stock.py:ppo`.

Each is the library's default network and settings, but for shorter rollouts of more copies.
"""

from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

COPIES, ROLLOUT, BATCH = 128, 64, 1024


def _trained(algorithm, make_envs, steps, seed):
    envs = make_envs(COPIES, sb3=True)
    model = algorithm("MultiInputPolicy", envs, n_steps=ROLLOUT, batch_size=BATCH, seed=seed)
    model.set_logger(Logger(None, []))
    return model.learn(steps - steps % (COPIES * ROLLOUT))


def ppo(make_envs, steps, seed):
    return _trained(PPO, make_envs, steps, seed)


def maskable_ppo(make_envs, steps, seed):
    return _trained(MaskablePPO, make_envs, steps, seed)
