"""Messages and progress, on stderr through the `kpdask` logger."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("kpdask")

_BAR_DELAY_SECONDS = 1.0
_LINE_INTERVAL_SECONDS = 30.0


@contextmanager
def progress(title: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished steps: a bar on a terminal, otherwise occasional log lines."""
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with tqdm(desc=title, total=total, delay=_BAR_DELAY_SECONDS, leave=False, unit="task") as bar:
            yield bar.update
        return
    done, last_line = 0, time.monotonic()

    def advance(steps: int) -> None:
        nonlocal done, last_line
        done += steps
        if time.monotonic() - last_line >= _LINE_INTERVAL_SECONDS:
            last_line = time.monotonic()
            log.info("%s: %d%s tasks done", title, done, f" of {total}" if total else "")

    yield advance
