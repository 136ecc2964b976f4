"""Exact analysis and bounds."""
