"""Learned agents: one small network, shared by all sources, run without torch."""
