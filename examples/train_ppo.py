"""Train a plain PPO model on the native VecEnv, and compare it with two of the zoo."""

from stable_baselines3 import PPO

import evaluation
from aoi_env.sb3 import PollingVecEnv

envs = PollingVecEnv(64, system="two-source")
model = PPO("MlpPolicy", envs, n_steps=64, batch_size=256, seed=0).learn(50_000)

comparison = evaluation.compare("two-source", [model, "round-robin", "closed-form"], steps=200_000)
for result in comparison.ranked():
    print(f"{result.policy:12} AoI {result.aoi.low:.2f} to {result.aoi.high:.2f}")
