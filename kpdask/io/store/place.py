"""The few file operations that the store needs, on a local path or a URL."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from glob import has_magic
from pathlib import Path
from typing import Any, TypeVar, cast

from zarr.abc.store import Store

from kpdask.basics import PathLike
from kpdask.errors import InputError, KpdaskError, OutputError, without_secrets
from kpdask.flushing import flush
from kpdask.io.arrays.zarr_wrappers import store_at
from kpdask.io.location import Location, digest_text
from kpdask.io.store.layout import ROOT
from kpdask.retry import OUT_OF_SPACE, retrying

T = TypeVar("T")

# What most file systems allow, and how much of a longer name is kept: a character may take four bytes.
_LONGEST_NAME_BYTES = 255
_KEPT_CHARACTERS = 40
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

    @property
    def base_name(self) -> str:
        return os.path.basename(self.url)

    @property
    def parent(self) -> "Place":
        url = os.path.dirname(self.url)
        if not self.is_local and "://" not in url:
            url += "//"  # Only its protocol is left.
        return replace(self, url=url, name=without_secrets(url))

    def sibling(self, name: str) -> "Place":
        if name == self.base_name:
            return self
        return self.parent / name

    def beside(self, suffix: str) -> "Place":
        """The name with a suffix. One that has no room for it is shortened, and kept apart by a digest."""
        if len(os.fsencode(self.base_name + suffix)) > _LONGEST_NAME_BYTES:
            return self.sibling(f"{self.base_name[:_KEPT_CHARACTERS]}-{digest_text(self.base_name)[:16]}{suffix}")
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

    def write(self, content: bytes) -> None:
        """Write a file that no other job writes, all or nothing."""
        fs, path = self.filesystem()
        if self.is_local:
            Path(f"{path}.partial").write_bytes(content)
            os.replace(f"{path}.partial", path)
        else:
            fs.pipe_file(path, content)

    def write_files(self, contents: Mapping[str, bytes]) -> None:
        """Files under this folder, side by side where that is an object store."""
        fs, path = self.filesystem()
        if fs.async_impl:
            fs.pipe({f"{path}/{name}": content for name, content in contents.items()})
            return
        for name, content in contents.items():
            (self / name).parent.make_folder()
            (self / name).write(content)

    def upload(self, file: Path) -> None:
        self.parent.make_folder()
        fs, path = self.filesystem()
        fs.put_file(str(file), path)

    def make_folder(self) -> None:
        """An object store has no folders."""
        fs, path = self.filesystem()
        if not fs.async_impl:
            fs.makedirs(path, exist_ok=True)

    def names(self) -> list[str]:
        """Of the files and folders right in this one, if it is there."""
        fs, path = self.filesystem()
        try:
            paths = [each.rstrip("/") for each in fs.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [each.rpartition("/")[2] for each in paths if each != path]

    def file_names(self) -> set[str]:
        """Of all files under this folder, but not of the empty objects by which some tools mark folders."""
        return {name for name in self.files() if name and not name.endswith("/")}

    def copy_to(self, targets: Sequence["Place"]) -> None:
        _copy([self] * len(targets), targets)

    def copy_files(self, names: Collection[str], target: "Place") -> None:
        _copy([self / name for name in names], [target / name for name in names])

    def rename(self, target: "Place") -> None:
        """On a disk."""
        os.rename(self.url, target.url)
        flush(os.path.dirname(target.url))

    def remove(self) -> None:
        """A file, or a folder with all in it. Storage may refuse without saying so: whoever must know looks again."""
        with suppress(Exception):
            fs, path = self.filesystem()
            if self.is_local and os.path.isdir(path):
                shutil.rmtree(path, ignore_errors=True)
            elif not fs.isdir(path):
                fs.rm_file(path)
            elif fs.async_impl:
                self.remove_files(self.files())
            else:
                fs.rm(path, recursive=True)

    def remove_files(self, names: Collection[str]) -> None:
        """As `remove`, for files under this folder."""
        with suppress(Exception):
            fs, path = self.filesystem()
            # Many go in one request, but there a name could be taken for a pattern.
            plain = [f"{path}/{name}" for name in names if not has_magic(name)]
            if plain:
                fs.rm(plain)
            for name in filter(has_magic, names):
                fs.rm_file(f"{path}/{name}")

    def remove_if_empty(self) -> None:
        with suppress(Exception):
            fs, path = self.filesystem()
            if not fs.async_impl:
                fs.rmdir(path)

    def root_attrs(self) -> dict[str, Any]:
        """The attributes of the zarr v3 group here; empty where there is none."""
        try:
            return dict(json.loads((self / ROOT).read() or b"")["attributes"])
        except (KeyError, TypeError, ValueError):
            return {}


def _copy(sources: Sequence[Place], targets: Sequence[Place]) -> None:
    """Within one file system, which an object store does without moving the data here."""
    if not sources:
        return
    fs, _ = sources[0].filesystem()
    if not fs.async_impl:
        for folder in {target.parent.url: target.parent for target in targets}.values():
            folder.make_folder()
    fs.copy([each.url for each in sources], [each.url for each in targets], on_error="raise")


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
    if code in OUT_OF_SPACE:
        return f"Free some space, or choose another output. {_RESUMING}"
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__ or code == errno.EROFS:
        return "Check the permissions or credentials, or choose another output."
    return f"Check that the storage is there and can be reached. {_RESUMING}"
