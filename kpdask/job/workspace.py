"""Where a job's work directory lies, and the engine of a job that keeps no checkpoints."""

import os
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from hashlib import sha256
from pathlib import Path

from kpdask.basics import PathLike
from kpdask.blas import one_blas_thread
from kpdask.engine.attempts import latest_attempt
from kpdask.engine.buckets import Bucket
from kpdask.engine.cluster import may_span_machines
from kpdask.engine.core import Engine
from kpdask.engine.folders import Folder
from kpdask.engine.journal import Journal
from kpdask.engine.requirements import MemoryNeed
from kpdask.engine.scratch import Disk, Scratch
from kpdask.errors import OptionError, ResourceError
from kpdask.geometry.plan import Budget, Plan
from kpdask.io.location import Location
from kpdask.io.store.claim import Claim
from kpdask.io.store.layout import WORK
from kpdask.io.store.output import Room
from kpdask.job.options import Storage
from kpdask.job.plan import memory_need
from kpdask.job.trials import admit_workers


@contextmanager
def temporary_engine(
    paths: tuple[str, ...],
    budget: Budget,
    work_dir: PathLike | None,
    storage: Storage = None,
    claim: Claim | None = None,
    memory: MemoryNeed | None = None,
) -> Iterator[Engine]:
    """An engine without checkpoints, whose folder lasts as long as something refers to its scratch data."""
    name = f"kpdask-{uuid.uuid4().hex}"
    if work_dir is None and claim is not None and may_span_machines():
        # All workers must reach the output anyway, and the next job on it clears what a kill leaves there.
        folder = _folder_at(claim.folder.url, storage, name)
    else:
        folder = _folder_at(work_dir or tempfile.gettempdir(), storage, name)
    make_work_dir(folder, is_private=True)
    scratch = Scratch(folder)
    remove = weakref.finalize(scratch, folder.remove)
    try:
        admission = admit_workers(paths, storage, folder, claim, memory)
        with one_blas_thread():
            yield Engine(scratch, Journal(folder), budget, admission)
    except BaseException:
        remove()
        raise


def planned_engine(
    paths: tuple[str, ...], plan: Plan, work_dir: PathLike | None, storage: Storage, claim: Claim | None = None
) -> AbstractContextManager[Engine]:
    """A temporary engine that keeps its tasks off workers which are too small for the plan."""
    return temporary_engine(paths, plan.budget, work_dir, storage, claim, memory_need(plan))


def job_folder(room: Room, work_dir: PathLike | None, storage: Storage, resume: bool) -> Folder:
    """Inside the user's folder each output has its own, which is the only thing ever removed there."""
    name = sha256(os.fsencode(room.work_dir)).hexdigest()[:16] + WORK
    if work_dir is not None:
        return _folder_at(work_dir, storage, name)
    beside = _folder_at(room.work_dir, storage)
    if room.is_local or latest_attempt(beside) is not None:
        return beside
    here = Disk(Path(tempfile.gettempdir(), name))
    if resume and latest_attempt(here) is not None:
        return here
    # Even if every worker sees this machine's disk now, the next may join from another.
    return beside if may_span_machines() else here


def refuse_if_foreign(root: Path) -> None:
    if not (root.exists() and hasattr(os, "getuid")):
        return
    if root.lstat().st_uid not in (os.getuid(), root.parent.stat().st_uid):
        raise ResourceError(f"The work directory {str(root)!r} is another user's. Name another with --work-dir.")


def make_work_dir(folder: Folder, is_private: bool = False) -> None:
    try:
        folder.make()
        if is_private and isinstance(folder, Disk):
            folder.root.chmod(0o700)
    except OSError as error:
        raise ResourceError(
            f"Cannot make the work directory {str(folder)!r}: {error.strerror}. Name another with --work-dir."
        ) from error


def _folder_at(place: PathLike, storage: Storage, name: str = "") -> Folder:
    location = Location.of(place, dict(storage or {}))
    if location.is_local:
        return Disk(Path(location.url, name))
    if location.is_web or any(mark in location.url for mark in "*?["):
        raise OptionError(f"The work directory {location.name!r} is read-only, or has a wildcard. Name another.")
    return Bucket(f"{location.url}/{name}".rstrip("/"), location.storage_options)
