"""Training agents with Stable-Baselines3. Needs the extra `rl`."""
