"""A failure in a user's code is bad input, with its line. A failure in ours is not."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from aoi_env._support.errors import InputError
from aoi_env._support.origins import last_place


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """For a block that does nothing but call a user's code."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        place = last_place(traceback.extract_tb(error.__traceback__))
        raise InputError(f"{what} raised {type(error).__name__}: {error}{place}") from error
