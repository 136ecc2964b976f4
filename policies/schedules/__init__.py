"""Cyclic and probabilistic schedules, which never read an age."""
