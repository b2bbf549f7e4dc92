"""Hand tasks to whichever dask scheduler is current."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any

import dask
from dask.delayed import Delayed

from kpdask.engine.cluster import current_client, is_in_a_task, losses_explained, own_scheduler
from kpdask.errors import ResourceError

# How often progress is counted. Asking the scheduler about its workers is dearer, and is done less often.
_LOOK_SECONDS = 0.25
_LOOKS_PER_CHECK = 8
# A worker that dask has paused may yet free some memory and go on.
_LONGEST_PAUSE_SECONDS = 300


class StrandedError(Exception):
    """Tasks wait for workers that have left. They must be made and sent again."""


def compute(tasks: Sequence[Delayed], advance: Callable[[int], object]) -> list[Any]:
    """The tasks' results in order. `advance` is told how many more have ended."""
    client = current_client()
    if client is not None:
        with losses_explained(client), _thread_given_up():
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
    # Where only some workers may have tasks, dask must not choose a substitute among all.
    allowed = dask.get_annotations().get("workers")
    if allowed is not None and worker not in allowed:
        return make()
    with dask.annotate(workers=[worker], allow_other_workers=allowed is None):
        return make()


@contextmanager
def _thread_given_up() -> Iterator[None]:
    """A job that is itself a task must not hold a thread that its own tasks need."""
    from distributed import worker_client

    with worker_client() if is_in_a_task() else nullcontext():
        yield


def _compute_on_cluster(client: Any, tasks: Sequence[Delayed], advance: Callable[[int], object]) -> list[Any]:
    told = 0
    last_awake = time.monotonic()
    looks = 0
    with _submitted(client, tasks) as (futures, results):
        while True:
            wait([results], _LOOK_SECONDS)
            if results.done():
                break
            finished = [future.status for future in futures].count("finished")
            if finished > told:
                advance(finished - told)
                told = finished
                last_awake = time.monotonic()
            looks += 1
            if looks % _LOOKS_PER_CHECK != 0:
                continue
            if not _is_paused(client):
                last_awake = time.monotonic()
            elif time.monotonic() > last_awake + _LONGEST_PAUSE_SECONDS:
                raise ResourceError(
                    "dask has paused workers that are short of memory, and nothing runs. "
                    "Restart them, with more memory if you can, and add --resume."
                )
            if _are_stranded(client, tasks):
                raise StrandedError
        values = results.result()
    advance(len(tasks) - told)
    return values


@contextmanager
def _submitted(client: Any, tasks: Sequence[Delayed]) -> Iterator[tuple[list[Any], Future[list[Any]]]]:
    """Each task's future, and one for all their results. What is unfinished when the block ends is cancelled."""

    async def gather() -> list[Any]:
        return await client.gather(futures, asynchronous=True)

    futures = client.compute(list(tasks), optimize_graph=False)
    results = asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop)
    try:
        yield futures, results
    finally:
        if results.cancel() or results.exception():
            client.cancel(futures)


def _is_paused(client: Any) -> bool:
    """Whether a worker waits for its memory to fall, and none is at work."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    is_busy = any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers)
    return not is_busy and any(worker["status"] == "paused" for worker in workers)


def _are_stranded(client: Any, tasks: Sequence[Delayed]) -> bool:
    """If no worker is left for a moment, dask gives a task with a home to none that comes later, but waits for good."""
    layers = [layer for item in tasks for layer in item.dask.layers.values()]
    homes = {worker for layer in layers for worker in (layer.annotations or {}).get("workers", ())}
    if not homes:
        return False
    running = client.processing()
    if not running or homes <= running.keys():
        return False
    return {key for layer in layers for key in layer}.isdisjoint(chain.from_iterable(running.values()))
