"""The processes of the soak: jobs and workers that can be signalled, a scheduler, and a bucket that can be faulty.

Jobs and workers are forked from a process that has loaded everything, so that the time goes into the faults.
"""

import asyncio
import logging
import multiprocessing
import os
import random
import signal
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from multiprocessing.managers import BaseManager
from pathlib import Path
from typing import Any

import dask
from distributed import LocalCluster, Worker
from stand_in import Environ, stand_in

from kpdask.cli import main
from kpdask.engine import core, journal
from kpdask.geometry.plan import Plan
from kpdask.io.store import holders
from kpdask.job import plan

PATIENCE_SECONDS = 120
_FORKING = multiprocessing.get_context("fork")
_LOOPBACK = "127.0.0.1"
# Of the writes, while answers are being lost. A job makes hundreds, but takes its lease with one.
_LOST_SHARE = 0.02
_LOST_SHARE_FOR_LEASES = 0.5


class SoakError(Exception):
    """A result was wrong or lost, or a job did not end well."""


def scale_down() -> None:
    """Give a job of a second the tiles, waves, checkpoints and renewals of a long one."""
    make_plan = plan.make_plan

    def in_small_pieces(*arguments: Any, **keywords: Any) -> Plan:
        made = make_plan(*arguments, **keywords)
        return replace(made, budget=replace(made.budget, tile_cells=3000, panel_cells=20_000))

    plan.make_plan = in_small_pieces
    core._TASKS_PER_SLOT = 2
    journal._SAVE_INTERVAL_SECONDS = 0.05
    holders.RENEW_SECONDS = 0.2
    holders.LEASE_SECONDS = 0.8


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise SoakError(f"waited in vain for {what}")
        time.sleep(0.005)


class Child:
    """A forked process, with its output in a file."""

    def __init__(self, log: Path, work: Callable[..., None], *arguments: Any) -> None:
        self._log = log
        log.touch()
        self._process = _FORKING.Process(target=self._run, args=(work, arguments))
        self._process.start()

    def _run(self, work: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        with self._log.open("a") as file:
            os.dup2(file.fileno(), sys.stdout.fileno())
            os.dup2(file.fileno(), sys.stderr.fileno())
        work(*arguments)

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def is_running(self) -> bool:
        return self._process.is_alive()

    def send(self, number: int) -> None:
        if self.is_running:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, number)

    def wait(self) -> int:
        wait_until(lambda: not self.is_running, "a job to end")
        return self._process.exitcode

    def kill(self) -> None:
        self.send(signal.SIGKILL)
        self._process.join()


def run_command(words: list[str], is_elsewhere: bool) -> None:
    """`is_elsewhere` poses as another machine on a shared disk, of which only its renewals tell."""
    if is_elsewhere:
        host = uuid.uuid4().hex
        holders._host = lambda: host
        holders.is_on_own_disk = lambda _: False
    dask.config.set(scheduler="threads", num_workers=2)
    main(words, prog_name="kpdask")


def run_worker(scheduler: str, folder: Path) -> None:
    async def serve() -> None:
        async with Worker(scheduler, host=_LOOPBACK, nthreads=1, local_directory=folder, dashboard=False) as worker:
            await worker.finished()

    dask.config.set({"distributed.worker.profile.enabled": False})
    asyncio.run(serve())


class Services:
    """The scheduler and the bucket. They have a process of their own, since one with busy threads cannot be forked."""

    def __init__(self, seed: int) -> None:
        self._open = ExitStack()
        self._door = self._open.enter_context(stand_in())
        self._draws = random.Random(seed)
        self._lost = 0
        # Each kill of a worker would count against the tasks that it held.
        dask.config.set({"distributed.scheduler.allowed-failures": 100, "distributed.worker.profile.enabled": False})
        self._cluster = LocalCluster(
            n_workers=0,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL + 1,
        )

    def scheduler(self) -> str:
        return self._cluster.scheduler_address

    def storage_options(self) -> dict[str, str]:
        return self._door.options

    def refuse_deletes(self, refuses: bool) -> None:
        self._door.refuses_deletes = refuses

    def lose_answers(self, loses: bool) -> int:
        """Gives the number that were lost since the last call."""
        self._door.loses_answer = self._is_lost if loses else lambda _: False
        self._door.requests.clear()
        lost = self._lost
        self._lost = 0
        return lost

    def _is_lost(self, request: Environ) -> bool:
        if request["REQUEST_METHOD"] in ("GET", "HEAD"):
            return False
        share = _LOST_SHARE_FOR_LEASES if "HTTP_IF_NONE_MATCH" in request else _LOST_SHARE
        if self._draws.random() >= share:
            return False
        self._lost += 1
        return True


@contextmanager
def services(seed: int) -> Iterator[Services]:
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_DEFAULT_REGION="us-east-1", no_proxy=_LOOPBACK)
    BaseManager.register("Services", Services)
    with BaseManager(ctx=_FORKING) as manager:
        yield manager.Services(seed)
