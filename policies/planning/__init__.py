"""Policies that look at what follows a poll."""
