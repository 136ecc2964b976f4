"""`relaxed-index`: each source's Whittle index, from the relaxation that gives the bound."""
