"""A scheduler's log: a CSV file with a row for each poll. A failure to write never stops it."""

import csv
import io
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from aoi_env._util.errors import InputError, brief
from aoi_env._util.text import spreadsheet_cell
from aoi_env.files.poll_logs import COLUMNS, FORMAT
from aoi_env.model.source import Source

log = logging.getLogger(__name__)

_HEADER = (",".join(COLUMNS) + "\n").encode()


class PollLog:
    """A CSV file with a row for each poll.

    It opens the file for each row, so that it may be rotated, and nothing needs closing.
    """

    def __init__(self, path: str | os.PathLike[str], epoch: Callable[[], float]) -> None:
        """`epoch` gives the stamp of the scheduler's time 0."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"log must be a file's path, not {brief(path)}", "log")
        self._path = Path(path).expanduser().absolute()
        self._epoch = epoch
        self._lost = 0
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise InputError(f"log must be a file in a folder that exists, not {path}", "log")
        # A power cut may have left half a row, which the next one must not be joined to.
        self._needs_newline = False
        if self._path.is_file() and self._path.stat().st_size:
            with self._path.open("rb") as file:
                if file.readline(2 * len(_HEADER)).strip() != _HEADER.strip():
                    raise InputError(f"{path} is not a scheduler's log; name another file", "log")
                file.seek(-1, os.SEEK_END)
                self._needs_newline = file.read() != b"\n"
        self._append(b"")

    def add(
        self, source: Source, started: float, took: float, ok: bool, sampled_at: float | None
    ) -> None:
        epoch = self._epoch()
        sampled = "" if sampled_at is None else f"{epoch + sampled_at:.6f}"
        times = f"{epoch + started:.6f}", spreadsheet_cell(source.name), f"{took:.6f}"
        keys = f"{source.weight:.12g}", source.deadline
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(
            [*times, "ok" if ok else "failed", sampled, *keys, FORMAT]
        )
        self._append(text.getvalue().encode())

    def _append(self, row: bytes) -> None:
        try:
            with self._path.open("ab", buffering=0) as file:
                size = os.fstat(file.fileno()).st_size
                data = row
                if not size:
                    data = _HEADER + row
                elif self._needs_newline:
                    data = b"\n" + row
                if file.write(data) != len(data):
                    with suppress(OSError):  # half a row would be read as a wrong one
                        file.truncate(size)
                    raise OSError("there is no room for a whole row")
        except OSError as error:
            if not self._lost:
                log.warning(f"cannot write {self._path}: {error}. Polling goes on without a log")
            self._lost += 1
        else:
            if self._lost:
                log.warning(
                    f"{self._path} is written again, and lacks {self._lost:,} polls; an audit "
                    "will take that gap for a time without any"
                )
            self._lost = 0
            self._needs_newline = False
