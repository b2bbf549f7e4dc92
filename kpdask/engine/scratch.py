"""The work directory: flat arrays that every worker can write and read, and objects shared by reference."""

import errno
import mmap
import os
import shutil
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Generic, Protocol, TypeVar

import numpy as np

from kpdask.engine import codec
from kpdask.errors import ResourceError

T = TypeVar("T")

_HEADER_BYTES = 64
# Below this, reading a file is cheaper than mapping it.
_MAP_BYTES = 1 << 16


class Shelf(Protocol):
    """Numbered flat arrays under a name: the work directory, or the model in a result store."""

    def get(self, name: str, number: int) -> np.ndarray: ...


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all, so that a task can be killed or run twice."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        # Not with its parents: a straggling task must not bring a removed work directory back.
        path.parent.mkdir(exist_ok=True)
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = "Free some space and add --resume, or name" if full else "Name"
        raise ResourceError(
            f"Cannot write to the work directory {path.parent.parent}: {error.strerror or error}. "
            f"{way_out} another place with --work-dir."
        ) from error


class Scratch:
    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, name: str, number: int, array: np.ndarray) -> None:
        with atomic_file(self.root / name / str(number)) as file:
            file.write(f"{array.dtype.str} {array.size}".encode().ljust(_HEADER_BYTES))
            file.write(np.ascontiguousarray(array).reshape(-1).data)

    def get(self, name: str, number: int) -> np.ndarray:
        """A read-only view. It is mapped afresh each time, so that it leaves the worker's memory after use."""
        path = f"{self.root}/{name}/{number}"
        try:
            with open(path, "rb", buffering=0) as file:
                small = os.fstat(file.fileno()).st_size < _MAP_BYTES
                content = file.read() if small else mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            dtype, size = content[:_HEADER_BYTES].decode().split()
            return np.frombuffer(content, np.dtype(dtype), int(size), _HEADER_BYTES)
        except (OSError, ValueError, TypeError) as error:
            raise ResourceError(
                f"The scratch file {path} is missing or damaged ({error}). Run the job again without --resume."
            ) from error

    def remove(self, name: str) -> None:
        shutil.rmtree(self.root / name, ignore_errors=True)

    def __reduce__(self) -> tuple[Any, ...]:
        # Whatever ties the directory's life to this object stays in this process.
        return Scratch, (self.root,)


_loading = threading.Lock()
_latest: tuple[Path, Any] | None = None


class Shared(Generic[T]):
    """A value that tasks hold by reference. It reaches other processes through a file, never the graph.

    A lost worker therefore loses nothing, and a worker that joins late needs nothing sent to it.
    """

    def __init__(self, path: Path, value: T | None = None) -> None:
        self._path, self._value, self._written = path, value, value is None

    def get(self) -> T:
        global _latest
        if self._value is not None:
            return self._value
        with _loading:
            if _latest is None or _latest[0] != self._path:
                _latest = None
                _latest = (self._path, codec.load(self._path))
            return _latest[1]

    def write(self) -> None:
        if not self._written:
            with atomic_file(self._path) as file:
                codec.save(self._value, file)
            self._written = True

    def __reduce__(self) -> tuple[Any, ...]:
        self.write()
        return Shared, (self._path,)
