"""The life of a work directory."""

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from typing import Any

from kpdask._version import __version__
from kpdask.api.options import CompleteOptions
from kpdask.basics import PathLike
from kpdask.engine.cluster import check_workers
from kpdask.engine.core import Engine
from kpdask.engine.journal import Journal, damaged_checkpoint
from kpdask.engine.progress import log
from kpdask.engine.scratch import Scratch, atomic_file
from kpdask.errors import InputError, OptionError, OutputError, ResourceError
from kpdask.geometry.plan import Budget
from kpdask.graphs import one_blas_thread
from kpdask.io.location import OutOfReachError
from kpdask.options import declared

_JOB = "job/identity.json"
# A result from before an option existed was made with its default.
_UNSET = {each.name: each.default for each, _ in declared(CompleteOptions)}


@contextmanager
def temporary_engine(paths: tuple[str, ...], budget: Budget, work_dir: PathLike | None) -> Iterator[Engine]:
    """An engine without checkpoints, whose folder lasts as long as something refers to its scratch data."""
    with _creating(work_dir or tempfile.gettempdir()):
        if work_dir is not None:
            Path(work_dir).mkdir(parents=True, exist_ok=True)
        root = Path(tempfile.mkdtemp(prefix="kpdask-", dir=work_dir)).absolute()
    scratch = Scratch(root)
    remove = weakref.finalize(scratch, _remove, root)
    try:
        check_workers(paths, root)
        with one_blas_thread():
            yield Engine(scratch, Journal(None, scratch), budget)
    except BaseException:
        remove()
        raise


def job_folder(default: Path, work_dir: PathLike | None) -> Path:
    """Inside the user's folder each output has its own, which is the only thing ever removed there."""
    if work_dir is None:
        return default
    return Path(work_dir).absolute() / f"{sha256(os.fsencode(default)).hexdigest()[:12]}-{default.name}"


def has_checkpoints(folder: Path) -> bool:
    return (folder / _JOB).exists()


@contextmanager
def resumable_engine(
    folder: Path, paths: tuple[str, ...], budget: Budget, identity: Mapping[str, Any], resume: bool
) -> Iterator[Engine]:
    """An engine whose folder is kept if the job stops, and removed once it succeeds."""
    identity = {**identity, "version": __version__}
    check_workers(paths, folder)
    if (
        folder.exists()
        and hasattr(os, "getuid")
        and folder.lstat().st_uid not in (os.getuid(), folder.parent.stat().st_uid)
    ):
        raise ResourceError(f"The work directory {str(folder)!r} is another user's. Name another with --work-dir.")
    new_parents = [parent for parent in folder.parents if not parent.exists()]
    if resume and has_checkpoints(folder):
        try:
            earlier = json.loads((folder / _JOB).read_text())
        except ValueError as error:
            raise damaged_checkpoint(folder / _JOB, error) from error
        refuse_if_changed(earlier, identity, "Run without --resume to start again.")
        # The checkpoints are laid out for the pieces that the job began with.
        budget = Budget(**earlier["budget"])
        log.info("Resuming from the checkpoints in %r", str(folder))
    else:
        _remove(folder)
        with _creating(folder):
            folder.mkdir(parents=True)
        with atomic_file(folder / _JOB) as file:
            file.write(json.dumps({**identity, "budget": asdict(budget)}).encode())
    try:
        with one_blas_thread():
            scratch = Scratch(folder)
            yield Engine(scratch, Journal(folder / "checkpoints", scratch), budget)
    except OutOfReachError as error:
        raise InputError(f"{error} Then add --resume to keep the work done so far.") from error
    except (InputError, OptionError):
        # The job must change before it can succeed, so nothing here can be resumed.
        _remove(folder)
        with suppress(OSError):
            for parent in new_parents:
                parent.rmdir()
        raise
    _remove(folder)


def refuse_if_changed(earlier: Mapping[str, Any], now: Mapping[str, Any], way_out: str) -> None:
    now = json.loads(json.dumps(now))
    options = [
        name for name, value in now["options"].items() if earlier["options"].get(name, _UNSET.get(name)) != value
    ]
    if options:
        changes = (
            f"--{o.replace('_', '-')} was {earlier['options'].get(o)} and is now {now['options'][o]}" for o in options
        )
        raise OutputError(f"Cannot resume, because the options have changed: {'; '.join(changes)}. {way_out}")
    if earlier["input"] != now["input"]:
        raise OutputError(f"Cannot resume, because the input has changed since the job began. {way_out}")
    if earlier.get("version") != now.get("version"):
        raise OutputError(f"Cannot resume a job that kpdask {earlier['version']} began. {way_out}")


@contextmanager
def _creating(folder: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(
            f"Cannot make the work directory {str(folder)!r}: {error.strerror}. Name another with --work-dir."
        ) from error


def _remove(folder: Path) -> None:
    # First, so that a folder that a kill leaves half removed is not resumed.
    with suppress(OSError):
        (folder / _JOB).unlink()
    # A task that was running when the job failed may add a file meanwhile.
    for _ in range(5):
        if folder.exists():
            shutil.rmtree(folder, ignore_errors=True)
