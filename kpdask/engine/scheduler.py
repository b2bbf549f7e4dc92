"""Hand tasks to whichever dask scheduler is current."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import dask
from dask.delayed import Delayed

from kpdask.engine.cluster import current_client, is_in_a_task, losses_explained, own_scheduler


def compute(tasks: Sequence[Delayed], advance: Callable[[int], object]) -> list[Any]:
    """The tasks' results in order. `advance` is told of each as it ends."""
    client = current_client()
    if client is not None:
        with losses_explained(), _thread_given_up():
            return _compute_on_cluster(client, tasks, advance)
    keys = {item.key for item in tasks}

    def finished(key: Any, *_: Any) -> None:
        if key in keys:
            advance(1)

    callbacks = [(None, None, None, finished, None)]
    return list(dask.compute(*tasks, optimize_graph=False, scheduler=own_scheduler(), callbacks=callbacks))


def at_home(worker: str | None, make: Callable[[], Delayed]) -> Delayed:
    """The task that `make` gives, with a liking for one worker. Another takes it if that is lost or busy."""
    if worker is None:
        return make()
    with dask.annotate(workers=[worker], allow_other_workers=True):
        return make()


@contextmanager
def _thread_given_up() -> Iterator[None]:
    """A job that is itself a task must not hold a thread that its own tasks need."""
    from distributed import worker_client

    with worker_client() if is_in_a_task() else nullcontext():
        yield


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
