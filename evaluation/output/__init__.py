"""Results as terminal text, data files and figures."""
