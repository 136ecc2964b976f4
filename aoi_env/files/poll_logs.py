"""The format of the log that `policies.Scheduler` writes."""

FORMAT = 1
COLUMNS = (
    *("timestamp (s)", "source", "duration (s)", "status", "sampled_at (s)"),
    *("weight", "deadline (s)", "format"),
)
