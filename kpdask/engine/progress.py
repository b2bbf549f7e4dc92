"""Messages and progress, on stderr through the `kpdask` logger."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("kpdask")

# A bar for a shorter pass would only flicker.
_BAR_DELAY_SECONDS = 1.0
# Often enough to show life in a batch job's log, without flooding it.
_LINE_INTERVAL_SECONDS = 30.0


@contextmanager
def progress(title: str, total: int | None, earlier: int = 0) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished steps: a bar on a terminal, otherwise occasional log lines.

    `earlier` steps were done before a resume, and say nothing of the speed.
    """
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with tqdm(desc=title, total=total, initial=earlier, delay=_BAR_DELAY_SECONDS, leave=False, unit="task") as bar:
            yield bar.update
        return
    done = earlier
    start = time.monotonic()
    last_line = start

    def advance(steps: int) -> None:
        nonlocal done, last_line
        done += steps
        now = time.monotonic()
        if now - last_line < _LINE_INTERVAL_SECONDS:
            return
        last_line = now
        if total:
            left = tqdm.format_interval((now - start) * (total - done) / (done - earlier))
            log.info("%s: %d of %d tasks done, about %s left", title, done, total, left)
        else:
            log.info("%s: %d tasks done", title, done)

    yield advance


class Tally:
    """Tells `advance` of each finished task once, though the tasks may be run again from the start."""

    def __init__(self, advance: Callable[[int], object]) -> None:
        self._advance = advance
        self._finished = 0
        self._told = 0

    def advance(self, tasks: int) -> None:
        self._finished += tasks
        if self._finished > self._told:
            self._advance(self._finished - self._told)
            self._told = self._finished

    def start_again(self) -> None:
        self._finished = 0
