"""`adaptive-index`: one index for real networks."""
