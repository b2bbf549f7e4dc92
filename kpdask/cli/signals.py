"""Stop promptly on Ctrl-C or SIGTERM, whatever the workers are doing."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

# How long a stopped job may take to save its checkpoints and release its lock, and then to exit by itself.
_CLEANUP_SECONDS = 5.0
_EXIT_SECONDS = 0.5
# A shell reports a signal as this plus its number.
_SIGNAL_EXIT_BASE = 128
_STDERR = 2


@contextmanager
def stoppable(advice: str) -> Iterator[None]:
    """On a signal, unwind the block and exit with the shell's code for it: 130 or 143."""
    exit_code: int | None = None

    def stop(number: int, _frame: FrameType | None) -> None:
        nonlocal exit_code
        if exit_code is not None:
            return  # `timeout` and batch systems often send two; cleaning up has a deadline already.
        exit_code = _SIGNAL_EXIT_BASE + number
        with suppress(OSError):
            os.write(_STDERR, f"\nStopped. {advice}".rstrip().encode(errors="replace") + b"\n")
        _exit_within(_CLEANUP_SECONDS, exit_code)
        raise KeyboardInterrupt

    earlier = {}
    # Python lets only the main thread set a handler.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            earlier[number] = signal.signal(number, stop)
    try:
        yield
    finally:
        if exit_code is not None:
            # Python would wait for threads that are in the middle of a task.
            _exit_within(_EXIT_SECONDS, exit_code)
            sys.exit(exit_code)
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _exit_within(seconds: float, code: int) -> None:
    def exit_now() -> None:
        for child in multiprocessing.active_children():
            child.kill()
        os._exit(code)

    timer = threading.Timer(seconds, exit_now)
    timer.daemon = True
    timer.start()
