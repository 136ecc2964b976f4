"""Standard output holds results alone, and holds them whole or the command fails."""

import ctypes
import errno
import io
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO, cast

from aoi_env._support.errors import InputError
from aoi_env._support.text import PLAINER_SIGNS

_BROKEN_PIPE = 141  # what a shell reports when the reader has gone


@contextmanager
def checked() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a narrow encoding must not lose a result
            stream.reconfigure(errors=PLAINER_SIGNS)
    with redirect_stdout(cast(TextIO, _Checked(sys.stdout))):
        yield


@contextmanager
def users_prints_aside() -> Iterator[None]:
    """What a user's policy prints goes to standard error, from C and from other programs too."""
    try:
        saved = os.dup(1)
    except OSError:  # it is closed, which `checked` reports
        saved = os.dup(2)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(AttributeError, OSError, TypeError, ValueError):
            sys.__stdout__.flush()  # type: ignore[union-attr]
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


class _Checked(io.TextIOBase):
    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._is_a_file = stream is not None and not stream.isatty() and stream is sys.__stdout__

    def write(self, text: str) -> int:
        try:
            if self._stream is None:
                raise OSError(errno.EBADF, "it is closed")
            if self._is_a_file:
                _write_unbuffered(self._stream, text)
            else:
                self._stream.write(text)
                self._stream.flush()
        except BrokenPipeError:
            sys.exit(_BROKEN_PIPE)
        except OSError as error:
            raise InputError(
                f"cannot write to standard output: {error.strerror}; what it holds is incomplete"
            ) from None
        return len(text)


def _write_unbuffered(stream: TextIO, text: str) -> None:
    """Python's own stream drops the rest after a short write, when it is unbuffered."""
    stream.flush()
    rest = memoryview(text.replace("\n", os.linesep).encode(stream.encoding, PLAINER_SIGNS))
    while rest:
        try:
            rest = rest[os.write(stream.fileno(), rest) :]
        except BlockingIOError:
            select.select([], [stream], [])
