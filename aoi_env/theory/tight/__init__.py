"""Bounds on every policy that take the whole distribution of each service time into account."""
