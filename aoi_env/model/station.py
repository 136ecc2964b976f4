"""What a base station records of each source: its last poll, its failures and its credit.

These are plain functions of an `entry` with the attributes that they name. The simulator compiles
them, and they run as they are on any Python object.
"""

from typing import Any


def record_poll(entry: Any, sampled_at: float) -> None:
    entry.polled_at = sampled_at


def record_reply(entry: Any, delivered: bool) -> None:
    entry.failures = 0 if delivered else entry.failures + 1


def refilled(credit: float, elapsed: float, rate: float, capacity: float) -> float:
    """Credit is a token bucket, which fills at the duty cycle."""
    return min(capacity, credit + rate * elapsed)
