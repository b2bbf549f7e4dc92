"""Put some new files into a store, in place. As with a whole swap, a later job finishes what a kill leaves undone.

Chunks go first, then the metadata of the arrays, and last the root's. Until then, readers have the old shapes, within
which a patch that only appends changes no cell. Any other patch first closes the store with a placeholder for its root.
"""

import hashlib
import json
import os
from collections.abc import Collection

from kpdask.errors import OutputError
from kpdask.flushing import flush
from kpdask.io.store.layout import ROOT, UNFINISHED
from kpdask.io.store.place import Place
from kpdask.io.store.swap import PLACEHOLDER, SEAL, Check, CopyingSwap, RenamingSwap, Swap

PATCH = "patch-"
"""Begins the name of an attempt whose draft holds only the files that change."""


def swap_of(folder: Place, output: Place) -> Swap:
    """That of the attempt which has this folder."""
    if folder.base_name.startswith(PATCH):
        return _RenamingPatch(folder, output) if output.is_local else _CopyingPatch(folder, output)
    return RenamingSwap(folder, output) if output.is_local else CopyingSwap(folder, output)


class _Patch(Swap):
    def is_due(self) -> bool:
        """A patch is of no use without the very store that it was made for."""
        record = self._record()
        if not (record and self.is_sealed() and self._is_whole()):
            return False
        root = (self.output / ROOT).read()
        return root == UNFINISHED or _digest(root) == record["replaces"]

    def roll_back(self, check: Check) -> bool:
        return False

    def _write_seal(self, files: Collection[str], outdated: Collection[str], check: Check) -> None:
        record = {"files": len(files), "replaces": _digest((self.output / ROOT).read())}
        check()
        (self.folder / SEAL).write(json.dumps(record).encode())

    def _in_stages(self) -> list[list[str]]:
        """The files that are still in the draft: the chunks, and then the metadata below the root."""
        names = self.new.file_names() - {ROOT}
        metadata = {name for name in names if os.path.basename(name) == ROOT}
        return [sorted(names - metadata), sorted(metadata, reverse=True)]


class _RenamingPatch(_Patch, RenamingSwap):
    def taken_by(self, attempt: str) -> Swap:
        return super().taken_by(PATCH + attempt)

    def finish(self, check: Check) -> None:
        check()
        if not self._is_whole():
            # It is in place already, unless another job has just taken the folder.
            check()
            return
        if (self.folder / PLACEHOLDER).exists():
            (self.folder / PLACEHOLDER).rename(self.output / ROOT)
        for names in self._in_stages():
            self._move(names)
        (self.new / ROOT).rename(self.output / ROOT)

    def _move(self, names: list[str]) -> None:
        """They are all on the disk when this returns."""
        folders: set[str] = set()
        for name in names:
            target = self.output / name
            target.parent.make_folder()
            os.replace((self.new / name).url, target.url)
            parts = name.split("/")
            folders.update("/".join(parts[:depth]) for depth in range(len(parts)))
        for folder in folders:
            flush((self.output / folder).url)

    def _is_whole(self) -> bool:
        return (self.new / ROOT).exists()


class _CopyingPatch(_Patch, CopyingSwap):
    def seal(self, check: Check, outdated: Collection[str]) -> Swap:
        self._write_seal(self.new.file_names(), outdated, check)
        return self

    def finish(self, check: Check) -> None:
        check()
        if not self._is_whole():
            raise OutputError(f"The draft of {self.output} was removed before it was in place. Run the job again.")
        placeholder = self.folder / PLACEHOLDER
        closes_store = placeholder.exists()
        if closes_store:
            placeholder.copy_to([self.output / ROOT])
        for names in self._in_stages():
            self._copy_in_batches(self.new, names, self.output, check)
        if closes_store:
            # A job that was suspended just before it closed the store would otherwise close it again on waking.
            (self.new / ROOT).copy_to([placeholder])
        self.new.copy_files([ROOT], self.output)


def _digest(content: bytes | None) -> str:
    return hashlib.sha256(content or b"").hexdigest()
