"""What the engine needs of a work directory, be it on a disk or in a bucket."""

import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import IO, TypeVar

from kpdask.errors import KpdaskError, ResourceError
from kpdask.retry import OUT_OF_SPACE, retrying

T = TypeVar("T")

# Below this, reading a file is cheaper than mapping it.
_MAP_BYTES = 1 << 16

Span = tuple[int, int] | None
"""Where some bytes of a file start and stop, or None for all."""


class Folder(ABC):
    """Files under keys such as `name/number`. Its `str` is for messages. Small and picklable."""

    @property
    def is_remote(self) -> bool:
        """Whether workers fetch its files, so that it matters where a task runs."""
        return False

    @property
    def is_flushing(self) -> bool:
        """Whether what is written now survives a power cut."""
        return True

    @abstractmethod
    def _write(self, key: str, fill: Callable[[IO[bytes]], T]) -> T: ...

    def _write_bytes(self, key: str, content: bytes) -> None:
        self._write(key, lambda file: file.write(content))

    @abstractmethod
    def _read(self, key: str, span: Span, again: bool) -> memoryview: ...

    @abstractmethod
    def _names(self, key: str) -> list[str]: ...

    @abstractmethod
    def make(self, key: str = "") -> None: ...

    @abstractmethod
    def remove(self, key: str = "") -> None:
        """A file, or a folder with all in it. What cannot be removed is left."""

    def remove_files(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.remove(key)

    def remove_if_empty(self) -> None:  # noqa: B027 (an attempt's folder goes with its work directory)
        """The folder itself."""

    def inherits(self, group: str) -> bool:
        """Whether it shows files of that group which an earlier attempt wrote."""
        return False

    def flush(self) -> None:  # noqa: B027 (a bucket has nothing to do)
        """What was written before it began `is_flushing`."""

    def write(self, key: str, fill: Callable[[IO[bytes]], T]) -> T:
        """The file appears whole or not at all, so that a task can be killed or run twice. `fill` may be too."""
        return self._trying("write to", lambda: self._write(key, fill))

    def write_bytes(self, key: str, content: bytes) -> None:
        self._trying("write to", lambda: self._write_bytes(key, content))

    def read(self, key: str, span: Span = None, again: bool = False) -> memoryview | None:
        """None if the file is absent. `again` says that it never changes, and will be read again."""

        def read_if_there() -> memoryview | None:
            try:
                return self._read(key, span, again)
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._trying("read from", read_if_there)

    def names(self, key: str = "") -> list[str]:
        def list_if_there() -> list[str]:
            try:
                return self._names(key)
            except (FileNotFoundError, NotADirectoryError):
                return []

        return self._trying("read from", list_if_there)

    def _trying(self, verb: str, action: Callable[[], T]) -> T:
        try:
            return retrying(action, f"Trying to {verb} the work directory")
        except (KpdaskError, MemoryError):
            raise
        except Exception as error:
            # Storage libraries share no base class. On a disk, anything but an OSError is a fault of ours.
            if not (self.is_remote or isinstance(error, OSError)):
                raise
            is_full = getattr(error, "errno", None) in OUT_OF_SPACE
            way_out = "Free some space" if is_full else "Check that it can be reached and may be written,"
            raise ResourceError(
                f"Cannot {verb} the work directory {self}: {getattr(error, 'strerror', None) or error}. "
                f"{way_out} and add --resume, or name another place with --work-dir."
            ) from error


def view(file: IO[bytes], span: Span) -> memoryview:
    """Read-only. A large one is mapped afresh each time, so that it leaves the worker's memory after use."""
    size = file.seek(0, 2)
    start, stop = (min(each, size) for each in span or (0, size))
    if stop - start < _MAP_BYTES:
        file.seek(start)
        return memoryview(file.read(stop - start))
    before = start % mmap.ALLOCATIONGRANULARITY
    mapped = mmap.mmap(file.fileno(), stop - start + before, access=mmap.ACCESS_READ, offset=start - before)
    return memoryview(mapped)[before:]
