"""Array types shared by the three packages."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Observation = NDArray[np.float32]
Streams = NDArray[np.uint64]
Records = Any  # structured arrays, whose fields a type checker cannot see

ArrayT = TypeVar("ArrayT", bound=NDArray[Any])


def read_only(array: ArrayT) -> ArrayT:
    array.flags.writeable = False
    return array
