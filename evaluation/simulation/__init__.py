"""Measuring policies on simulated paths: plans, drivers, statistics and diagnosis."""
