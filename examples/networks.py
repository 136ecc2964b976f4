"""Draws two servers at work under a duty cycle, and prints each source's duty and tail."""

import gymnasium as gym
from matplotlib import pyplot

import aoi_env
import evaluation
import policies

system = aoi_env.System.from_moments(
    means=[1, 2, 4, 1, 2], scov=0.25, loss=0.1, timeout=5, servers=2, duty_cycle=0.3, max_credit=2
)
env = gym.make("aoi_env/Network-v0", system=system, render_mode="rgb_array")
policy = policies.make("adaptive-index", system)
obs, _ = env.reset(seed=0)
for _ in range(60):
    obs, *_ = env.step(policy.predict(obs)[0])
pyplot.imsave("servers.png", env.render())

for source in evaluation.evaluate(system, policy, tails=True).sources:
    print(f"{source.name}: duty {source.duty.mean:.2f}, 99% below {source.quantiles[0.99]:.2f}")
