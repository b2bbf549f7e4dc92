"""Put a whole draft in the output's place. A later job can finish a swap that was stopped, or cut it off.

An attempt's folder has, under `new`, the file or folder that is to be the output, and any that go beside it. A seal
says that these are whole. Each step of a swap moves or copies something of that folder, so a job that wakes after
another has taken the folder away can do nothing more.
"""

import json
import os
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kpdask.errors import OutputError
from kpdask.flushing import flush, flush_tree
from kpdask.io.location import ZARR_METADATA, digest_files
from kpdask.io.store.layout import NEW, UNFINISHED
from kpdask.io.store.place import Place

_SEAL = "seal"
_OLD = "old"
_PLACEHOLDER = "placeholder"
_SEALED = ".sealed"
# The files by which a reader opens a folder.
_ROOT_FILES = (*ZARR_METADATA, ".zmetadata")
# The lease is checked between batches.
_COPIES_PER_BATCH = 1000


@dataclass(frozen=True)
class Swap:
    folder: Place
    """An attempt's."""
    output: Place

    @property
    def new(self) -> Place:
        return self.folder / NEW / self.output.base_name

    def seal(self, check: Callable[[], None]) -> "Swap":
        """`check` raises if the lease is lost. Safe to repeat."""
        sealed = self._renamed(self.folder.base_name + _SEALED) if self.output.is_local else self
        if self.output.is_local and not self.folder.exists():
            return sealed
        files = (self.folder / NEW).file_names()
        roots = self._roots(files)
        record = {"files": len(files), "roots": roots, "replaces": self._version(roots)}
        # So what it replaces is not the result of a job that has taken over.
        check()
        if not self.output.is_local:
            self._prepare_copy(files)
        seal = self.folder / _SEAL
        seal.write(json.dumps(record).encode())
        if self.output.is_local:
            flush(seal.url)
            flush_tree((self.folder / NEW).url)
            # A late task could make the folder again under its old name, but none knows this one.
            self.folder.rename(sealed.folder)
        return sealed

    def is_sealed(self) -> bool:
        """Whether its job may have begun to swap, and has not said that it is done."""
        if self.output.is_local:
            return self.folder.base_name.endswith(_SEALED)
        return bool(self._record())

    def is_due(self) -> bool:
        """Whether it is whole, and nothing has come in the output's place that its job did not mean to replace."""
        record = self._record()
        if not (record and self.is_sealed() and self.new.exists()):
            return False
        if not self.output.is_local and len((self.folder / NEW).file_names()) != record["files"]:
            return False
        if not self.output.exists() or is_being_replaced(self.output):
            return True
        return bool(self._version(record["roots"]) == record["replaces"])

    def taken_by(self, name: str) -> "Swap":
        """On a disk, the folder is moved out of its own job's reach. In a bucket, two that copy it do no harm."""
        if not self.output.is_local:
            return self
        taken = self._renamed(name + _SEALED)
        with suppress(FileNotFoundError):
            self.folder.rename(taken.folder)
        return taken

    def finish(self, check: Callable[[], None]) -> None:
        """Safe to repeat."""
        check()
        if self.output.is_local:
            self._rename_in()
        else:
            self._copy_in(check)

    def retire(self) -> None:
        """By its own job, once it is done: no later one need finish it, or fear it."""
        if not self.output.is_local:
            (self.folder / _SEAL).write(b"{}")

    def remove(self) -> None:
        folder = self.folder
        if self.output.is_local and self.is_sealed():
            # So that what a kill leaves half removed is not taken for whole.
            with suppress(OSError):
                unsealed = folder.sibling(folder.base_name.removesuffix(_SEALED) + ".unsealed")
                folder.rename(unsealed)
                unsealed.remove()
            return
        folder.remove()

    def _renamed(self, name: str) -> "Swap":
        return Swap(self.folder.sibling(name), self.output)

    def _record(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / _SEAL).read() or b""))
        except (TypeError, ValueError):
            return {}

    def _roots(self, files: Collection[str]) -> list[str]:
        """The files that make the output readable: itself, or a store's root metadata."""
        name = self.output.base_name
        return [root for root in (name, *(f"{name}/{each}" for each in _ROOT_FILES)) if root in files]

    def _version(self, roots: list[str]) -> str:
        return digest_files(map(self.output.sibling, roots))

    def _rename_in(self) -> None:
        # The output comes last, so that the files beside it are there when it is.
        names = sorted(os.listdir((self.folder / NEW).url), key=self.output.base_name.__eq__)
        for name in names:
            self._rename_one(self.folder / NEW / name, self.output.sibling(name))
        flush(os.path.dirname(self.output.url))

    def _rename_one(self, new: Place, target: Place) -> None:
        if not os.path.exists(target.url):
            os.rename(new.url, target.url)
        elif os.path.isdir(new.url):
            old = self.folder / _OLD
            os.rename(target.url, old.url)
            try:
                os.rename(new.url, target.url)
            except BaseException:
                if not os.path.exists(target.url):
                    os.rename(old.url, target.url)
                raise
        else:
            shutil.copymode(target.url, new.url)
            os.replace(new.url, target.url)

    def _stale_files(self, files: Collection[str]) -> list[str]:
        """Those in the output, if it is a folder, that no new one will overwrite."""
        return [name for name in self.output.file_names() if f"{self.output.base_name}/{name}" not in files]

    def _prepare_copy(self, files: Collection[str]) -> None:
        """Refuse, while the earlier output is whole, if it could not be replaced to the end."""
        placeholder = self.folder / _PLACEHOLDER
        if self._stale_files(files):
            placeholder.write(UNFINISHED)
            placeholder.remove()
            if placeholder.exists():
                raise cannot_delete(self.output, self.output)
        placeholder.write(UNFINISHED)

    def _copy_in(self, check: Callable[[], None]) -> None:
        """An object store cannot rename. The draft stays whole until its copy, made by the server, is."""
        new = self.folder / NEW
        files = new.file_names()
        record = self._record()
        if not record or len(files) != record["files"]:
            raise OutputError(f"The draft of {self.output} was removed before it was in place. Run the job again.")
        roots = record["roots"]
        if self.output.base_name not in files:
            (self.folder / _PLACEHOLDER).copy_to([self.output.sibling(root) for root in roots])
            stale = self._stale_files(files)
            check()
            self.output.remove_files(stale)
            if self._stale_files(files):
                raise cannot_delete(self.output, self.output)
        others = sorted(files.difference(roots))
        for start in range(0, len(others), _COPIES_PER_BATCH):
            new.copy_files(others[start : start + _COPIES_PER_BATCH], self.output.parent)
            check()
        new.copy_files(roots, self.output.parent)


def is_being_replaced(output: Place) -> bool:
    """Whether a store in a bucket has a placeholder for its root, with which no reader opens it."""
    return not output.is_local and any((output / name).read() == UNFINISHED for name in ZARR_METADATA)


def cannot_delete(output: Place, obstacle: Place) -> OutputError:
    return OutputError(
        f"Cannot replace {output}: the storage does not delete the files of {obstacle}. "
        "Allow deleting there and add --resume, or choose another output."
    )
