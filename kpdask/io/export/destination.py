"""Where a filled file goes: its format, the refusals that keep other files safe, and its draft."""

import glob
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kpdask.basics import PathLike
from kpdask.errors import OutputError, without_secrets
from kpdask.flushing import flush, flush_tree
from kpdask.io.export.original import Original
from kpdask.io.extras import require
from kpdask.io.formats.record import Format
from kpdask.io.formats.registry import format_by_suffix, usual_suffixes
from kpdask.io.location import ZARR_METADATA, digest_text
from kpdask.io.store.claim import usable_place
from kpdask.io.store.layout import DRAFT
from kpdask.io.store.place import Place, writing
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
                beside = destination._beside(sibling(destination._name, suffix).name)
                destination._refuse_occupied(usable_place(beside.url, inputs, storage_options))
        return destination

    @property
    def _name(self) -> Path:
        return Path(self.place.url.rpartition("/")[2] if not self.place.is_local else Path(self.place.url).name)

    def _beside(self, name: str) -> Place:
        if name == self._name.name:
            return self.place
        url = self.place.url.removesuffix(self._name.name) + name
        return Place(url, without_secrets(url), self.place.storage_options)

    def _refuse_occupied(self, place: Place) -> None:
        if (details := writing(place, place.info)) is None:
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
    def draft(self) -> Iterator[Path]:
        """A local path to write. It, and any file written beside it, is put in place when the block ends."""
        parent = Path(self.place.url).parent if self.place.is_local else None
        try:
            prefix = f".{self._name.name[:80]}.{digest_text(self._name.name)[:8]}."
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
                # What a killed job left. Without the output, it may hold an earlier one that was being replaced.
                for left in parent.glob(f"{glob.escape(prefix)}*{DRAFT}"):
                    if os.path.exists(self.place.url) or not any(left.glob("*.old")):
                        shutil.rmtree(left, ignore_errors=True)
            with tempfile.TemporaryDirectory(DRAFT, prefix, parent) as folder:
                main = Path(folder, self._name)
                yield main
                # The main file comes last, so that its companions are there when it is.
                files = sorted(Path(folder).iterdir(), key=main.__eq__)
                for file in files:
                    self._refuse_occupied(self._beside(file.name))
                if parent:
                    flush_tree(folder)
                for file in files:
                    _put(file, self._beside(file.name))
                if parent:
                    flush(parent)
        except OSError as error:
            raise OutputError(
                f"Cannot write {self.place}: {error.strerror or error}. Check the free space and the permissions; "
                "--resume then keeps the fit."
            ) from error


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


def _put(file: Path, place: Place) -> None:
    if not place.is_local:
        filesystem, path = place.filesystem()
        if file.is_dir():
            writing(place, place.remove_store)
        # A store's root metadata goes last, since that makes it readable.
        parts = [each for each in file.rglob("*") if each.is_file()] if file.is_dir() else [file]
        for part in sorted(parts, key=lambda each: each.parent == file and each.name in ZARR_METADATA):
            target = path if part == file else f"{path}/{part.relative_to(file).as_posix()}"
            writing(place, lambda: filesystem.put_file(str(part), target))  # noqa: B023 (called at once)
        return
    if os.path.exists(place.url) and file.is_dir():
        old = file.with_name(f"{file.name}.old")
        os.rename(place.url, old)
        try:
            os.rename(file, place.url)
        except BaseException:
            os.rename(old, place.url)
            raise
        return
    if os.path.exists(place.url):
        shutil.copymode(place.url, file)
    os.replace(file, place.url)
