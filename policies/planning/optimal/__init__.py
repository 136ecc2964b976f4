"""The `optimal` policy: dynamic programming over the ages of a few sources."""
