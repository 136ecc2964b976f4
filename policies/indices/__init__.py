"""Policies that poll the source of highest index."""
