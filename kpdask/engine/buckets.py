"""A work directory at a URL, and the cache of it that each process keeps on its own disk."""

import os
import shutil
import tempfile
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar

import dask
import fsspec
from dask.utils import parse_bytes

from kpdask.engine.cluster import current_client, this_worker
from kpdask.engine.folders import Folder, Span, view
from kpdask.errors import without_secrets
from kpdask.retry import retrying

T = TypeVar("T")

CACHE_LIMIT_KEY = "kpdask.cache-limit"
_USUAL_LIMIT = 50 * 10**9
_SHARE_OF_FREE_SPACE = 0.25
_FETCH_LOCKS = 64

_Entry = tuple["Bucket", str, Span]


class _Cache:
    """Files that were fetched or written here. The least recently used go first."""

    def __init__(self) -> None:
        # A worker's own folder is cleared by dask even if it is killed.
        self._home = tempfile.TemporaryDirectory(prefix="kpdask-", dir=getattr(this_worker(), "local_directory", None))
        usual = min(_USUAL_LIMIT, int(_SHARE_OF_FREE_SPACE * shutil.disk_usage(self._home.name).free))
        self._limit = parse_bytes(dask.config.get(CACHE_LIMIT_KEY, usual))
        self._files: OrderedDict[_Entry, tuple[Path, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()
        self.fetching = [threading.Lock() for _ in range(_FETCH_LOCKS)]

    def fresh_path(self) -> Path:
        os.makedirs(self._home.name, 0o700, exist_ok=True)
        return Path(self._home.name, uuid.uuid4().hex)

    def get(self, entry: _Entry, span: Span) -> memoryview | None:
        with suppress(KeyError, OSError):
            with self._lock:
                self._files.move_to_end(entry)
                path, _ = self._files[entry]
            with open(path, "rb", buffering=0) as file:
                return view(file, span)
        return None

    def adopt(self, entry: _Entry, path: Path) -> None:
        size = path.stat().st_size
        with self._lock:
            self._drop(entry)
            self._files[entry] = path, size
            self._bytes += size
            while self._bytes > self._limit:
                self._drop(entry if size > self._limit else next(iter(self._files)))

    def put(self, entry: _Entry, content: bytes) -> None:
        """A full disk only costs another fetch."""
        with suppress(OSError):
            path = self.fresh_path()
            try:
                path.write_bytes(content)
                self.adopt(entry, path)
            except OSError:
                path.unlink()

    def forget(self, url: str) -> None:
        """The files of earlier runs too, whose drivers were killed."""
        with self._lock:
            for entry in [entry for entry in self._files if entry[0].url == url]:
                self._drop(entry)

    def _drop(self, entry: _Entry) -> None:
        with suppress(KeyError, OSError):
            path, size = self._files.pop(entry)
            self._bytes -= size
            path.unlink()


_starting = threading.Lock()
_only_cache = cache(_Cache)


def _cache() -> _Cache:
    with _starting:
        return _only_cache()


def _forget(url: str) -> None:
    if _only_cache.cache_info().currsize:
        _cache().forget(url)


@dataclass(frozen=True)
class Bucket(Folder):
    url: str = field(repr=False)
    storage_options: Mapping[str, Any] = field(repr=False, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """New for each run, since a step that is run again may round otherwise than what an old cache holds."""

    is_remote = True

    def __str__(self) -> str:
        return without_secrets(self.url)

    def make(self) -> None:
        """Its folders come with their first files."""

    def remove(self, key: str = "") -> None:
        def remove_all() -> None:
            filesystem, path = self._locate(key)
            if not filesystem.async_impl:
                filesystem.rm(path, recursive=True)
            elif files := filesystem.find(path):
                filesystem.rm(files)

        with suppress(Exception):  # Storage libraries share no base class.
            retrying(remove_all, "Clearing the work directory")

    def remove_files(self, keys: Sequence[str]) -> None:
        """In one request, where the store allows that."""
        with suppress(Exception):
            self._locate("")[0].rm([self._locate(key)[1] for key in keys])

    def clear_caches(self) -> None:
        _forget(self.url)
        if (client := current_client()) is not None:
            client.run(_forget, self.url, on_error="ignore")

    def _locate(self, key: str) -> tuple[Any, str]:
        filesystem, root = fsspec.core.url_to_fs(self.url, **{**self.storage_options, "use_listings_cache": False})
        return filesystem, f"{root}/{key}".rstrip("/")

    def _write(self, key: str, fill: Callable[[IO[bytes]], T]) -> T:
        filesystem, path = self._locate(key)
        local = _cache().fresh_path()
        try:
            with open(local, "wb") as file:
                result = fill(file)
            if filesystem.async_impl:
                filesystem.put_file(str(local), path)
            else:
                # Unlike an object store, a file server has folders, and shows a file while it grows.
                folder = path.rpartition("/")[0]
                filesystem.makedirs(folder, exist_ok=True)
                filesystem.put_file(str(local), draft := f"{folder}/.{local.name}")
                filesystem.mv(draft, path)
        except BaseException:
            local.unlink(missing_ok=True)
            raise
        _cache().adopt((self, key, None), local)
        return result

    def _read(self, key: str, span: Span, again: bool) -> memoryview:
        if not again:
            return memoryview(self._fetch(key, span))
        files = _cache()
        entry = (self, key, span)
        with files.fetching[hash(entry) % _FETCH_LOCKS]:
            if found := files.get((self, key, None), span) or files.get(entry, None):
                return found
            files.put(entry, content := self._fetch(key, span))
            return files.get(entry, None) or memoryview(content)

    def _fetch(self, key: str, span: Span) -> bytes:
        filesystem, path = self._locate(key)
        return bytes(filesystem.cat_file(path, **dict(zip(("start", "end"), span or (), strict=False))))

    def _names(self, key: str) -> list[str]:
        filesystem, path = self._locate(key)
        names = (each.rstrip("/").rpartition("/")[2] for each in filesystem.ls(path, detail=False))
        return [name for name in names if not name.startswith(".")]
