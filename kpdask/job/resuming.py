"""Run an attempt at a job that keeps checkpoints, and take over what the last attempt at the same job finished."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from kpdask._version import __version__
from kpdask.basics import remove_if_empty
from kpdask.blas import one_blas_thread
from kpdask.engine.attempts import IDENTITY, AttemptFolder, clear_attempts, latest_attempt, next_attempt
from kpdask.engine.buckets import Bucket
from kpdask.engine.cluster import may_span_machines
from kpdask.engine.core import Engine
from kpdask.engine.folders import Folder
from kpdask.engine.journal import Journal, damaged_checkpoint, is_unflushed, may_be_lost
from kpdask.engine.progress import log
from kpdask.engine.requirements import PROBE, MemoryNeed
from kpdask.engine.scratch import Disk, Scratch
from kpdask.errors import InputError, KpdaskError, OptionError
from kpdask.flushing import is_on_own_disk
from kpdask.geometry.plan import Budget
from kpdask.io.location import OutOfReachError
from kpdask.io.store import Draft
from kpdask.io.store.claim import Claim
from kpdask.io.store.draft import LostChunksError
from kpdask.job.identity import refuse_if_changed
from kpdask.job.options import Storage
from kpdask.job.trials import admit_workers
from kpdask.job.workspace import make_work_dir, refuse_if_foreign

_CHECKPOINTS = "checkpoints"
# The checkpoints of the writing, and the attempts in whose drafts the chunks that they speak of lie.
_WRITTEN = "written"
_DRAFTS = f"{_WRITTEN}/drafts"
# Flushing would slow a short job more than starting it again would.
_UNFLUSHED_SECONDS = 60


@dataclass(frozen=True)
class JobNeeds:
    """What a job reads, and the pieces that it is planned in."""

    inputs: tuple[str, ...]
    storage: Storage
    budget: Budget
    memory: MemoryNeed | None


@dataclass(frozen=True)
class _Predecessor:
    folder: AttemptFolder
    budget: Budget


def has_checkpoints(work: Folder) -> bool:
    latest = latest_attempt(work)
    return latest is not None and not may_be_lost(AttemptFolder(work, latest[0]), _CHECKPOINTS)


@contextmanager
def resumable_engine(
    work: Folder, claim: Claim, needs: JobNeeds, identity: Mapping[str, Any], resume: bool
) -> Iterator[Engine]:
    """An engine whose work directory is kept if the job stops, and removed once it succeeds."""
    identity = {**identity, "version": __version__}
    new_parents = []
    if isinstance(work, Disk):
        refuse_if_foreign(work.root)
        new_parents = [parent for parent in work.root.parents if not parent.exists()]
    predecessor = _predecessor(work, identity) if resume else None
    try:
        engine = _begin_attempt(_with_flushing(work, predecessor), claim, needs, identity, predecessor)
        with (
            _cleared_when_done(work, claim, engine.scratch.folder),
            one_blas_thread(),
            _saved_if_stopped(engine.journal),
        ):
            yield engine
    except BaseException:
        work.remove_if_empty()
        for parent in new_parents:
            remove_if_empty(parent)
        raise


def write_resumably(engine: Engine, draft: Draft, write: Callable[[Engine, Draft], None]) -> None:
    """Run `write`, which commits the draft, with the chunks that earlier attempts at this fit have finished."""
    folder = engine.scratch.folder
    may_clear = draft.claim.lease.is_assured
    earlier = _drafts_noted_in(folder)
    draft.claim.discard_drafts(but=earlier)
    journal = Journal(folder, _WRITTEN, owns=False, may_clear=may_clear)
    folder.write_bytes(_DRAFTS, " ".join([draft.claim.attempt, *earlier]).encode())
    try:
        with _saved_if_stopped(journal):
            write(replace(engine, journal=journal), replace(draft, earlier=tuple(earlier)))
    except LostChunksError:
        folder.write_bytes(_DRAFTS, b"")
        if not earlier:
            raise
        log.info("Chunks that an earlier attempt wrote are missing or torn, so all are written again")
        write(replace(engine, journal=Journal(folder, owns=False, may_clear=may_clear)), draft)


def remove_job(work: Folder, claim: Claim) -> None:
    clear_attempts(work, claim.lease.check)
    if isinstance(work, Bucket):
        work.clear_caches()


def _predecessor(work: Folder, identity: Mapping[str, Any]) -> _Predecessor | None:
    """The last attempt, if it left checkpoints. Refuses if it was at another job."""
    latest = latest_attempt(work)
    if latest is None or may_be_lost(AttemptFolder(work, latest[0]), _CHECKPOINTS):
        return None
    name, content = latest
    try:
        earlier = dict(json.loads(content))
        refuse_if_changed(earlier, identity, "Run without --resume to start again.")
        return _Predecessor(AttemptFolder(work, name, earlier["inherited"]), Budget(**earlier["budget"]))
    except (LookupError, TypeError, ValueError) as error:
        raise damaged_checkpoint(f"{work}/{name}/{IDENTITY}", error) from error


def _with_flushing(work: Folder, predecessor: _Predecessor | None) -> Folder:
    if not isinstance(work, Disk):
        return work
    was_flushed = predecessor is not None and not is_unflushed(predecessor.folder, _CHECKPOINTS)
    # The driver would not know that another node had crashed, and lost what it had not flushed.
    has_other_nodes = may_span_machines() and not is_on_own_disk(work.root)
    if was_flushed or has_other_nodes:
        return replace(work, flushes_from=0)
    return replace(work, flushes_from=time.time() + _UNFLUSHED_SECONDS)


def _begin_attempt(
    work: Folder, claim: Claim, needs: JobNeeds, identity: Mapping[str, Any], predecessor: _Predecessor | None
) -> Engine:
    """Until its identity is written, the work directory is to others as it was."""
    others = work.names()
    # So none of those is a later job's.
    claim.lease.check()
    folder = AttemptFolder(work, next_attempt(others))
    budget = needs.budget
    try:
        make_work_dir(folder)
        admission = admit_workers(needs.inputs, needs.storage, folder, claim, needs.memory)
        if predecessor is not None:
            log.info("Resuming from the checkpoints in %r", str(work))
            folder = _taking_over(folder, predecessor.folder)
            # The checkpoints are laid out for the pieces that the job began with.
            budget = predecessor.budget
        journal = Journal(folder, _CHECKPOINTS, may_clear=claim.lease.is_assured)
    except BaseException:
        work.remove(folder.name)
        raise
    record = {**identity, "budget": asdict(budget), "inherited": folder.inherited}
    folder.write_bytes(IDENTITY, json.dumps(record).encode())
    _remove_unneeded(work, others, folder)
    return Engine(Scratch(folder), journal, budget, admission)


def _taking_over(folder: AttemptFolder, earlier: AttemptFolder) -> AttemptFolder:
    # Each is read before what it builds on, so nothing that it counts on is missed if the earlier job wakes meanwhile.
    if _drafts_noted_in(earlier) and not may_be_lost(earlier, _WRITTEN):
        folder.copy_from(earlier, _WRITTEN)
    folder.copy_from(earlier, _CHECKPOINTS)
    return replace(folder, inherited=earlier.bequest(without=(_CHECKPOINTS, _WRITTEN, PROBE)))


def _remove_unneeded(work: Folder, others: Sequence[str], folder: AttemptFolder) -> None:
    needed = {attempt for attempts in folder.inherited.values() for attempt in attempts}
    for attempt in others:
        if attempt not in needed:
            work.remove(attempt)


def _drafts_noted_in(folder: Folder) -> list[str]:
    names = bytes(folder.read(_DRAFTS) or b"").decode(errors="replace").split()
    return [name for name in names if name.isalnum()]


@contextmanager
def _cleared_when_done(work: Folder, claim: Claim, own: Folder) -> Iterator[None]:
    try:
        yield
    except OutOfReachError as error:
        raise InputError(f"{error} Then add --resume to keep the work done so far.") from error
    except (InputError, OptionError):
        # The job must change before it can succeed, so nothing here can be resumed.
        remove_job(work, claim)
        raise
    except KpdaskError:
        with suppress(KpdaskError):
            if claim.lease.is_lost() and own.read(IDENTITY) is None:
                # The job that took over has cleared this attempt away, but for what it wrote on waking.
                own.remove()
        raise
    remove_job(work, claim)


@contextmanager
def _saved_if_stopped(journal: Journal) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(KpdaskError):
            journal.write()
        raise
