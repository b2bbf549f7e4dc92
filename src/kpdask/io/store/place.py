"""A local path or a URL, and the few file operations that the store needs on either."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from kpdask.errors import InputError, KpdaskError, OptionError, OutputError
from kpdask.io.extras import require
from kpdask.io.retry import retrying
from kpdask.io.store.layout import ROOT

T = TypeVar("T")
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Place:
    """Small and picklable. A local address is absolute, with its symbolic links resolved."""

    address: str
    storage_options: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, path: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Place":
        text = os.fspath(path).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"), storage_options)
        return cls(os.path.realpath(os.path.expanduser(text)))

    def __truediv__(self, name: str) -> "Place":
        return replace(self, address=f"{self.address}/{name}")

    def __str__(self) -> str:
        return repr(self.address)

    def beside(self, suffix: str) -> "Place":
        return replace(self, address=self.address + suffix)

    @property
    def is_local(self) -> bool:
        return "://" not in self.address

    def locate(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The file system, and the path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.address
        if self.address.startswith(("s3://", "s3a://")):
            require("s3fs", "s3")
        try:
            fs, path = fsspec.url_to_fs(self.address, **(self.storage_options or {}))
        except (ImportError, TypeError, ValueError) as error:
            raise OptionError(f"Cannot use {self}: {error}. Check the URL and --storage-option.") from error
        # Workers and other jobs write here too, so no remembered listing can be trusted.
        fs.invalidate_cache()
        return fs, path

    def store(self, *, read_only: bool = False) -> Store:
        if self.is_local:
            return LocalStore(self.address, read_only=read_only)
        options = {**(self.storage_options or {}), "use_listings_cache": False}
        return FsspecStore.from_url(self.address, storage_options=options, read_only=read_only)

    def exists(self) -> bool:
        fs, path = self.locate()
        return bool(fs.exists(path))

    def read(self) -> bytes | None:
        fs, path = self.locate()
        try:
            return bytes(fs.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, content: bytes) -> None:
        """Write a file, all or nothing."""
        fs, path = self.locate()
        if self.is_local:
            fs.pipe_file(f"{path}.partial", content)
            os.replace(f"{path}.partial", path)
        else:
            fs.pipe_file(path, content)

    def files(self) -> set[str]:
        """Every file below, by its relative name."""
        fs, path = self.locate()
        return {name[len(path) + 1 :] for name in fs.find(path)} - {""}

    def remove_file(self) -> None:
        fs, path = self.locate()
        with suppress(FileNotFoundError):
            fs.rm_file(path)

    def remove_store(self) -> None:
        """Remove a folder. Its root metadata goes first, so that what a kill leaves does not look whole."""
        if not self.exists():
            return
        (self / ROOT).remove_file()
        fs, path = self.locate()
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
        return retrying(action, f"writing {place}")
    except (KpdaskError, MemoryError):
        raise
    except Exception as error:  # Storage libraries share no base class.
        raise OutputError(f"Cannot write {place}: {error}. {_way_out(error)}") from error


def reading(place: Place, action: Callable[[], T]) -> T:
    """Run an action on a stored result, with retries. A lasting failure becomes an InputError."""
    try:
        return retrying(action, f"reading {place}")
    except (KpdaskError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {place}: {error}. Check that it is whole and can be reached."
        ) from error


def require_files(place: Place, keys: Iterable[str]) -> None:
    """Refuse a model that has lost a chunk, which zarr would read as its fill value."""
    for key in keys:
        if not (place / key).exists():
            raise InputError(f"The model in {place} is damaged: {key!r} is missing. Copy or fit it again.")


def _way_out(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "Free some space and run again with --resume, or choose another output."
    if isinstance(error, PermissionError) or code == errno.EROFS:
        return "Check the permissions or credentials, or choose another output."
    return "Check that the storage is there and can be reached, then run again with --resume."
