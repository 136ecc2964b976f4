"""The `annealed` designer: ideal rates, whole counts, an even spread, and then annealing."""
