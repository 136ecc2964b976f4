"""Errors for bad input, and the wording that they share."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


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
    """For imports of our own modules, whose dependencies a gateway's install leaves out."""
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
    """Errors point at a file's own key, not at one within what that key holds or names."""
    try:
        with located(key):
            yield
    except InputError as error:
        error.field, error.source = key, None
        raise
