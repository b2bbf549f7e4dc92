"""Each attempt at a job writes in a folder of its own, and reads what it has taken over where that lies.

So a task or a driver that wakes late can only write where nobody will look, and what could not be deleted is ignored.
"""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, TypeVar

from kpdask.engine.folders import Folder, Span
from kpdask.errors import KpdaskError, ResourceError

T = TypeVar("T")

IDENTITY = "identity.json"
"""Says which job an attempt belongs to. It is written last, so an attempt that lacks one has nothing to offer."""
_ENDED = b'{"ended": true}'
# A worker serves few jobs at a time.
_REMEMBERED_ATTEMPTS = 4

Inheritance = Mapping[str, Sequence[str]]
"""For each group of scratch data, the earlier attempts that wrote some of it, the latest first."""


@dataclass(frozen=True)
class AttemptFolder(Folder):
    """One attempt's view of a work directory.

    A file of an earlier attempt is reached only where this one has not written its own, and it writes every file that
    the checkpoints which it took over do not count as finished.
    """

    work: Folder
    name: str
    inherited: Inheritance = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return f"{self.work}/{self.name}"

    @property
    def is_remote(self) -> bool:
        return self.work.is_remote

    @property
    def is_flushing(self) -> bool:
        return self.work.is_flushing

    def inherits(self, group: str) -> bool:
        return group in self.inherited

    def make(self, key: str = "") -> None:
        self.work.make(self._own(key))

    def flush(self) -> None:
        self.work.flush()

    def remove(self, key: str = "") -> None:
        for attempt in self.inherited.get(key, ()):
            self.work.remove(f"{attempt}/{key}")
        self.work.remove(self._own(key))

    def remove_files(self, keys: Sequence[str]) -> None:
        self.work.remove_files([self._own(key) for key in keys])

    def bequest(self, without: Iterable[str]) -> Inheritance:
        """What an attempt that goes on from this one inherits."""
        groups = dict(self.inherited)
        for group in set(self.work.names(self.name)).difference([IDENTITY, *without]):
            groups[group] = [self.name, *groups.get(group, ())]
        return groups

    def copy_from(self, earlier: "AttemptFolder", place: str) -> None:
        """Checkpoints are copied, so that none which a suspended job adds later can count."""
        for name in earlier.names(place):
            content = earlier.read(f"{place}/{name}")
            if content is None:
                raise ResourceError(f"The checkpoints in {earlier} changed while they were read. Add --resume.")
            self.write_bytes(f"{place}/{name}", bytes(content))

    def _own(self, key: str) -> str:
        return f"{self.name}/{key}".rstrip("/")

    def _write(self, key: str, fill: Callable[[IO[bytes]], T]) -> T:
        return self.work._write(self._own(key), fill)

    def _write_bytes(self, key: str, content: bytes) -> None:
        self.work._write_bytes(self._own(key), content)

    def _read(self, key: str, span: Span, again: bool) -> memoryview:
        earlier = self.inherited.get(key.partition("/")[0])
        if not earlier:
            return self.work._read(self._own(key), span, again)
        writers = _writers(self.name)
        if again and key in writers:
            return self.work._read(f"{writers[key]}/{key}", span, again)
        for attempt in (self.name, *earlier):
            with suppress(FileNotFoundError):
                content = self.work._read(f"{attempt}/{key}", span, again)
                if again:
                    writers[key] = attempt
                return content
        raise FileNotFoundError(key)

    def _names(self, key: str) -> list[str]:
        own = self.work._names(self._own(key))
        if key:
            return own
        return list({*own, *self.inherited})


@lru_cache(_REMEMBERED_ATTEMPTS)
def _writers(_attempt: str) -> dict[str, str]:
    """Which attempt wrote each file that this process has read. Asking a bucket each time would undo its cache."""
    return {}


def next_attempt(earlier: Sequence[str]) -> str:
    """Its number puts it after those, and the rest keeps it apart from a rival's."""
    number = max(map(_number, earlier), default=0) + 1
    return f"{number}-{uuid.uuid4().hex[:12]}"


def _number(attempt: str) -> int:
    """0 for the folders of release 0.2, whose identity lies in one of them too."""
    number = attempt.partition("-")[0]
    return int(number) if number.isdecimal() else 0


def latest_attempt(work: Folder) -> tuple[str, bytes] | None:
    """Its name and its identity. None if there is none, or if its job has ended."""
    for name in sorted(work.names(), key=_number, reverse=True):
        identity = work.read(f"{name}/{IDENTITY}")
        if identity == _ENDED:
            return None
        if identity is not None:
            return name, bytes(identity)
    return None


def clear_attempts(work: Folder, check: Callable[[], None]) -> None:
    """End the job, and free its space as far as the storage allows. `check` raises if a later job may be there."""
    with suppress(KpdaskError):
        attempts = work.names()
        if attempts:
            check()
            _remove_behind_a_mark(work, attempts)
    work.remove_if_empty()


def _remove_behind_a_mark(work: Folder, attempts: Sequence[str]) -> None:
    """The mark goes last, so that what a kill or a refusal leaves half removed is not resumed."""
    mark = next_attempt(attempts)
    with suppress(ResourceError):  # On a full disk, removing matters more.
        work.write_bytes(f"{mark}/{IDENTITY}", _ENDED)
    for attempt in attempts:
        work.remove(attempt)
    if set(work.names()).isdisjoint(attempts):
        work.remove(mark)
