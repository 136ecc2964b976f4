"""What the commands share: arguments, help, progress, messages and standard output."""

import ctypes
import errno
import io
import logging
import logging.handlers
import math
import os
import select
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Annotated, Any, TextIO, cast

import typer

from aoi_env._util import progress
from aoi_env._util.errors import InputError
from aoi_env._util.text import PLAINER_SIGNS, printable

_BROKEN_PIPE = 141  # what a shell reports when the reader has gone

_SECONDS_BETWEEN_LINES = 5.0
_NOTABLE_COMPILING = 2.0  # seconds

_SYSTEM = "A name from 'aoi list', with options as in mcs-b:n=10; a system file; or file.py:name."


def option(metavar: str, meaning: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=meaning)


def argument(metavar: str, meaning: str) -> Any:
    return typer.Argument(metavar=metavar, help=meaning, show_default=False)


def flag(name: str, meaning: str) -> Any:
    return typer.Option(name, help=meaning)


SystemArgument = Annotated[str, argument("SYSTEM", _SYSTEM)]
JsonFlag = Annotated[bool, flag("--json", "Print JSON.")]
PerSourceFlag = Annotated[bool, flag("--per-source", "Show each source's figures.")]


def examples(*commands: str) -> str:
    # \b tells the help formatter to keep the lines as they are.
    return "\b\nExamples:\n" + "\n".join(f"  {command}" for command in commands)


# Progress and messages, which go to standard error.


def say(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def say_unmodelled(policy: str, features: list[str]) -> None:
    if features:
        say("warning", f"{policy} is made without {', '.join(features)}: unmodelled")


@contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say("stopped", "finished work is saved; run the same command to go on")
        raise typer.Exit(130) from None


class _Messages(logging.Handler):
    """Says each thing once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say("warning" if record.levelno >= logging.WARNING else "note", message)


@contextmanager
def reporting() -> Iterator[None]:
    """Show the packages' notes, warnings and progress."""
    handler = _Messages()
    loggers = [logging.getLogger(name) for name in ("aoi_env", "policies", "evaluation")]
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        with progress.shown_by((_Bars() if sys.stderr.isatty() else _Lines()).task):
            yield
    finally:
        for logger in loggers:
            logger.setLevel(logging.NOTSET)
            logger.removeHandler(handler)


@contextmanager
def warnings_kept() -> Iterator[list[str]]:
    """Collect the warnings of a block, in a list that is filled when the block ends."""
    kept: list[str] = []
    handler = logging.handlers.BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    logging.getLogger().addHandler(handler)
    try:
        yield kept
    finally:
        logging.getLogger().removeHandler(handler)
        kept += dict.fromkeys(record.getMessage() for record in handler.buffer)


class _Bars:
    """Progress bars that vanish when the work is done."""

    def __init__(self) -> None:
        from rich import progress as bars
        from rich.console import Console

        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            console=Console(file=sys.stderr),
            transient=True,
            redirect_stdout=False,
        )

    @contextmanager
    def task(self, label: str, total: float | None) -> Iterator[progress.Advance]:
        task = self._bars.add_task(printable(label, 36), total=total)
        self._bars.start()
        try:
            yield lambda amount: self._bars.advance(task, amount)
        finally:
            self._bars.remove_task(task)
            if not self._bars.tasks:
                self._bars.stop()


class _Lines:
    """Shows progress in a log file: a line now and then, and none for quick work."""

    def __init__(self) -> None:
        self._compiling = 0.0

    @contextmanager
    def task(self, label: str, total: float | None) -> Iterator[progress.Advance]:
        done = 0.0
        last_line = time.monotonic()

        def advance(amount: float) -> None:
            nonlocal done, last_line
            done += amount
            if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                say(printable(label, 60), f"{done / total:.0%}" if total else f"{done:,.0f} done")

        if label == progress.COMPILING and self._compiling > _NOTABLE_COMPILING:
            say(label, "this takes a while, the first time that a kind of system or policy runs")
            self._compiling = -math.inf
        yield advance
        if label == progress.COMPILING:
            self._compiling += time.monotonic() - last_line


# Standard output holds results alone, and holds them whole or the command fails.


@contextmanager
def checked() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a narrow encoding must not lose a result
            stream.reconfigure(errors=PLAINER_SIGNS)
    with redirect_stdout(cast(TextIO, _Checked(sys.stdout))):
        yield


@contextmanager
def users_prints_aside() -> Iterator[None]:
    """Send what a user's policy prints to standard error, from C and other programs too."""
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
