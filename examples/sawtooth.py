"""Step the environment with a zoo policy, and save the README's picture as sawtooth.png."""

import gymnasium as gym
from matplotlib.image import imsave

import aoi_env
import policies

system = aoi_env.System.from_moments(
    weights=[6, 2, 1],
    means=[2, 3, 5],
    scov=0.3,
    loss=0.1,
    names=["boiler", "valve", "meter"],
    name="plant",
)
env = gym.make("aoi_env/Polling-v0", system=system, render_mode="rgb_array")
policy = policies.make("variance-index", system)

observation, info = env.reset(seed=0)
area = time = 0.0
for _ in range(40):
    action, _ = policy.predict(observation)
    observation, reward, terminated, truncated, info = env.step(action)
    area += info["area"]
    time += info["duration"]

print(f"AoI so far: {area / time:.2f}")
imsave("sawtooth.png", env.render())
