"""Errors for bad input, the limits on its size, and whose code is to blame for a failure."""

import difflib
import importlib
import site
import sys
import sysconfig
import traceback
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_LIBRARIES = [
    *(Path(__file__).parents[2] / name for name in ("aoi_env", "policies", "evaluation")),
    *map(Path, [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]),
    Path(sys.prefix, "lib"),
    Path(sys.base_prefix, "lib"),
    Path(sys.base_prefix, "DLLs"),
]

# Sizes beyond which input is refused before anything is allocated.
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


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure.

    Args:
        message: What is wrong, and what to do about it.
        field: The key or argument that holds the bad value, if there is one.
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        # These let a file reader point at the place that holds the value.
        self.field = field
        self.source: int | None = None


class NotApplicableError(InputError):
    """A sound policy was asked for on a sound system that it does not cover.

    Args:
        message: Why it does not apply.
        field: The key or argument that stands in the way, if there is one.
    """


class NoDataError(InputError):
    """A file holds nothing to use. Among several, it is left out."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest as a suggestion."""
    known = list(choices)
    near = difflib.get_close_matches(str(name).lower(), known, n=1)
    suggestion = f" Did you mean {near[0]!r}?" if near else ""
    cure = f"Choose from: {', '.join(known)}." if known else "There are none; leave it out."
    return InputError(f"unknown {what} {brief(name)}.{suggestion} {cure}", field=str(name))


def check_known(what: str, names: Iterable[str], choices: Collection[str]) -> None:
    """Refuse the first of `names` that is not among `choices`."""
    for name in names:
        if name not in choices:
            raise unknown(what, name, choices)


def require_extra(extra: str, module: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs the extra {extra!r} ({error}); in a clone of aoi-env, run: "
            f'pip install ".[{extra}]"'
        ) from None


@contextmanager
def needing_full_install() -> Iterator[None]:
    """Name the cure if one of our modules needs a package that a gateway's install leaves out."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs the full install ({error}); in a clone of aoi-env, run: pip install ."
        ) from None


def brief(value: object) -> str:
    """`repr`, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


@contextmanager
def located(place: str, source: int | None = None) -> Iterator[None]:
    """Say where an `InputError` raised in the block arose."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        error.source = error.source if source is None else source
        raise


@contextmanager
def pointing_at(key: str) -> Iterator[None]:
    """Make errors point at a file's own key, not at one within what that key holds or names."""
    try:
        with located(key):
            yield
    except InputError as error:
        error.field = key
        error.source = None
        raise


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Turn a failure in a user's code into an `InputError` with its line.

    The block must do nothing but call that code, since a failure in ours is not bad input.
    """
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        place = last_place(traceback.extract_tb(error.__traceback__))
        raise InputError(f"{what} raised {type(error).__name__}: {error}{place}") from error


# A user's own code, told from this project's and from installed libraries'.


def is_users_file(path: str) -> bool:
    is_built_in = path.startswith("<frozen")
    return not (is_built_in or any(Path(path).is_relative_to(folder) for folder in _LIBRARIES))


def is_users_module(module: object) -> bool:
    scope = getattr(module, "__dict__", {})
    if scope.get("__name__") in sys.builtin_module_names:
        return False
    return is_users_file(scope.get("__file__") or next(iter(scope.get("__path__", [])), ""))


def place_of(function: Any = None) -> str:
    """` (file, line n)`: where a function is defined, or else the user's line that is running."""
    if function is not None:
        code = getattr(function, "py_func", function).__code__
        return f" ({code.co_filename}, line {code.co_firstlineno})"
    frames = traceback.extract_stack()
    return last_place([frame for frame in frames if frame.name != "__init__"])


def last_place(frames: list[traceback.FrameSummary]) -> str:
    theirs = [frame for frame in frames if is_users_file(frame.filename)]
    return f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
