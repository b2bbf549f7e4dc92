"""Hold BLAS to one thread while tasks run, since dask already keeps every core busy."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    # SciPy has a BLAS of its own, which a controller sees only if it is loaded already.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


def _limit() -> Any:
    return _libraries().limit(limits=1)


class _ProcessLimit:
    """The first user sets it and the last lifts it.

    threadpoolctl heeds only the thread that set a process-wide limit. Users come and go on any, so one is kept for it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._lifting = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                keeper = self._lifting.enter_context(ThreadPoolExecutor(1, "kpdask-blas"))
                limit = keeper.submit(_limit).result()
                self._lifting.callback(keeper.submit, limit.restore_original_limits)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._lifting.close()


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """MKL and OpenMP count threads for each caller, and so need the second limit."""
    with _process_limit, _limit():
        yield
