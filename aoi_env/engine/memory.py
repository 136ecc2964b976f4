"""Some arrays as one run of bytes, which is much quicker to save and restore than each array."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from aoi_env._support.errors import InputError


class Memory:
    def __init__(self, arrays: Iterable[Any]) -> None:
        distinct = {id(array): array for array in arrays if array.size}.values()
        self._parts = [array.reshape(-1).view(np.uint8).data for array in distinct]
        ends = itertools.pairwise(itertools.accumulate(map(len, self._parts), initial=0))
        self._places = list(zip(self._parts, itertools.starmap(slice, ends), strict=True))

    def snapshot(self) -> bytes:
        return b"".join(self._parts)

    def restore(self, snapshot: bytes) -> None:
        if len(snapshot) != self._places[-1][1].stop:
            raise InputError("the state is of an environment with other arguments")
        for part, place in self._places:
            part[:] = snapshot[place]
