"""Hand tasks to whichever dask scheduler is current."""

from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.delayed import Delayed

from kpdask.engine.cluster import current_client, losses_explained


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
