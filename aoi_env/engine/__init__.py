"""The simulator: one step, which calls the hooks of a system's features by their addresses."""
