"""Measuring policies on simulated paths: drivers, statistics and diagnosis."""
