"""Results as terminal text, tables, data files and figures."""
