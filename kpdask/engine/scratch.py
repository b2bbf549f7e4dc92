"""Scratch data: numbered records of flat arrays, in a folder that every worker can write and read.

A name is `group` or `group:part`. A group's records lie in files of one or more, each of which one task wrote. A file
of several begins with their offsets. A record is a header, and then its parts.
"""

import json
import math
import os
import shutil
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

import numpy as np

from kpdask.basics import remove_if_empty
from kpdask.engine.folders import Folder, Span, view
from kpdask.errors import ResourceError
from kpdask.flushing import flush, flush_tree

T = TypeVar("T")

Parts = Mapping[str, np.ndarray]
WHOLE = ""
"""The part of a record that has only one."""

# Room for the names, types and places of a record's few parts, as JSON.
_HEADER_BYTES = 256
# A cache line, which is also the width of the kernels' vectors.
_ALIGNMENT = 64
_OFFSET = np.dtype("<i8")
# A view of a small part would keep some hundred kB of its record in memory, which no cache would count.
_COPIED_BYTES = 1 << 19
_COPIED_SHARE = 0.25
# A task that was running when its job failed may add a file to a folder while that is removed.
_REMOVAL_TRIES = 5
_RECORDS_PER_FILE = "records-per-file"


class Shelf(Protocol):
    """Numbered flat arrays under a name: the work directory, or the model in a result store."""

    def get(self, name: str, number: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Disk(Folder):
    root: Path
    flushes_from: float = math.inf
    """The time from which every file is flushed."""

    def __str__(self) -> str:
        return str(self.root)

    @property
    def is_flushing(self) -> bool:
        return time.time() >= self.flushes_from

    def make(self, key: str = "") -> None:
        (self.root / key).mkdir(parents=True, exist_ok=True)

    def remove_if_empty(self) -> None:
        remove_if_empty(self.root)

    def flush(self) -> None:
        self._trying("write to", lambda: flush_tree(self.root))

    def remove(self, key: str = "") -> None:
        with suppress(OSError):
            (self.root / key).unlink()
        for _ in range(_REMOVAL_TRIES):
            if os.path.exists(self.root / key):
                shutil.rmtree(self.root / key, ignore_errors=True)

    def _write(self, key: str, fill: Callable[[IO[bytes]], T]) -> T:
        path = self.root / key
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
        is_flushing = self.is_flushing
        try:
            # Not with its parents: a straggling task must not bring a removed work directory back.
            path.parent.mkdir(exist_ok=True)
            with open(draft, "wb") as file:
                result = fill(file)
            if is_flushing:
                flush(draft)
            draft.replace(path)
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise
        if self.is_flushing:
            for each in (Path(key), *Path(key).parents):
                flush(self.root / each)
        return result

    def _read(self, key: str, span: Span, again: bool) -> memoryview:
        with open(f"{self.root}/{key}", "rb", buffering=0) as file:
            return view(file, span)

    def _names(self, key: str) -> list[str]:
        return [name for name in os.listdir(self.root / key) if not name.startswith(".")]


@dataclass(frozen=True)
class Scratch:
    folder: Folder
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells this run from others in the same folder."""

    def put(self, group: str, number: int, parts: Parts) -> None:
        self.folder.write(f"{group}/{number}", lambda file: _write_record(file, parts))

    def bundle(self, group: str, records: int) -> None:
        """Announce, before any is written, that the group's files will hold this many records."""
        if records > 1 or self.folder.inherits(group):
            self.folder.write_bytes(f"{group}/{_RECORDS_PER_FILE}", str(records).encode())

    def put_each(self, group: str, numbers: Sequence[int], make: Callable[[int], tuple[Parts, T]]) -> list[T]:
        """The records of one file, made one at a time. Returns what else `make` gives for each."""
        room = _records_per_file(self.folder, self.token, group)

        def fill(file: IO[bytes]) -> list[T]:
            if room > 1:
                file.seek(_padded(_table_bytes(room)))
            offsets = [file.tell()]
            results = []
            for number in numbers:
                parts, result = make(number)
                offsets.append(_write_record(file, parts))
                results.append(result)
            if room > 1:
                file.seek(0)
                file.write(np.array(offsets, _OFFSET).data)
            return results

        return self.folder.write(f"{group}/{numbers[0]}", fill)

    def get(self, name: str, number: int) -> np.ndarray:
        """Read-only."""
        group, _, part = name.partition(":")
        room = _records_per_file(self.folder, self.token, group)
        key = f"{group}/{number - number % room}"
        span = None
        try:
            if room > 1:
                offsets = np.frombuffer(self._read(key, (0, _table_bytes(room))), _OFFSET)
                span = int(offsets[number % room]), int(offsets[number % room + 1])
            record = self._read(key, span)
            dtype, size, start = json.loads(bytes(record[:_HEADER_BYTES]))[part]
            piece = np.frombuffer(record, np.dtype(dtype), size, start)
            if piece.nbytes < min(_COPIED_BYTES, _COPIED_SHARE * len(record)):
                return np.frombuffer(piece.tobytes(), piece.dtype)
            return piece
        except (LookupError, ValueError, TypeError) as error:
            raise ResourceError(
                f"The scratch file {self.folder}/{key} is missing or damaged ({error}). "
                "Run the job again without --resume."
            ) from error

    def _read(self, key: str, span: Span) -> memoryview:
        content = self.folder.read(key, span, again=True)
        if content is None:
            raise LookupError("no such file")
        return content

    def __reduce__(self) -> tuple[Any, ...]:
        # Whatever ties the directory's life to this object stays in this process.
        return Scratch, (self.folder, self.token)


@lru_cache(256)
def _records_per_file(folder: Folder, _token: str, group: str) -> int:
    return int(bytes(folder.read(f"{group}/{_RECORDS_PER_FILE}") or b"1"))


def _table_bytes(records: int) -> int:
    """Of the offsets with which a file of several records begins."""
    return _OFFSET.itemsize * (records + 1)


def _padded(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _write_record(file: IO[bytes], parts: Parts) -> int:
    """Returns where it ends."""
    header = {}
    start = _HEADER_BYTES
    for name, array in parts.items():
        header[name] = array.dtype.str, array.size, start
        start += _padded(array.nbytes)
    file.write(json.dumps(header).encode().ljust(_HEADER_BYTES))
    for array in parts.values():
        file.write(np.ascontiguousarray(array).reshape(-1).data)
        file.write(bytes(-array.nbytes % _ALIGNMENT))
    return file.tell()
