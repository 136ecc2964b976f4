"""The public `Feature`, and the features that are written against it. Nothing here needs numba."""
