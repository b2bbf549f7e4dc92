"""The few file operations that the store needs, on a local path or a URL."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

from zarr.abc.store import Store

from kpdask.basics import PathLike
from kpdask.errors import InputError, KpdaskError, OutputError
from kpdask.flushing import flush, flush_tree
from kpdask.io.arrays.zarr_wrappers import store_at
from kpdask.io.location import Location
from kpdask.io.store.layout import ROOT
from kpdask.retry import retrying

T = TypeVar("T")

_RESUMING = "`kpdask complete --resume` keeps the work done so far."


class Place(Location):
    """A location that can be written. A local one has its symbolic links resolved."""

    @classmethod
    def of(cls, path: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Place":
        given = Location.of(path, dict(storage_options or {}))
        url = os.path.realpath(given.url) if given.is_local else given.url
        return cls(url, given.name, given.storage_options, given.query)

    def __truediv__(self, name: str) -> "Place":
        return cast(Place, self.child(name))

    def __str__(self) -> str:
        return repr(self.name)

    def beside(self, suffix: str) -> "Place":
        return replace(self, url=self.url + suffix, name=self.name.rstrip("/") + suffix)

    def store(self, *, read_only: bool = False) -> Store:
        return store_at(self, read_only=read_only)

    def exists(self) -> bool:
        fs, path = self.filesystem()
        return bool(fs.exists(path))

    def read(self) -> bytes | None:
        fs, path = self.filesystem()
        try:
            return bytes(fs.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, content: bytes, flushed: bool = False) -> None:
        """Write a file, all or nothing."""
        fs, path = self.filesystem()
        if self.is_local:
            fs.pipe_file(f"{path}.partial", content)
            if flushed:
                flush(f"{path}.partial")
            os.replace(f"{path}.partial", path)
            if flushed:
                flush(os.path.dirname(path))
        else:
            fs.pipe_file(path, content)

    def write_files(self, contents: Mapping[str, bytes]) -> None:
        """Files under this folder, side by side where that is an object store."""
        fs, path = self.filesystem()
        if fs.async_impl:
            fs.pipe({f"{path}/{name}": content for name, content in contents.items()})
            return
        for name, content in contents.items():
            fs.makedirs(f"{path}/{name}".rpartition("/")[0], exist_ok=True)
            (self / name).write(content)

    def flush(self) -> None:
        if self.is_local:
            flush_tree(self.url)

    def file_names(self) -> set[str]:
        return set(self.files()) - {""}

    def copy_files(self, names: Collection[str], target: "Place") -> None:
        """Copy within one file system, which an object store does without moving the data here."""
        fs, source = self.filesystem()
        _, destination = target.filesystem()
        fs.copy([f"{source}/{name}" for name in names], [f"{destination}/{name}" for name in names])
        if lost := set(names) - target.file_names():
            raise OSError(f"{len(lost)} files were not copied to {target}, {min(lost)!r} among them")

    def move_store(self, target: "Place") -> None:
        if self.is_local:
            os.rename(self.url, target.url)
            flush(os.path.dirname(target.url))
        else:
            self.copy_files(self.file_names(), target)
            self.remove_store()

    def remove_file(self) -> None:
        fs, path = self.filesystem()
        with suppress(FileNotFoundError):
            fs.rm_file(path)

    def remove_store(self) -> None:
        """Remove a folder. Its root metadata goes first, so that what a kill leaves does not look whole."""
        if not self.exists():
            return
        (self / ROOT).remove_file()
        fs, path = self.filesystem()
        if self.is_local:
            shutil.rmtree(path)
        else:
            with suppress(FileNotFoundError):
                fs.rm(path, recursive=True)

    def root_attrs(self) -> dict[str, Any]:
        """The attributes of the zarr v3 group here; empty where there is none."""
        try:
            return dict(json.loads((self / ROOT).read() or b"")["attributes"])
        except (KeyError, TypeError, ValueError):
            return {}


def writing(place: Place, action: Callable[[], T]) -> T:
    """Run an action on an output, with retries. A lasting failure becomes an OutputError."""
    try:
        return retrying(action, f"Writing {place}")
    except (KpdaskError, MemoryError):
        raise
    except Exception as error:  # Storage libraries share no base class.
        raise OutputError(f"Cannot write {place}: {str(error).rstrip('.')}. {_way_out(error)}") from error


def require_files(place: Place, keys: Iterable[str]) -> None:
    """Refuse a model that has lost a chunk, which zarr would read as its fill value."""
    for key in keys:
        if not (place / key).exists():
            raise InputError(f"The model in {place} is damaged: {key!r} is missing. Copy or fit it again.")


def _way_out(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"Free some space, or choose another output. {_RESUMING}"
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__ or code == errno.EROFS:
        return "Check the permissions or credentials, or choose another output."
    return f"Check that the storage is there and can be reached. {_RESUMING}"
