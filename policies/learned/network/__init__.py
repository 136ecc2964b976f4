"""`network-ppo`: an agent for real networks, which starts from `adaptive-index`."""
