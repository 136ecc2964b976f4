"""`Scheduler`: `adaptive-index` for a real poller, which learns its sources as it runs."""
