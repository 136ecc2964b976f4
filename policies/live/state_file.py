"""A scheduler's state file on disk. No trouble with it stops the polling, or destroys a file."""

import itertools
import json
import logging
import os
import threading
from pathlib import Path
from typing import Any

from aoi_env._support.errors import InputError, brief
from aoi_env.files import disk
from policies.live import state_format
from policies.live.state_format import FORMAT, HEAD, MARK, Record

log = logging.getLogger(__name__)

_BLANK = " \t\r\n\0\ufeff\ufffd"  # what an erased block of a disk reads as, too


class _NotOursError(Exception):
    """The file is sound for all we know, and must be left as it is."""


class StateFile:
    """A write replaces the whole file at once. It can be left to a thread, as a disk is slow."""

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
            disk.write_text(self.path, state_format.to_text(state))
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
    return state_format.checked(data)


def _holds_something_else(data: Any) -> bool:
    if isinstance(data, dict):
        return MARK not in data and bool(data.keys() - {"format"})
    return isinstance(data, list) and bool(data)
