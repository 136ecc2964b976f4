"""Errors, checks, progress, text and users' code. Nothing here knows of ages."""

import time

IMPORTED_AT = time.time()  # before any other of the project's modules was read
