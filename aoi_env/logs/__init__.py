"""From logs to one table of polls, and on to systems. What a log leaves open is asked."""
