"""Where a filled file goes: its format, the refusals that keep other files safe, and its draft."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from kpdask.basics import PathLike
from kpdask.errors import OutputError
from kpdask.io.export.original import Original
from kpdask.io.extras import require
from kpdask.io.formats.record import Format
from kpdask.io.formats.registry import format_by_suffix, usual_suffixes
from kpdask.io.store.claim import Claim, claimed
from kpdask.io.store.layout import DRAFT
from kpdask.io.store.output import usable_place
from kpdask.io.store.place import Place, writing
from kpdask.io.store.swap import is_being_replaced
from kpdask.io.writing.copies import sibling


@dataclass(frozen=True)
class Destination:
    place: Place
    format: Format
    overwrite: bool

    @classmethod
    def of(
        cls,
        output: PathLike,
        inputs: Sequence[str],
        extras: Sequence[str],
        overwrite: bool,
        storage_options: Mapping[str, Any] | None,
        original: Original | None = None,
    ) -> "Destination":
        """Make every refusal that can be made before any work."""
        place = usable_place(output, inputs, storage_options)
        target = _format_to_write(place, original)
        if target.library is not None:
            require(*target.library)
        destination = cls(place, target, overwrite)
        destination._refuse_occupied(place)
        if target.holds_one_array:
            for suffix in extras:
                beside = place.sibling(sibling(Path(place.base_name), suffix).name)
                destination._refuse_occupied(usable_place(beside.url, inputs, storage_options))
        return destination

    def _refuse_occupied(self, place: Place) -> None:
        details = writing(place, place.info)
        if details is None:
            return
        if details["type"] == "directory" and writing(place, partial(is_being_replaced, place)):
            return
        is_store = any((place / name).exists() for name in self.format.store_marks)
        if details["type"] == "directory" and not is_store:
            raise OutputError(
                f"{place} is a folder, so it is not replaced, even with --overwrite. Choose another name."
            )
        if not self.overwrite:
            raise OutputError(f"{place} already exists. Pass --overwrite to replace it, or choose another output.")
        if place.is_local and not os.access(place.url, os.W_OK):
            raise OutputError(f"{place} is write-protected. Change its permissions, or choose another output.")

    @contextmanager
    def claimed(self) -> Iterator[Claim]:
        """Hold the output against other jobs, until the block ends."""
        with claimed(self.place) as claim:
            # Another job may have ended meanwhile, or a swap that a kill had stopped may have been finished.
            self._refuse_occupied(self.place)
            claim.discard_drafts()
            yield claim

    @contextmanager
    def draft(self, claim: Claim) -> Iterator[Path]:
        """A local path to write. It, and any file written beside it, is put in place when the block ends."""
        try:
            with _local_folder(claim) as folder:
                yield folder / self.place.base_name
                for name in os.listdir(folder):
                    self._refuse_occupied(self.place.sibling(name))
        except BaseException as error:
            claim.folder.remove()
            if not isinstance(error, OSError):
                raise
            raise OutputError(
                f"Cannot write {self.place}: {error.strerror or error}. Check the free space and the permissions; "
                "--resume then keeps the fit."
            ) from error
        claim.publish()


@contextmanager
def _local_folder(claim: Claim) -> Iterator[Path]:
    """That of the draft, or for a URL one whose files are sent there when the block ends."""
    drafted = claim.draft.parent
    if drafted.is_local:
        drafted.make_folder()
        yield Path(drafted.url)
        return
    with tempfile.TemporaryDirectory(DRAFT) as name:
        folder = Path(name)
        yield folder
        for file in folder.rglob("*"):
            if file.is_file():
                target = drafted / file.relative_to(folder).as_posix()
                writing(claim.output, partial(target.upload, file))


def _format_to_write(place: Place, original: Original | None) -> Format:
    target = format_by_suffix(place.name)
    if target is None and original is not None:
        target = original.format_if_named_alike(place.suffix)
    if target is None:
        *others, last = usual_suffixes()
        raise OutputError(
            f"The name {place} does not tell the format to write. End it in {', '.join(others)} or {last}."
        )
    return target
