"""Compiling, random streams, errors, limits, checks, progress and text. No physics."""
