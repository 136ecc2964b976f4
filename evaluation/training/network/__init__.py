"""Training `network-ppo`."""
