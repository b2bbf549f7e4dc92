"""Values that tasks hold by reference."""

import threading
import uuid
from typing import Any, Generic, TypeVar

from kpdask.engine import codec
from kpdask.engine.folders import Folder
from kpdask.errors import ResourceError

T = TypeVar("T")

# The scheduler sends a value in the graph again with each task.
_MOST_GRAPH_BYTES = 20_000

_loading = threading.Lock()
_latest: tuple[str, Any] | None = None


class Shared(Generic[T]):
    """Unless it is small, it reaches other processes through a file, never the graph.

    A lost worker therefore loses nothing, and a worker that joins late needs nothing sent to it.
    """

    def __init__(self, folder: Folder, value: T | None, key: str = "", content: bytes | None = None) -> None:
        """`content` is the value as it travels, empty if it is in the file, and None until that is settled."""
        self._folder = folder
        self._value = value
        self._content = content
        self._key = key or f"shared/{uuid.uuid4().hex}"

    def get(self) -> T:
        global _latest
        if self._value is not None:
            return self._value
        with _loading:
            if _latest is None or _latest[0] != self._key:
                _latest = None  # So that two large values are never held at once.
                _latest = (self._key, codec.load(self._read()))
            return _latest[1]

    def _read(self) -> bytes | memoryview:
        content = self._content or self._folder.read(self._key)
        if content is None:
            raise ResourceError(f"A file has gone from the work directory {self._folder}. Add --resume.")
        return content

    def write(self) -> None:
        if self._content is not None:
            return
        content = codec.save(self._value)
        if len(content) > _MOST_GRAPH_BYTES:
            self._folder.write_bytes(self._key, content)
            self._content = b""
        else:
            self._content = content

    def remove(self) -> None:
        if self._content == b"":
            self._folder.remove(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        self.write()
        return Shared, (self._folder, None, self._key, self._content)
