"""Decide which workers get a job's tasks. An unfit one at the start stops the job, and one that joins later idles."""

import pkgutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import dask

from kpdask._version import __version__
from kpdask.engine.cluster import await_workers, current_client, current_slots, losses_explained, scheduler_lost
from kpdask.engine.requirements import Requirements, SmallWorkerError, UnfitWorkerError, problem_with
from kpdask.errors import ResourceError, warn
from kpdask.graphs import before_each_task

if TYPE_CHECKING:
    from distributed import Client

# Time for a nanny to replace a lost worker, while only unfit ones are there.
_REPLACEMENT_SECONDS = 60
_LOOK_SECONDS = 0.25


class Admission:
    """Checks each worker once, whenever it has joined. Without a cluster it has nothing to do."""

    def __init__(self, requirements: Requirements | None = None) -> None:
        self._requirements = requirements or Requirements()
        self._client = current_client()
        self._has_begun = False
        self._admitted: set[str] = set()
        self._turned_away: dict[str, UnfitWorkerError] = {}
        self._present: dict[str, int] = {}

    @property
    def count_turned_away(self) -> int:
        return len(self._turned_away)

    def workers(self) -> dict[str, int]:
        """The threads of each worker that may have tasks now."""
        self.check()
        return self._usable()

    def slots(self) -> int:
        if self._client is None:
            return current_slots()
        return max(1, sum(self.workers().values()))

    def check(self) -> None:
        client = self._client
        if client is None:
            return
        # dask would go on with this machine's threads, or fail in its own words.
        if client.status != "running":
            raise scheduler_lost()
        with losses_explained(client):
            if not self._has_begun:
                await_workers(client)
            self._meet_newcomers(client)
            self._await_a_fit_worker(client)

    @contextmanager
    def guarding_tasks(self) -> Iterator[None]:
        """Tasks that are made and sent within the block keep off unfit workers. Call `check` first."""
        with ExitStack() as stack:
            if self._client is not None:
                stack.enter_context(before_each_task(self._requirements.check_this_worker))
            usable = self._usable()
            # Only when it must be, since a list of workers on every task slows the scheduler of a large cluster.
            if len(usable) < len(self._present):
                stack.enter_context(dask.annotate(workers=sorted(usable), allow_other_workers=False))
            yield

    def _usable(self) -> dict[str, int]:
        return {worker: threads for worker, threads in self._present.items() if worker not in self._turned_away}

    def _meet_newcomers(self, client: "Client") -> None:
        self._present = client.nthreads()
        newcomers = sorted(self._present.keys() - self._admitted - self._turned_away.keys())
        for worker, problem in _problems(client, newcomers, self._requirements).items():
            if problem is None:
                self._admitted.add(worker)
            elif self._has_begun or isinstance(problem, SmallWorkerError):
                self._turned_away[worker] = problem
                warn(f"{problem} Until then it gets no tasks.")
            else:
                raise ResourceError(*problem.args)
        self._has_begun = True

    def _await_a_fit_worker(self, client: "Client") -> None:
        deadline = time.monotonic() + _REPLACEMENT_SECONDS
        while self._present and not self._usable():
            if time.monotonic() > deadline:
                problem = self._turned_away[min(self._present)]
                raise ResourceError(f"No worker is left that can run the job. {problem} Then add --resume.")
            time.sleep(_LOOK_SECONDS)
            self._meet_newcomers(client)


def _problems(client: "Client", workers: list[str], requirements: Requirements) -> dict[str, UnfitWorkerError | None]:
    """For each of the workers that answers."""
    problems: dict[str, UnfitWorkerError | None] = {}
    alike = []
    # A function of the standard library, since a worker may have none of ours.
    for worker, version in _ask(client, workers, pkgutil.resolve_name, "kpdask:__version__").items():
        if version == __version__:
            alike.append(worker)
            continue
        fault = f"runs kpdask {version}"
        if isinstance(version, Exception):
            fault = f"cannot import kpdask ({version})"
        problems[worker] = UnfitWorkerError(f"Worker {worker} {fault}. Install kpdask {__version__} on every worker.")
    for worker, answer in _ask(client, alike, problem_with, requirements).items():
        if answer is None or isinstance(answer, UnfitWorkerError):
            problems[worker] = answer
        else:
            problems[worker] = UnfitWorkerError(f"Worker {worker} fails its check ({answer!r}). See its log.")
    return problems


def _ask(client: "Client", workers: list[str], question: Any, *args: Any) -> dict[str, Any]:
    """Each worker's answer or exception. One that is lost meanwhile is no reason to stop."""
    if not workers:
        return {}
    answers = client.run(question, *args, workers=workers, on_error="return")
    present = client.nthreads()
    return {
        worker: answer for worker, answer in answers.items() if worker in present and not isinstance(answer, OSError)
    }
