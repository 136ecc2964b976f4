"""Known histories of polls, written as many loggers would, and a check of how they are read."""
