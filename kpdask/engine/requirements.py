"""What a worker must have to take part in a job. Each worker finds that out for itself."""

import asyncio
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from kpdask.engine.cluster import this_worker
from kpdask.engine.folders import Folder
from kpdask.errors import KpdaskError, ResourceError

Trial = Callable[[], str | None]
"""Small and picklable. Says what the worker cannot do, and the way out, or else None."""

PROBE = "probe"

_passed: set[tuple[str, str]] = set()


class UnfitWorkerError(ResourceError):
    """A worker cannot take part in the job."""


class SmallWorkerError(UnfitWorkerError):
    """A worker has less memory than the job's pieces take."""


@dataclass(frozen=True)
class MemoryNeed:
    process_bytes: float
    thread_bytes: float

    def check(self, worker: Any) -> None:
        limit = worker.memory_manager.memory_limit
        threads = worker.state.nthreads
        need = int(self.process_bytes + threads * self.thread_bytes)
        if limit and limit < need:
            raise SmallWorkerError(
                f"Worker {worker.address} has {limit / 1e6:,.0f} MB, and with {threads} threads this job takes "
                f"{need / 1e6:,.0f} MB. Give it more memory, or fewer threads."
            )


@dataclass(frozen=True)
class FolderTrial:
    """In a folder that is this attempt's own, a worker must find a file that the driver wrote, and write one too."""

    folder: Folder
    name: str
    advice: str

    def prepare(self) -> None:
        """On the driver."""
        with suppress(OSError):  # The write says what is wrong.
            self.folder.make()
        self.folder.write_bytes(f"{PROBE}/driver", b"?")

    def __call__(self) -> str | None:
        try:
            if self.folder.read(f"{PROBE}/driver") is None:
                return f"cannot see {self.name}. {self.advice}"
            self.folder.write_bytes(f"{PROBE}/{uuid.uuid4().hex}", b"")
        except KpdaskError as error:
            return f"cannot write in {self.name} ({error.__cause__ or error}). {self.advice}"
        return None


@dataclass(frozen=True)
class Requirements:
    trials: tuple[Trial, ...] = ()
    memory: MemoryNeed | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def check(self, worker: Any) -> None:
        if (self.token, worker.address) in _passed:
            return
        if self.memory is not None:
            self.memory.check(worker)
        for trial in self.trials:
            problem = trial()
            if problem is not None:
                raise UnfitWorkerError(f"Worker {worker.address} {problem}")
        _passed.add((self.token, worker.address))

    def check_this_worker(self) -> None:
        """Before each task, since dask gives tasks to a worker that joins in the middle of a graph."""
        worker = this_worker()
        if worker is not None:
            self.check(worker)


async def problem_with(requirements: Requirements, dask_worker: Any) -> UnfitWorkerError | None:
    """For `Client.run`, which would otherwise hold up the worker's heartbeat while storage is slow to answer."""
    try:
        await asyncio.to_thread(requirements.check, dask_worker)
    except UnfitWorkerError as error:
        return error
    return None
