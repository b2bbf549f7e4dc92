"""Put a whole draft in the output's place. A later job can finish a swap that was stopped, or cut it off.

An attempt's folder has, under `new`, the file or folder that is to be the output, and any that go beside it. A seal
says that these are whole. Each step of a swap moves or copies something of that folder, so a job that wakes after
another has taken the folder away can do nothing more. In a bucket, an earlier folder is first copied to a backup,
which goes with the attempt's folder.
"""

import json
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from kpdask.errors import OutputError
from kpdask.flushing import flush, flush_tree
from kpdask.io.location import ZARR_METADATA, digest_files
from kpdask.io.store.layout import BACKUP, NEW, ROOT, SUCCESS, UNFINISHED
from kpdask.io.store.place import Place

SEAL = "seal"
_OLD = "old"
PLACEHOLDER = "placeholder"
_SEALED = ".sealed"
# The files by which a reader opens a folder.
_ROOT_FILES = (*ZARR_METADATA, ".zmetadata")
# The lease is checked between batches.
_COPIES_PER_BATCH = 1000

Check = Callable[[], None]


@dataclass(frozen=True)
class Swap(ABC):
    """Each `check` raises if the job has lost its lease."""

    folder: Place
    """An attempt's."""
    output: Place

    @property
    def new(self) -> Place:
        return self.folder / NEW / self.output.base_name

    @property
    def backup(self) -> Place:
        return self.output.beside(f"{BACKUP}-{self.folder.base_name}")

    @abstractmethod
    def seal(self, check: Check, outdated: Collection[str]) -> "Swap":
        """Safe to repeat. The `outdated` files beside the output describe an earlier one, and go with it."""

    @abstractmethod
    def is_sealed(self) -> bool:
        """Whether its job may have begun to swap, and has not said that it is done."""

    @abstractmethod
    def taken_by(self, attempt: str) -> "Swap":
        """For a later job to finish."""

    @abstractmethod
    def finish(self, check: Check) -> None:
        """Safe to repeat."""

    @abstractmethod
    def roll_back(self, check: Check) -> bool:
        """After `finish` has failed: put the output back as it was, give up the swap, and say whether that is done."""

    @abstractmethod
    def retire(self) -> None:
        """By its own job, once it is done: no later one need finish it, or cut it off."""

    @abstractmethod
    def remove(self) -> None: ...

    @abstractmethod
    def _is_whole(self) -> bool: ...

    def is_due(self) -> bool:
        """Whether it is whole, and nothing has come in the output's place that its job did not mean to replace."""
        record = self._record()
        if not (record and self.is_sealed() and self._is_whole()):
            return False
        if not self.output.exists() or is_being_replaced(self.output):
            return True
        return bool(self._version(record["roots"]) == record["replaces"])

    def _write_seal(self, files: Collection[str], outdated: Collection[str], check: Check) -> None:
        roots = self._roots(files)
        record = {"files": len(files), "roots": roots, "replaces": self._version(roots)}
        record["outdated"] = [name for name in outdated if name not in files]
        # So what it replaces is not the result of a job that has taken over.
        check()
        (self.folder / SEAL).write(json.dumps(record).encode())

    def _remove_outdated(self) -> None:
        for name in self._record().get("outdated", ()):
            place = self.output.sibling(name)
            place.remove()
            if place.exists():
                raise cannot_delete(self.output, place)

    def _record(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / SEAL).read() or b""))
        except (TypeError, ValueError):
            return {}

    def _roots(self, files: Collection[str]) -> list[str]:
        """The files that make the output readable: itself, a store's root metadata, or a table's first part."""
        name = self.output.base_name
        roots = [root for root in (name, *(f"{name}/{each}" for each in _ROOT_FILES)) if root in files]
        return roots or self._parts(files)[:1]

    def _parts(self, files: Collection[str]) -> list[str]:
        """Of a folder that has no root, in the order in which readers open them."""
        name = self.output.base_name
        if name in files or any(f"{name}/{each}" in files for each in _ROOT_FILES):
            return []
        parts = [file for file in files if file.startswith(f"{name}/") and file != f"{name}/{SUCCESS}"]
        # Most pass over summaries such as _metadata.
        return sorted(parts, key=lambda part: (os.path.basename(part).startswith("_"), part))

    def _version(self, roots: list[str]) -> str:
        return digest_files(map(self.output.sibling, roots))


class RenamingSwap(Swap):
    """On a disk. A sealed folder has a name of its own, under which no late task can make it again."""

    def seal(self, check: Check, outdated: Collection[str]) -> Swap:
        sealed = self._sealed_as(self.folder.base_name)
        if not sealed.folder.exists():
            self._write_seal((self.folder / NEW).file_names(), outdated, check)
            flush_tree((self.folder / NEW).url)
            flush((self.folder / SEAL).url)
            self.folder.rename(sealed.folder)
        return sealed

    def is_sealed(self) -> bool:
        return self.folder.base_name.endswith(_SEALED)

    def taken_by(self, attempt: str) -> Swap:
        """The folder is moved out of its own job's reach."""
        taken = self._sealed_as(attempt)
        with suppress(FileNotFoundError):
            self.folder.rename(taken.folder)
        return taken

    def finish(self, check: Check) -> None:
        check()
        # The output comes last, so that the files beside it are there when it is.
        names = sorted(os.listdir((self.folder / NEW).url), key=self.output.base_name.__eq__)
        for name in names:
            if name == self.output.base_name:
                self._remove_outdated()
            self._rename_one(self.folder / NEW / name, self.output.sibling(name))
        flush(self.output.parent.url)

    def roll_back(self, check: Check) -> bool:
        """A rename that fails leaves the earlier output, so the swap is left for the next job."""
        return False

    def retire(self) -> None:
        """The draft has left the folder, which says enough."""

    def remove(self) -> None:
        if not self.is_sealed():
            self.folder.remove()
            return
        # So that what a kill leaves half removed is not taken for whole.
        unsealed = self.folder.beside(".void")
        with suppress(OSError):
            self.folder.rename(unsealed)
            unsealed.remove()

    def _is_whole(self) -> bool:
        return self.new.exists()

    def _sealed_as(self, attempt: str) -> Swap:
        return replace(self, folder=self.folder.sibling(attempt + _SEALED))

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


class CopyingSwap(Swap):
    """An object store cannot rename. The draft stays whole until its copy, made by the server, is."""

    def seal(self, check: Check, outdated: Collection[str]) -> Swap:
        files = (self.folder / NEW).file_names()
        if self._stale_files(files):
            self._refuse_unless_deleting_works()
        (self.folder / PLACEHOLDER).write(UNFINISHED)
        try:
            self._copy_in_batches(self.output, self.output.file_names(), self.backup, check)
            self._write_seal(files, outdated, check)
        except Exception:
            self.backup.remove()
            raise
        return self

    def is_sealed(self) -> bool:
        return bool(self._record())

    def taken_by(self, attempt: str) -> Swap:
        """Two jobs that copy the same files do each other no harm."""
        return self

    def finish(self, check: Check) -> None:
        check()
        new = self.folder / NEW
        files = new.file_names()
        record = self._record()
        if len(files) != record.get("files"):
            raise OutputError(f"The draft of {self.output} was removed before it was in place. Run the job again.")
        roots = record["roots"]
        is_folder = self.output.base_name not in files
        success = {f"{self.output.base_name}/{SUCCESS}"} & files
        if is_folder:
            self.output.remove_files({SUCCESS} & self.output.file_names())
            # A reader of a table may open only some of its parts, so each is closed to it until the new one is there.
            self._put_placeholders(roots, check)
            self._put_placeholders(sorted(set(self._parts(files)).difference(roots)), check)
            self._remove_stale_files(files, check)
        others = sorted(files.difference(roots, success))
        self._copy_in_batches(new, others, self.output.parent, check)
        lost = self._not_copied(others)
        if lost:
            raise OSError(f"{len(lost)} files were not copied, {min(lost)!r} among them")
        self._remove_outdated()
        new.copy_files(roots, self.output.parent)
        new.copy_files(success, self.output.parent)

    def roll_back(self, check: Check) -> bool:
        files = (self.folder / NEW).file_names()
        # A file is replaced in one step, and has no backup.
        if self.output.base_name in files or not self.is_sealed() or not self._is_whole():
            return False
        earlier = _contents(self.backup)
        present = _contents(self.output)
        check()
        roots = [name for name in (*_ROOT_FILES, SUCCESS) if name in earlier]
        changed = [name for name, content in earlier.items() if content is None or present.get(name) != content]
        self._copy_in_batches(self.backup, set(changed).difference(roots), self.output, check)
        # A placeholder goes last, so that what is left meanwhile is not taken for whole.
        added = set(present).difference(earlier)
        self.output.remove_files(added.difference(_ROOT_FILES))
        if self.output.file_names().difference(earlier, _ROOT_FILES):
            return False
        self.output.remove_files(added.intersection(_ROOT_FILES))
        self.backup.copy_files([name for name in roots if name in changed], self.output)
        if self.output.file_names() != set(earlier):
            return False
        self.retire()
        return True

    def _copy_in_batches(self, source: Place, names: Collection[str], target: Place, check: Check) -> None:
        ordered = sorted(names)
        for start in range(0, len(ordered), _COPIES_PER_BATCH):
            source.copy_files(ordered[start : start + _COPIES_PER_BATCH], target)
            check()

    def _not_copied(self, names: Collection[str]) -> list[str]:
        """Those within the output that are absent, or still a placeholder."""
        copies = {name: details["size"] for name, details in self.output.files().items()}
        due = set(names)
        drafted = {name: each for name, each in self.new.files().items() if f"{self.output.base_name}/{name}" in due}
        return [name for name, details in drafted.items() if copies.get(name) != details["size"]]

    def _put_placeholders(self, names: list[str], check: Check) -> None:
        for start in range(0, len(names), _COPIES_PER_BATCH):
            check()
            batch = names[start : start + _COPIES_PER_BATCH]
            (self.folder / PLACEHOLDER).copy_to([self.output.sibling(name) for name in batch])

    def retire(self) -> None:
        (self.folder / SEAL).write(b"{}")
        self.backup.remove()

    def remove(self) -> None:
        # So that no swap is rolled back from half a backup.
        (self.folder / SEAL).remove()
        self.backup.remove()
        self.folder.remove()

    def _is_whole(self) -> bool:
        return len((self.folder / NEW).file_names()) == self._record().get("files")

    def _stale_files(self, files: Collection[str]) -> list[str]:
        """Those in the output, if it is a folder, that no new one will overwrite, and its mark of being whole."""
        names = self.output.file_names()
        return [name for name in names if name == SUCCESS or f"{self.output.base_name}/{name}" not in files]

    def _remove_stale_files(self, files: Collection[str], check: Check) -> None:
        stale = self._stale_files(files)
        if not stale:
            return
        check()
        self.output.remove_files(stale)
        if self._stale_files(files):
            raise cannot_delete(self.output, self.output)

    def _refuse_unless_deleting_works(self) -> None:
        """Find that out while the earlier output is whole."""
        trial = self.folder / PLACEHOLDER
        trial.write(UNFINISHED)
        trial.remove()
        if trial.exists():
            raise cannot_delete(self.output, self.output)


def _contents(folder: Place) -> dict[str, str | None]:
    """Each file's ETag, which a copy keeps unless it is made in parts. None where the storage gives none."""
    files = folder.files()
    return {name: details.get("ETag") for name, details in files.items() if name and not name.endswith("/")}


def is_being_replaced(output: Place) -> bool:
    """Whether a folder has a placeholder for its root, or for a part, so that no reader opens it."""
    if output.is_local:
        return (output / ROOT).read() == UNFINISHED
    roots = [(output / name).read() for name in ZARR_METADATA]
    if any(root is not None for root in roots):
        return UNFINISHED in roots
    alike = (name for name, details in output.files().items() if name and details["size"] == len(UNFINISHED))
    return any((output / name).read() == UNFINISHED for name in alike)


def cannot_delete(output: Place, obstacle: Place) -> OutputError:
    return OutputError(
        f"Cannot replace {output}: the storage does not delete the files of {obstacle}. "
        "Allow deleting there and add --resume, or choose another output."
    )
