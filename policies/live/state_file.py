"""A scheduler's state file: its format, and reads and writes that never stop the polling.

Instants are seconds on the file's own time line, which begins with the first run and goes on over
restarts. So a source's record stays true for as long as the program leaves that source out.
"""

import itertools
import json
import logging
import numbers
import os
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from aoi_env._util import checks
from aoi_env._util.errors import MAX_SCOV, InputError, brief, located
from aoi_env.files import disk
from policies.live.estimates import LEAST_TIME

log = logging.getLogger(__name__)


FORMAT = 1
MARK = "scheduler_state"  # the key that tells this file from any other
HEAD = f'{{"format": {FORMAT}, "{MARK}": '
LONGEST_LIMIT = 366 * 86400.0  # seconds
LONGEST_POLL = 86400.0
LONGEST_GAP = 300.0  # between two writes, while polls begin
_MOST = 1e12  # of any count, and of any time

Record = dict[str, Any]

_BLANK = " \t\r\n\0\ufeff\ufffd"  # what an erased block of a disk reads as, too


class Key(NamedTuple):
    """A source's name as the file has it. `type` is empty for text and for integers."""

    name: str | int
    type: str


def key_of(name: Any) -> Key | None:
    """The key under which the file holds a source.

    It is `None` for a name that shows only its address, by which no later run would know it.
    """
    if isinstance(name, str):
        return Key(name, "")
    if isinstance(name, numbers.Integral):
        return Key(int(name), "")
    text = str(name)
    return None if " at 0x" in text else Key(text, type(name).__name__)


class StateFile:
    """The state file on disk. No trouble with it stops the polling, or destroys a file.

    A write replaces the whole file at once. It can be left to a thread, as a disk is slow.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"state must be a file's path, not {brief(path)}", "state")
        try:
            self.path = Path(path).expanduser().resolve()
            is_usable = self.path.is_file() if self.path.exists() else self.path.parent.is_dir()
        except (ValueError, RuntimeError):  # a null byte, or a loop of links
            is_usable = False
        except OSError:  # the disk's fault, which must not stop the polling
            self.path = Path(path).expanduser().absolute()
            is_usable = True
        if not is_usable:
            raise InputError(f"state must be a file in a folder that exists, not {path}", "state")
        self._may_write = True
        self._has_failed = False
        self._left_as: tuple[int, ...] | None = None
        self._pending: Record | None = None
        self._pending_lock = threading.Lock()
        self._disk_lock = threading.RLock()  # the collector may close a scheduler during a write

    def read(self) -> Record | None:
        """What the file holds. A damaged one is set aside, and another's is never written."""
        self._left_as = self._stamp()
        if self._left_as is None:
            return None
        try:
            return _state_in(self.path)
        except _NotOursError as error:
            self._leave_alone(str(error))
        except InputError as error:
            self._set_aside(error)
        return None

    def offer(self, state: Record) -> bool:
        """Makes it the next to be written. Returns whether no other was waiting."""
        with self._pending_lock:
            was_idle = self._pending is None
            self._pending = state
        return was_idle

    def write_soon(self, state: Record) -> None:
        if self.offer(state):
            try:
                threading.Thread(target=self.flush, name="scheduler state").start()
            except RuntimeError:  # there are no more threads to be had
                self.flush()

    def flush(self, yields_to_others: bool = False) -> None:
        """Writes what was offered last.

        With `yields_to_others`, a file stays as it is if something else has changed or removed it.
        """
        with self._disk_lock:
            with self._pending_lock:
                state = self._pending
                self._pending = None
            if state is None or not self._may_write:
                return
            if self._stamp() != self._left_as:
                if yields_to_others:
                    return
                self.read()  # to see whether it may be replaced
            if self._may_write:
                self._write(state)

    def _write(self, state: Record) -> None:
        try:
            disk.write_text(self.path, to_text(state))
        except (InputError, OSError) as error:
            if not self._has_failed:
                log.warning(f"{error}. Polling goes on, and the state is saved once that is mended")
            self._has_failed = True
        else:
            self._has_failed = False
            self._left_as = self._stamp()

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _leave_alone(self, cause: str) -> None:
        self._may_write = False
        log.warning(f"{self.path} {cause}. It is left as it is, and polling goes on with no state")

    def _set_aside(self, damage: InputError) -> None:
        names = (f"{self.path}.damaged-{number}" for number in itertools.count(1))
        aside = next(itertools.filterfalse(os.path.lexists, names))
        try:
            self.path.rename(aside)
        except OSError as error:
            self._leave_alone(f"is damaged ({damage}), and cannot be moved ({error.strerror})")
        else:
            self._left_as = None
            log.warning(
                f"{self.path} is damaged ({damage}). It is now {aside}; learning starts anew"
            )


class _NotOursError(Exception):
    """The file is sound for all we know, and must be left as it is."""


def _state_in(path: Path) -> Record:
    try:
        content = disk.read_bytes(path)
    except InputError as error:
        raise _NotOursError(f"cannot be checked ({error})") from None
    another_file = _NotOursError("is not a scheduler's state; name another file")
    try:
        data = json.loads(content)
    except (ValueError, RecursionError) as error:
        text = content.decode(errors="replace").strip(_BLANK)
        if path.suffix.lower() == ".json" or MARK in text or HEAD.startswith(text):
            raise InputError(f"it is not JSON: {error}") from None
        raise another_file from None
    if _holds_something_else(data):
        raise another_file
    if isinstance(data, dict) and type(data.get("format")) is int and data["format"] > FORMAT:
        raise _NotOursError(f"has format {data['format']}, which needs a newer aoi-env")
    return checked(data)


def _holds_something_else(data: Any) -> bool:
    if isinstance(data, dict):
        return MARK not in data and bool(data.keys() - {"format"})
    return isinstance(data, list) and bool(data)


# The JSON in the file, and the checks on each value in it.


def to_text(state: Record) -> str:
    """JSON with a line for each source."""
    head = json.dumps({key: value for key, value in state.items() if key != "sources"})
    sources = ",\n".join(map(json.dumps, state["sources"]))
    return f'{HEAD}{head.removesuffix("}")}, "sources": [\n{sources}\n]}}}}\n'


def checked(data: Any) -> Record:
    """The state in a file's JSON. An `InputError` names the first value that cannot be right."""
    state = _shaped({"format": partial(checks.whole, least=1), MARK: _of_type(dict)}, data)[MARK]
    now = _shaped({"time": _AMOUNT}, state)["time"]
    found = _shaped(_state_shape(now), state)
    shape = _source_shape(now)
    for index, source in enumerate(found["sources"]):
        with located(f"source {index + 1}"):
            found["sources"][index] = _shaped(shape, source)
            _check_the_order_of_polls(source["learned"])
    return found


def _check_the_order_of_polls(learned: Record | None) -> None:
    if not learned or not learned["failures"]:
        return
    if not learned["heard"] <= learned["first_failure"] <= learned["polled"]:
        raise InputError("first_failure must lie between heard and polled")


class _OrNull(NamedTuple):
    shape: Any


def _shaped(shape: dict[str, Any], data: Any) -> Record:
    """A shape gives for each key a check, or a further shape."""
    if not isinstance(data, dict):
        raise InputError(f"{brief(data)} is not an object")
    found: Record = {}
    for key, inner in shape.items():
        if key not in data:
            raise InputError(f"{key} is missing")
        found[key] = _value(inner, key, data[key])
    return found


def _value(shape: Any, key: str, value: Any) -> Any:
    if isinstance(shape, _OrNull):
        return None if value is None else _value(shape.shape, key, value)
    if isinstance(shape, dict):
        with located(key):
            return _shaped(shape, value)
    return shape(key, value)


def _between(least: float, most: float) -> Callable[[str, Any], float]:
    def check(key: str, value: Any) -> float:
        number = checks.finite(key, value)
        if not least <= number <= most:
            raise InputError(f"{key} must lie between {least:g} and {most:g}, not {number:g}")
        return number

    return check


def _of_type(*types: type) -> Callable[[str, Any], Any]:
    def check(key: str, value: Any) -> Any:
        if type(value) not in types:
            raise InputError(f"{key} cannot be {brief(value)}")
        return value

    return check


def _duration(key: str, value: Any) -> Record:
    found: Record = _value(_DURATION, key, value)
    if found["variance"] > MAX_SCOV * max(found["mean"], LEAST_TIME) ** 2:
        raise InputError(f"the variance of {key} is too large for its mean")
    return found


def _losses(key: str, value: Any) -> Record:
    found: Record = _value({"polls": _AMOUNT, "losses": _AMOUNT}, key, value)
    if found["losses"] > found["polls"]:
        raise InputError(f"{key} has more losses than polls")
    return found


def _outages(key: str, value: Any) -> Record:
    found: Record = _value({"count": _AMOUNT, "down": _AMOUNT, "watched": _AMOUNT}, key, value)
    if found["down"] > min(found["watched"], found["count"] * _MOST):
        raise InputError(f"{key} has more time down than its other values allow")
    return found


_AMOUNT = _between(0.0, _MOST)
_COUNT = partial(checks.whole, least=0, most=int(_MOST))
_FLAG = _of_type(bool)
_NUMBER = _OrNull(checks.finite)
_DURATION = {
    "count": partial(checks.whole, least=1, most=int(_MOST)),
    "mean": _between(LEAST_TIME / 2, LONGEST_POLL),
    "variance": _AMOUNT,
    "log_mean": _between(-100.0, 100.0),
    "log_variance": _between(0.0, 1e4),
}
TOLD = {  # the keys that an estimate began from
    "mean": _NUMBER,
    "scov": _NUMBER,
    "timeout": _NUMBER,
    "loss": _NUMBER,
    "outage_share": _NUMBER,
    "outage_time": _NUMBER,
    "arrival_interval": _NUMBER,
    "arrivals": _of_type(str),
    "deadline": _NUMBER,
    "max_late": _NUMBER,
}


def _state_shape(now: float) -> dict[str, Any]:
    return {
        "time": _AMOUNT,
        "next_write": _OrNull(_between(0.0, LONGEST_GAP)),  # null after a run that ended in order
        "clock": {"reading": checks.finite, "counts_from_boot": _FLAG, "wall": checks.finite},
        "started": _OrNull(_between(0.0, now)),
        "sources": _of_type(list),
    }


def _source_shape(now: float) -> dict[str, Any]:
    past = _between(-_MOST, now)
    learned = {
        "saved": past,
        "told": TOLD,
        "polls": _COUNT,
        "deliveries": _COUNT,
        "failures": _COUNT,
        "polled": past,
        "heard": past,
        "first_failure": past,
        "refuses": _FLAG,
        "is_woken": _FLAG,
        "was_cut_off": _FLAG,
        "reply": _OrNull(_duration),
        "failure": _OrNull(_duration),
        "loss": {"pooled": _between(0.0, 2.0), "recent": _losses, "lasting": _losses},
        "outages": _outages,
        "sampling": _OrNull({"interval": _between(1e-30, _MOST), "is_periodic": _FLAG}),
        "urgency": _between(0.0, 100.0),
        "balance": _between(-LONGEST_POLL, LONGEST_POLL),
        "credit": _OrNull(_between(-LONGEST_POLL, LONGEST_LIMIT)),
    }
    return {
        "name": _of_type(str, int),
        "type": _of_type(str),
        "started": _OrNull(past),
        "min_interval": _between(0.0, LONGEST_LIMIT),
        "retry_at": _between(0.0, now + LONGEST_LIMIT),
        "learned": _OrNull(learned),
    }
