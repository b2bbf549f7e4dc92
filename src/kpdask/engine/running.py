"""Hand tasks to whichever dask scheduler is current."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import dask
from dask.delayed import Delayed
from threadpoolctl import ThreadpoolController

from kpdask.engine.cluster import current_client, losses_explained

_FAN_IN = 4


class _OneBlasThread:
    """BLAS limits are process-wide, so the first task to start sets them and the last to end lifts them."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limiter.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


one_blas_thread = _OneBlasThread()


class _Call:
    """Keeps its arguments from dask, which would search them for collections and hash them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *inputs: Any) -> Any:
        with one_blas_thread():
            return self.function(*inputs)


def task(function: Callable[..., Any], *arguments: Any, after: Sequence[Delayed] = ()) -> Delayed:
    """A task that calls `function` with `arguments`, followed by the results of the tasks in `after`."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(_Call(partial(function, *arguments)), name=name, traverse=False)(*after, dask_key_name=name)


def held(value: Any) -> Delayed:
    """A value that many tasks need, so that the graph has it once."""
    return task(_identity, value)


def _identity(value: Any) -> Any:
    return value


def tree(combine: Callable[..., Any], tasks: Sequence[Delayed]) -> Delayed:
    """Combine results in a fixed order, whichever tasks end first."""
    while len(tasks) > 1:
        tasks = [task(combine, after=tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
    return tasks[0]


def compute(tasks: Sequence[Delayed], advance: Callable[[int], object]) -> list[Any]:
    """The tasks' results in order. `advance` is told of each as it ends."""
    client = current_client()
    if client is not None:
        with losses_explained():
            return _compute_on_cluster(client, tasks, advance)
    keys = {item.key for item in tasks}

    def finished(key: Any, *_: Any) -> None:
        if key in keys:
            advance(1)

    return list(dask.compute(*tasks, optimize_graph=False, callbacks=[(None, None, None, finished, None)]))


def _compute_on_cluster(client: Any, tasks: Sequence[Delayed], advance: Callable[[int], object]) -> list[Any]:
    from distributed import as_completed

    futures = client.compute(list(tasks), optimize_graph=False)
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status == "error":
                future.result()
            advance(1)
        return client.gather(futures)
    except BaseException:
        client.cancel(futures)
        raise
