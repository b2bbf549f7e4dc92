"""Stop promptly on Ctrl-C or SIGTERM, whatever the workers are doing."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_CLEANUP_SECONDS = 5.0
_EXIT_SECONDS = 0.5


@contextmanager
def stoppable(advice: str) -> Iterator[None]:
    """On a signal, unwind the block and exit with the shell's code for it: 130 or 143."""
    codes: list[int] = []

    def stop(number: int, _frame: FrameType | None) -> None:
        if codes:
            return  # `timeout` and batch systems often send two; cleaning up has a deadline already.
        codes.append(128 + number)
        with suppress(OSError):
            os.write(2, f"\nStopped. {advice}".rstrip().encode(errors="replace") + b"\n")
        _exit_within(_CLEANUP_SECONDS, codes[0])
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
    try:
        yield
    finally:
        if codes:
            # Python would wait for threads that are in the middle of a task.
            _exit_within(_EXIT_SECONDS, codes[0])
            sys.exit(codes[0])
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
