"""`Feature`, with the registry of keys, and every built-in feature. Nothing here needs numba."""
