"""The agent's view: observations, rewards, and the Gymnasium and SB3 classes."""
