"""Start or join a dask cluster, and find out what the current scheduler has to offer."""

import asyncio
import logging
import signal
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from multiprocessing import resource_tracker
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from kpdask.engine.progress import log
from kpdask.errors import KpdaskError, OptionError, ResourceError
from kpdask.geometry.plan import PROCESS_BYTES

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

MEMORY_LIMIT_KEY = "kpdask.memory-limit"

_CGROUP_LIMITS = ("memory.max", "memory.high", "memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes")
_CONNECT_SECONDS = 10
# Well within the time in which a stopped job must end.
_DISMISS_SECONDS = 1.5
# Workers may have to wait in a batch system's queue.
_FIRST_WORKER_SECONDS = 600
_LOOPBACK = "127.0.0.1"
# Anything less is a number whose unit was forgotten.
_SMALLEST_LIMIT_BYTES = 10**6
# What the interpreter and the libraries take before any work.
_SMALLEST_WORKER_BYTES = 300 * 10**6
# A job inside a task plans for this much, however many threads share its worker's limit.
_SMALLEST_SHARE_BYTES = 10**9
# A paused worker has nothing to spill, so it would wait for good. One that goes on is restarted at its limit.
_WORKER_CONFIG = {"distributed.worker.profile.enabled": False, "distributed.worker.memory.pause": False}

_alone = ContextVar("alone", default=False)


@dataclass(frozen=True)
class Resources:
    slots: int
    """How many tasks run at once."""
    threads_per_worker: int
    worker_bytes: int
    """Shared by those threads. Without a cluster, this process is the worker."""
    driver_bytes: int


@contextmanager
def cluster_for(workers: int | None, memory_limit: str | int | None, scheduler: str | None) -> Iterator[None]:
    """Make current the scheduler that --workers, --memory-limit and --scheduler ask for."""
    limit = None if memory_limit is None else _parse_memory(memory_limit)
    if workers is not None and scheduler is not None:
        raise OptionError("--workers starts a cluster and --scheduler joins one. Give only one of them.")
    if workers is not None and workers < 1:
        raise OptionError(f"--workers must be at least 1, not {workers}.")
    with ExitStack() as stack:
        if workers is not None:
            stack.enter_context(_local_cluster(workers, limit))
        elif scheduler is not None:
            from distributed.utils import silence_logging_cmgr

            stack.enter_context(silence_logging_cmgr(logging.CRITICAL + 1))
            stack.enter_context(_join(scheduler))
        if limit is not None:
            stack.enter_context(dask.config.set({MEMORY_LIMIT_KEY: limit}))
        stack.enter_context(losses_explained(current_client()))
        yield


@contextmanager
def losses_explained(client: "Client | None") -> Iterator[None]:
    """Turn the failures of a cluster into errors that say what to do."""
    if client is None:
        yield
        return
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KpdaskError:
        raise
    except KilledWorker as error:
        raise ResourceError(
            "Workers died again and again on one task, most likely for lack of memory. Give each more memory."
        ) from error
    except Exception as error:
        # What a client raises without its scheduler depends on the call and the moment.
        if isinstance(error, CancelledError | CommClosedError) or not _is_connected(client):
            raise scheduler_lost() from error
        raise


def scheduler_lost() -> ResourceError:
    return ResourceError("The scheduler was lost, or it cancelled the work. Check that it is running, and try again.")


def _is_connected(client: "Client") -> bool:
    if client.status != "running":
        return False
    with suppress(Exception):
        client.nthreads()
        return True
    return False


def _parse_memory(text: str | int) -> int:
    with suppress(ValueError, OverflowError):
        size = parse_bytes(text)
        if size >= _SMALLEST_LIMIT_BYTES:
            return size
    raise OptionError(f"--memory-limit {text!r} is not a usable size. Give a number and a unit, as in 2GB.")


@contextmanager
def _local_cluster(workers: int, limit: int | None) -> Iterator[None]:
    from distributed import Client

    each = limit or _machine_bytes() // workers
    if each < _SMALLEST_WORKER_BYTES:
        raise ResourceError(
            f"Each worker would have {each / 1e6:.0f} MB, and needs {_SMALLEST_WORKER_BYTES / 1e6:.0f} MB "
            "to start. Raise --memory-limit, or use fewer --workers."
        )
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_WORKER_CONFIG))
        with _children_deaf_to_ctrl_c():
            cluster = stack.enter_context(_start_workers(workers, each))
        stack.callback(cluster.sync, _dismiss, list(cluster.workers.values()))
        stack.enter_context(Client(cluster))
        yield


def _start_workers(workers: int, memory_limit: int, tries: int = 3) -> "LocalCluster":
    """Nannies hold BLAS to one thread, and their workers end when this process does, however it ends."""
    from distributed import LocalCluster

    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=memory_limit,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL + 1,
        )
    except RuntimeError as error:
        # A nanny replaces a lost worker only if that worker had started.
        if tries > 1:
            return _start_workers(workers, memory_limit, tries - 1)
        raise ResourceError(
            f"The workers do not start ({error.__cause__ or error}). Use fewer --workers, or none."
        ) from error


async def _dismiss(nannies: Sequence[Any]) -> None:
    """Left to itself, the cluster would wait several seconds for tasks whose results nobody wants."""
    closings = (nanny.close(timeout=_DISMISS_SECONDS) for nanny in nannies)
    await asyncio.gather(*closings, return_exceptions=True)


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal interrupts the whole process group, but only the driver should answer."""
    if sys.platform == "win32":
        yield
        return
    _start_resource_tracker()  # Starting it later would unblock the signal.
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _start_resource_tracker() -> None:
    """It inherits our warning options, and would complain of each killed worker's semaphores."""
    sys.warnoptions.append("ignore")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()


def _join(scheduler: str) -> "Client":
    from distributed import Client

    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ResourceError(
            f"Cannot reach a dask scheduler at {scheduler!r}: {error}. Give the address that "
            "`dask scheduler` prints, such as tcp://HOST:8786, and check that it is running."
        ) from error


def this_worker() -> Any:
    """The dask worker whose task is running on this thread, if any."""
    thread_state = getattr(sys.modules.get("distributed.utils"), "thread_state", None)
    return getattr(thread_state, "execution_state", {}).get("worker")


def is_in_a_task() -> bool:
    return this_worker() is not None


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Run jobs without the cluster. Unlike dask's own setting, this leaves the process's other threads alone."""
    earlier = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(earlier)


def own_scheduler() -> str | None:
    """For `dask.compute`."""
    return "synchronous" if _alone.get() else None


def current_client() -> "Client | None":
    """The Client that dask would compute on, if any."""
    if "distributed" not in sys.modules or _alone.get():
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if isinstance(client, sys.modules["distributed"].Client):
        return client
    return None


def may_span_machines() -> bool:
    """Whether a worker may be on another machine, now or later."""
    client = current_client()
    if client is None:
        return False
    cluster = client.cluster
    if not isinstance(cluster, sys.modules["distributed"].LocalCluster):
        return True
    is_closed_to_others = cluster.scheduler_address.startswith(("inproc://", f"tcp://{_LOOPBACK}:"))
    has_only_its_own = 0 < len(client.nthreads()) <= len(cluster.workers)
    return not (is_closed_to_others and has_only_its_own)


def current_slots() -> int:
    client = current_client()
    if client is not None:
        return max(1, sum(client.nthreads().values()))
    if _alone.get() or dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def current_resources() -> Resources:
    """What the current Client offers, or else this machine's threads."""
    setting = dask.config.get(MEMORY_LIMIT_KEY, None)
    limit = sys.maxsize if setting is None else _parse_memory(setting)
    machine = _machine_bytes()
    worker = this_worker()
    if _alone.get() and worker is not None:
        share = (worker.memory_manager.memory_limit or machine) // worker.state.nthreads
        return Resources(1, 1, min(max(share, _SMALLEST_SHARE_BYTES), limit, machine), machine)
    client = current_client()
    if client is None:
        slots = current_slots()
        return Resources(slots, slots, min(machine, limit * slots), machine)
    with losses_explained(client):
        workers = await_workers(client)
    sizes = [(each["nthreads"], min(each["memory_limit"] or machine, limit)) for each in workers]
    return Resources(sum(threads for threads, _ in sizes), *_least_worker(sizes), machine)


def _least_worker(sizes: Sequence[tuple[int, int]]) -> tuple[int, int]:
    """The threads and memory of a worker whose plan fits all these: the fewest threads, with the least for each."""
    fewest = min(threads for threads, _ in sizes)
    memory = min(PROCESS_BYTES + (memory - PROCESS_BYTES) * fewest // threads for threads, memory in sizes)
    return fewest, memory


def _machine_bytes() -> int:
    """Physical memory, or a lower limit from the cgroup or ulimit. Importing `distributed` for this takes too long."""
    limits = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if hasattr(psutil, "RLIMIT_RSS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)


def await_workers(client: "Client") -> list[dict[str, Any]]:
    # Newer versions of distributed list only a few workers unless told otherwise.
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        log.info("Waiting up to %d minutes for a first worker to join", _FIRST_WORKER_SECONDS // 60)
        try:
            # An adaptive cluster starts a worker only for a task.
            client.submit(abs, 0, pure=False).result(_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise ResourceError("The cluster has no workers. Start some with `dask worker ADDRESS`.") from None
    return list(workers.values())
