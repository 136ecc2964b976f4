"""Tools for a real network: its audit, advice on it, and a schedule to run on it."""
