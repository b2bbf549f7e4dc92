"""Hold an output for one job, be it a store or a file, and give that attempt a folder of its own to write in.

Nothing here counts on an earlier job having stopped, or on its files having gone. A job deletes only what it had
listed before it last found that it held the lease, and so never what a later job has written.
"""

import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kpdask.basics import remove_if_empty
from kpdask.errors import OutputError
from kpdask.io.store.layout import DRAFT, NEW, ROOT, UNFINISHED
from kpdask.io.store.locks import Lease, refuse_if_locked
from kpdask.io.store.patch import PATCH, swap_of
from kpdask.io.store.place import Place, writing
from kpdask.io.store.swap import Swap, cannot_delete

_lending: ContextVar[dict[str, Lease] | None] = ContextVar("lending", default=None)


@dataclass(frozen=True)
class Claim:
    """Made by `claimed`."""

    output: Place
    lease: Lease
    attempt: str

    @property
    def folder(self) -> Place:
        return self.output.beside(DRAFT) / self.attempt

    @property
    def draft(self) -> Place:
        """Where to write what will be the output. Files beside it will lie beside the output."""
        return self.draft_of(self.attempt)

    def draft_of(self, attempt: str) -> Place:
        return swap_of(self.output.beside(DRAFT) / attempt, self.output).new

    def publish(self, outdated: Collection[str] = ()) -> None:
        """Put the draft in the output's place. From its seal on, a later job finishes what a kill leaves undone.

        The `outdated` files beside the output are removed with the earlier one.
        """
        writing(self.output, self._cut_off_earlier_swaps)
        swap = writing(self.output, partial(swap_of(self.folder, self.output).seal, self.lease.check, outdated))
        self._finish(swap)
        writing(self.output, swap.retire)

    def _finish(self, swap: Swap) -> None:
        try:
            writing(self.output, partial(swap.finish, self.lease.check))
        except OutputError as error:
            if self.lease.is_lost():
                raise
            raise OutputError(f"{error} {self._undo(swap)}") from error

    def _undo(self, swap: Swap) -> str:
        """As far as the storage allows. Says what the user is left with."""
        whereabouts = f"The new output is whole at {swap.new}, and the next job on this one puts it in place."
        with suppress(OutputError):
            if writing(self.output, partial(swap.roll_back, self.lease.check)):
                return f"{self.output} is as it was before."
        with suppress(OutputError):
            if writing(self.output, swap.backup.exists):
                return f"{whereabouts} The earlier one is whole at {swap.backup}."
        return whereabouts

    def discard_drafts(self, but: Collection[str] = ()) -> None:
        """Free the space of other attempts' folders, as far as the storage allows."""
        swaps = writing(self.output, partial(_swaps_of, self.output))
        unwanted = [swap for swap in swaps if swap.folder.base_name not in (self.attempt, *but)]
        if unwanted:
            self.lease.check()
        for swap in unwanted:
            swap.remove()

    def discard_output(self) -> None:
        """Remove the store that is the output. What a kill or a refusal leaves of it does not look whole."""
        if not self.output.exists():
            return
        if self.output.is_local:
            self.folder.make_folder()
            self.lease.check()
            self.output.rename(self.folder / "discarded")
            return
        files = self.output.file_names() - {ROOT}
        self.lease.check()
        (self.output / ROOT).write(UNFINISHED)
        self.output.remove_files(files)
        if self.output.file_names() == {ROOT}:
            self.output.remove()

    @contextmanager
    def lent_to(self, places: Collection[Place]) -> Iterator[None]:
        """Within the block, a claim on one of these is made under this one's lease, and so ends with it."""
        earlier = _lending.set({place.url: self.lease for place in places})
        try:
            yield
        finally:
            _lending.reset(earlier)

    def _finish_earlier_swaps(self) -> None:
        for swap in _swaps_of(self.output):
            if swap.is_sealed():
                self.lease.check()
                taken = swap.taken_by(_fresh_attempt())
                if taken.is_due():
                    self._finish(taken)
                taken.remove()

    def _cut_off_earlier_swaps(self) -> None:
        """A job that was suspended while it copied its draft could go on for as long as that is there."""
        if self.output.is_local:
            return
        for swap in _swaps_of(self.output):
            if swap.folder.base_name != self.attempt and swap.is_sealed():
                self.lease.check()
                swap.remove()
                if (swap.folder / NEW).file_names():
                    raise cannot_delete(self.output, swap.folder)

    def _clear_up(self, has_succeeded: bool) -> None:
        """A job that failed keeps its draft, if it has one, to be resumed."""
        with suppress(Exception):  # What is left costs only space, and the next job tries again.
            if has_succeeded:
                self.discard_drafts()
            if has_succeeded or not self.draft.exists() or self._is_draft_orphaned():
                swap_of(self.folder, self.output).remove()
        self.output.beside(DRAFT).remove_if_empty()

    def _is_draft_orphaned(self) -> bool:
        """Whether no job will resume it, as none does a patch, nor is about to finish its swap."""
        is_abandoned = self.attempt.startswith(PATCH) or self.lease.is_lost()
        return is_abandoned and not swap_of(self.folder, self.output).is_sealed()


@contextmanager
def claimed(output: Place, in_place: bool = False) -> Iterator[Claim]:
    """Refuses if another job holds the output. Otherwise first finishes any swap that was stopped.

    With `in_place`, the draft's files are put into the output, whose other files stay.
    """
    with ExitStack() as stack:
        _make_parents(output, stack)
        lease = _borrowed_lease(output) or stack.enter_context(Lease(output))
        prefix = PATCH if in_place else ""
        claim = Claim(output, lease, prefix + _fresh_attempt())
        has_succeeded = False
        try:
            writing(output, claim._finish_earlier_swaps)
            yield claim
            has_succeeded = True
        except Exception as error:
            if lease.is_lost():
                # Whatever failed, this is why: the other job has cleared this one's files away.
                again = "again" if in_place else "again with --resume"
                raise OutputError(
                    f"This job has lost its lock on {output}: another has taken over, or the storage is away. "
                    f"If no other job has written it, run this one {again}."
                ) from error
            raise
        finally:
            claim._clear_up(has_succeeded)


def future_occupant(output: Place) -> Place:
    """What `claimed` would leave in the output's place, after making its refusal. Nothing is changed."""
    if _borrowed_lease(output) is None:
        refuse_if_locked(output)
    return next((swap.new for swap in _swaps_of(output) if swap.is_due()), output)


def free_bytes_at(output: Place) -> int | None:
    """None for a URL."""
    if not output.is_local:
        return None
    return shutil.disk_usage(nearest_folder(output)).free


def nearest_folder(place: Place) -> Path:
    return next((folder for folder in Path(place.url).parents if os.path.exists(folder)), Path("/"))


def _borrowed_lease(output: Place) -> Lease | None:
    return (_lending.get() or {}).get(output.url)


def _fresh_attempt() -> str:
    return uuid.uuid4().hex[:16]


def _swaps_of(output: Place) -> list[Swap]:
    drafts = output.beside(DRAFT)
    return [swap_of(drafts / name, output) for name in drafts.names()]


def _make_parents(output: Place, stack: ExitStack) -> None:
    """Those that are new go again if the job leaves nothing in them."""
    if not output.is_local:
        return
    for folder in reversed(Path(output.url).parents):
        if not folder.exists():
            writing(output, partial(folder.mkdir, exist_ok=True))
            stack.callback(remove_if_empty, folder)
