"""The life of a work directory."""

import json
import os
import tempfile
import time
import uuid
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from kpdask._version import __version__
from kpdask.basics import PathLike, remove_if_empty
from kpdask.blas import one_blas_thread
from kpdask.engine.admission import Admission, is_shared
from kpdask.engine.buckets import Bucket
from kpdask.engine.core import Engine
from kpdask.engine.folders import Folder
from kpdask.engine.journal import Journal, damaged_checkpoint, is_unflushed, may_be_lost
from kpdask.engine.progress import log
from kpdask.engine.scratch import Disk, Scratch
from kpdask.errors import InputError, KpdaskError, OptionError, OutputError, ResourceError
from kpdask.geometry.plan import Budget
from kpdask.io.location import Location, OutOfReachError
from kpdask.io.store.claim import Room
from kpdask.io.store.layout import WORK
from kpdask.job.options import CompleteOptions, Storage
from kpdask.options import declared, flag_of

_JOB = "job/identity.json"
_CHECKPOINTS = "checkpoints"
_WRITTEN = "written"
# Flushing would slow a short job more than starting it again would.
_UNFLUSHED_SECONDS = 60
# A result from before an option existed was made with its default.
_UNSET = {each.name: each.default for each, _ in declared(CompleteOptions)}


def _folder_at(place: PathLike, storage: Storage, name: str = "") -> Folder:
    location = Location.of(place, dict(storage or {}))
    if location.is_local:
        return Disk(Path(location.url, name))
    if location.is_web or any(mark in location.url for mark in "*?["):
        raise OptionError(f"The work directory {location.name!r} is read-only, or has a wildcard. Name another.")
    return Bucket(f"{location.url}/{name}".rstrip("/"), location.storage_options)


@contextmanager
def temporary_engine(
    paths: tuple[str, ...], budget: Budget, work_dir: PathLike | None, storage: Storage = None, room: Room | None = None
) -> Iterator[Engine]:
    """An engine without checkpoints, whose folder lasts as long as something refers to its scratch data."""
    name = f"kpdask-{uuid.uuid4().hex}"
    folder = _folder_at(work_dir or tempfile.gettempdir(), storage, name)
    if work_dir is None and room and not room.is_local and not is_shared(folder):
        folder = _folder_at(f"{room.work_dir}-{name}", storage)
    _make(folder, is_private=True)
    scratch = Scratch(folder)
    remove = weakref.finalize(scratch, folder.remove)
    try:
        (admission := Admission(paths, folder, _beside_local_output(room))).check()
        with one_blas_thread():
            yield Engine(scratch, Journal(folder), budget, admission)
    except BaseException:
        remove()
        raise


def job_folder(room: Room, work_dir: PathLike | None, storage: Storage) -> Folder:
    """Inside the user's folder each output has its own, which is the only thing ever removed there."""
    name = sha256(os.fsencode(room.work_dir)).hexdigest()[:16] + WORK
    if work_dir is not None:
        return _folder_at(work_dir, storage, name)
    beside = _folder_at(room.work_dir, storage)
    here = Disk(Path(tempfile.gettempdir(), name))
    return beside if room.is_local or has_checkpoints(beside) or not is_shared(here) else here


def has_checkpoints(folder: Folder) -> bool:
    return folder.read(_JOB) is not None and not may_be_lost(folder, _CHECKPOINTS)


def _beside_local_output(room: Room | None) -> Folder | None:
    return Disk(Path(room.work_dir)) if room and room.is_local else None


@contextmanager
def resumable_engine(
    folder: Folder, room: Room, paths: tuple[str, ...], budget: Budget, identity: Mapping[str, Any], resume: bool
) -> Iterator[Engine]:
    """An engine whose folder is kept if the job stops, and removed once it succeeds."""
    identity = {**identity, "version": __version__}
    new_parents = []
    (admission := Admission(paths, folder, _beside_local_output(room))).check()
    is_resumed = resume and has_checkpoints(folder)
    if isinstance(folder, Disk):
        _refuse_if_foreign(folder.root)
        new_parents = [parent for parent in folder.root.parents if not parent.exists()]
        is_flushed = is_resumed and not is_unflushed(folder, _CHECKPOINTS)
        folder = replace(folder, flushes_from=0 if is_flushed else time.time() + _UNFLUSHED_SECONDS)
    if is_resumed:
        try:
            earlier = json.loads(bytes(folder.read(_JOB) or b""))
        except ValueError as error:
            raise damaged_checkpoint(f"{folder}/{_JOB}", error) from error
        refuse_if_changed(earlier, identity, "Run without --resume to start again.")
        # The checkpoints are laid out for the pieces that the job began with.
        budget = Budget(**earlier["budget"])
        log.info("Resuming from the checkpoints in %r", str(folder))
    else:
        remove_job(folder)
        _make(folder)
    journal = Journal(folder, _CHECKPOINTS)
    if not is_resumed:
        folder.write_bytes(_JOB, json.dumps({**identity, "budget": asdict(budget)}).encode())
    try:
        with one_blas_thread(), _saved_if_stopped(journal):
            yield Engine(Scratch(folder), journal, budget, admission)
    except OutOfReachError as error:
        raise InputError(f"{error} Then add --resume to keep the work done so far.") from error
    except (InputError, OptionError):
        # The job must change before it can succeed, so nothing here can be resumed.
        remove_job(folder)
        for parent in new_parents:
            remove_if_empty(parent)
        raise
    remove_job(folder)


@contextmanager
def writing_engine(engine: Engine, is_fresh: bool) -> Iterator[Engine]:
    """Its checkpoints speak of chunks in the draft, so they last no longer than that does."""
    folder = engine.scratch.folder
    if is_fresh or may_be_lost(folder, _WRITTEN):
        folder.remove(_WRITTEN)
    with _saved_if_stopped(journal := Journal(folder, _WRITTEN, owns=False)):
        yield replace(engine, journal=journal)


@contextmanager
def _saved_if_stopped(journal: Journal) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(KpdaskError):
            journal.write()
        raise


def refuse_if_changed(earlier: Mapping[str, Any], now: Mapping[str, Any], way_out: str) -> None:
    now = json.loads(json.dumps(now))
    options = [
        name for name, value in now["options"].items() if earlier["options"].get(name, _UNSET.get(name)) != value
    ]
    if options:
        changes = (f"{flag_of(o)} was {earlier['options'].get(o)} and is now {now['options'][o]}" for o in options)
        raise OutputError(f"Cannot resume, because the options have changed: {'; '.join(changes)}. {way_out}")
    if earlier["input"] != now["input"]:
        raise OutputError(f"Cannot resume, because the input has changed since the job began. {way_out}")
    if earlier.get("version") != now.get("version"):
        raise OutputError(f"Cannot resume a job that kpdask {earlier['version']} began. {way_out}")


def _refuse_if_foreign(root: Path) -> None:
    if root.exists() and hasattr(os, "getuid") and root.lstat().st_uid not in (os.getuid(), root.parent.stat().st_uid):
        raise ResourceError(f"The work directory {str(root)!r} is another user's. Name another with --work-dir.")


def _make(folder: Folder, is_private: bool = False) -> None:
    try:
        folder.make()
        if is_private and isinstance(folder, Disk):
            folder.root.chmod(0o700)
    except OSError as error:
        raise ResourceError(
            f"Cannot make the work directory {str(folder)!r}: {error.strerror}. Name another with --work-dir."
        ) from error


def remove_job(folder: Folder) -> None:
    # First, so that a folder that a kill leaves half removed is not resumed.
    folder.remove(_JOB)
    folder.remove()
    if isinstance(folder, Bucket):
        folder.clear_caches()
