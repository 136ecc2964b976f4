"""The `aoi` script: what belongs to the process as a whole, which is mainly Ctrl-C.

Python's own handling is not enough. It waits for a long call to return, and while numba compiles,
the interrupt can be swallowed or become another error. Ending abruptly is safe, because every
file is written atomically.
"""

import gc
import os
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from types import FrameType

_INTERRUPTED = 130
_SECONDS_TO_TIDY_UP = 0.6
_SHOW_CURSOR = b"\x1b[?25h\n"


def run() -> None:
    pressed = threading.Event()
    gc.set_threshold(1_500_000)  # importing and compiling make many objects, and few cycles
    try:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            _watch_for_ctrl_c(pressed)
        _run_command()
    except BaseException:
        if not pressed.is_set():
            raise
        sys.exit(_INTERRUPTED)
    finally:
        with suppress(OSError):
            os.dup2(2, 1)  # what a user's policy prints at exit must not follow the results
        gc.freeze()  # or Python spends a third of a second freeing numba's objects


def _run_command() -> None:
    from aoi_env._util.errors import MissingExtraError, needing_full_install

    try:
        with needing_full_install():
            from evaluation.cli.app import main
    except MissingExtraError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    main()


# Python keeps its frames in chunks of 16 KB, and maps and unmaps one each time that a call crosses
# the end of the last. numba's deep calls do so a hundred thousand times, which takes most of a
# second. A frame of this size gets a chunk of 1 MB, in whose other half all later frames fit.
_run_command.__code__ = _run_command.__code__.replace(co_stacksize=2**16)


def _end_now() -> None:
    if temporaries := sys.modules.get("aoi_env._util.temporaries"):
        temporaries.remove_open()
    if os.isatty(2):
        os.write(2, _SHOW_CURSOR)  # a progress bar hides it
    os._exit(_INTERRUPTED)


def _watch_for_ctrl_c(pressed: threading.Event) -> None:
    def interrupt(number: int, frame: FrameType | None) -> None:
        pressed.set()
        sys.unraisablehook = lambda swallowed: None
        if any("importlib" in f.f_code.co_filename for f, _ in traceback.walk_stack(frame)):
            _end_now()  # an exception within torch's import would abort the process
        raise KeyboardInterrupt

    def end_in_time(signals: socket.socket, keep_open: socket.socket) -> None:
        while signals.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_SECONDS_TO_TIDY_UP)
        _end_now()

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=end_in_time, args=(reader, writer), daemon=True).start()
