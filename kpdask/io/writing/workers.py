"""Write or check the parts of a folder on the workers."""

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.delayed import Delayed

from kpdask.graphs import task
from kpdask.io.store.place import Place, writing

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_JOBS_PER_WAVE = 512
"""So that the graph stays small, however many parts there are."""


def workers_that_see(draft: Place, reads: Iterable[str] = ()) -> "Client | None":
    """None if there is no cluster, or if a worker cannot see the draft or a local path of `reads`."""
    client = _current_client()
    if client is None or not _all_workers_see(client, draft, list(reads)):
        return None
    return client


def run_parts(jobs: Iterable[Callable[[], T]], draft: Place, reads: Iterable[str] = ()) -> Iterator[T]:
    """What each job returns, in order. A job may be run twice, and must be picklable.

    They run in this process unless there are several, and `workers_that_see` them.
    """
    remaining = iter(jobs)
    first_two = list(islice(remaining, 2))
    remaining = chain(first_two, remaining)
    client = workers_that_see(draft, reads) if len(first_two) > 1 else None
    if client is None:
        yield from (job() for job in remaining)
        return
    yield from in_waves((task(_write_or_check, job) for job in remaining), client)


def in_waves(tasks: Iterable[Delayed], client: "Client | None") -> Iterator[Any]:
    """Their results, in order. Without a client, this process computes them one after another."""
    remaining = iter(tasks)
    while wave := list(islice(remaining, _JOBS_PER_WAVE)):
        yield from dask.compute(*wave, scheduler=client or "synchronous")


def _write_or_check(job: Callable[[], T]) -> T:
    return job()


def _current_client() -> "Client | None":
    # It is slow to import, and whoever has a Client has done so.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _all_workers_see(client: "Client", draft: Place, reads: list[str]) -> bool:
    # Above the folder that is put in place.
    mark = draft.parent.sibling(f"mark-{uuid.uuid4().hex}")
    writing(draft, lambda: mark.write(b"kpdask"))
    places = [mark, *(Place.of(path) for path in reads if "://" not in path)]
    answers = client.run(_sees, places, on_error="return")
    return bool(answers) and all(answer is True for answer in answers.values())


def _sees(places: list[Place]) -> bool:
    return all(place.exists() for place in places)
