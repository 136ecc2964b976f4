"""Collects each source's attempts, in order, as files are read."""

from array import array

import numpy as np

from aoi_env._support.arrays import Floats
from aoi_env._support.errors import InputError
from aoi_env._support.limits import MAX_SOURCES


class Traces:
    """A service time for each attempt, or `measured.LOST_MARK`."""

    def __init__(self) -> None:
        self._attempts: dict[str, array[float]] = {}
        self.files: dict[str, list[str]] = {}  # those that each source came from

    def add(self, source: str, file: str, attempts: Floats) -> None:
        if source not in self._attempts:
            if len(self._attempts) == MAX_SOURCES:
                raise InputError(
                    f"it names more than the limit of {MAX_SOURCES:,} sources; "
                    "check --source-column"
                )
            self._attempts[source], self.files[source] = array("d"), []
        self._attempts[source].frombytes(attempts.tobytes())
        if self.files[source][-1:] != [file]:
            self.files[source].append(file)

    def pop(self, source: str) -> Floats:
        return np.frombuffer(self._attempts.pop(source))
