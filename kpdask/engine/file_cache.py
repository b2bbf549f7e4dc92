"""The copies of a bucket's files that each process keeps on its own disk."""

import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes

from kpdask.engine.cluster import this_worker
from kpdask.engine.folders import Span, view

CACHE_LIMIT_KEY = "kpdask.cache-limit"
# So that a large disk is not taken unasked.
_USUAL_LIMIT_BYTES = 50 * 10**9
# Of the space that was free when the cache was made. Other workers and programs use the disk too.
_SHARE_TO_TAKE = 0.25
_SHARE_TO_LEAVE = 0.1
# Threads that want one file fetch it once. With so many locks, those that want different ones seldom wait.
_FETCH_LOCKS = 64


class FileCache:
    """The least recently used files go first: beyond the limit, and whenever the disk is nearly full."""

    def __init__(self, parent: str) -> None:
        self._parent = parent
        self._home = Path(parent, f"kpdask-{uuid.uuid4().hex[:12]}")
        weakref.finalize(self, shutil.rmtree, self._home, ignore_errors=True)
        free = self._free_bytes()
        usual = min(_USUAL_LIMIT_BYTES, int(_SHARE_TO_TAKE * free))
        self._limit = parse_bytes(dask.config.get(CACHE_LIMIT_KEY, usual))
        self._least_free = _SHARE_TO_LEAVE * free
        self._files: OrderedDict[Hashable, tuple[Path, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()
        self._fetching = [threading.Lock() for _ in range(_FETCH_LOCKS)]

    def fresh_path(self) -> Path:
        os.makedirs(self._home, 0o700, exist_ok=True)
        return self._home / uuid.uuid4().hex

    def fetching(self, entry: Hashable) -> threading.Lock:
        return self._fetching[hash(entry) % _FETCH_LOCKS]

    def get(self, entry: Hashable, span: Span) -> memoryview | None:
        with suppress(KeyError, OSError):
            with self._lock:
                self._files.move_to_end(entry)
                path, _ = self._files[entry]
            with open(path, "rb", buffering=0) as file:
                return view(file, span)
        return None

    def adopt(self, entry: Hashable, path: Path) -> None:
        size = path.stat().st_size
        with self._lock:
            self._drop(entry)
            self._files[entry] = path, size
            self._bytes += size
            if size > self._limit:
                self._drop(entry)
            shortfall = max(0, self._least_free - self._free_bytes())
            room = min(self._limit, self._bytes - shortfall)
            while self._files and self._bytes > room:
                self._drop(next(iter(self._files)))

    def put(self, entry: Hashable, content: bytes) -> None:
        """A full disk only costs another fetch."""
        path = None
        try:
            path = self.fresh_path()
            path.write_bytes(content)
            self.adopt(entry, path)
        except OSError:
            self.give_way(path)

    def give_way(self, unfinished: Path | None) -> None:
        """After a write has failed, free all that this process holds of the disk."""
        if unfinished is not None:
            with suppress(OSError):
                unfinished.unlink()
        self.forget(lambda _: True)

    def forget(self, is_unwanted: Callable[[Any], bool]) -> None:
        with self._lock:
            for entry in list(filter(is_unwanted, self._files)):
                self._drop(entry)

    def _drop(self, entry: Hashable) -> None:
        with suppress(KeyError, OSError):
            path, size = self._files.pop(entry)
            self._bytes -= size
            path.unlink()

    def _free_bytes(self) -> int:
        with suppress(OSError):
            return shutil.disk_usage(self._parent).free
        return 0


_starting = threading.Lock()
_caches: dict[str, FileCache] = {}


def local_cache() -> FileCache:
    """In a task it lies in the worker's local directory, which dask clears even after a kill."""
    worker = this_worker()
    parent = tempfile.gettempdir() if worker is None else worker.local_directory
    with _starting:
        if parent not in _caches:
            _caches[parent] = FileCache(parent)
        return _caches[parent]


def all_caches() -> list[FileCache]:
    with _starting:
        return list(_caches.values())
