"""Compiling, random streams, errors, limits, checks, progress and text. No physics."""

import time

IMPORTED_AT = time.time()  # before any other of the project's modules was read
