"""Sizes beyond which input is refused before anything is allocated."""

MAX_SOURCES = 1_000_000
MAX_PATTERN_LENGTH = 50_000_000
MAX_ENVIRONMENTS = 10_000_000
MAX_STEPS = 10**12
MAX_FILE_BYTES = 2 * 1024**3
MAX_SHEET_ROWS = 2**20  # as in Excel

# Interval estimates take fourth powers of times, which must stay within a float's range.
MIN_TIME = 1e-30
MAX_TIME = 1e30
MAX_SCOV = 1e12
