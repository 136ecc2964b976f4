"""One writer at a time in a folder, where the disk can tell."""

import errno
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from aoi_env._util.errors import InputError

log = logging.getLogger(__name__)

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path, when_busy: Callable[[], None]) -> Iterator[None]:
    """Hold a lock for the length of a block.

    Waits for another holder, unless `when_busy` raises. A lock ends with its process.
    """
    path = folder / ".lock"
    if not _has_locks(path):
        log.warning(f"the disk of {folder} has no file locks; start no second run in that folder")
        yield
        return
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        when_busy()
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _has_locks(path: Path) -> bool:
    """Tried directly, since some versions of filelock take a failure for a lock that is held."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        # Unlike a trial on the lock's own file, this one cannot turn another run away.
        with tempfile.TemporaryFile(dir=path.parent) as trial:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise InputError(f"cannot lock {path}: {error.strerror}") from None
        return False
    return True
