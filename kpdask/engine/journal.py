"""Checkpoints. A job is a fixed sequence of steps, so resuming is replaying it with the saved results."""

import time
import zipfile
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from kpdask.engine import codec
from kpdask.engine.folders import Folder
from kpdask.errors import ResourceError
from kpdask.flushing import this_boot

T = TypeVar("T")

# The most finished work that a kill loses, against the cost of writing.
_SAVE_INTERVAL_SECONDS = 2.0
# Steps that lie no deeper are few, and are written at once.
_OUTER_LEVELS = 2
# While it is there, what the checkpoints speak of may be in the memory of one machine alone.
_UNFLUSHED = "unflushed"


def damaged_checkpoint(path: str, error: Exception) -> ResourceError:
    return ResourceError(f"The checkpoint {path} is damaged ({error}). Run the job again without --resume.")


def is_unflushed(folder: Folder, place: str) -> bool:
    return folder.read(f"{place}/{_UNFLUSHED}") is not None


def may_be_lost(folder: Folder, place: str) -> bool:
    """Whether a power cut may have taken data that the checkpoints in `place` count on."""
    boot = folder.read(f"{place}/{_UNFLUSHED}")
    return boot is not None and bytes(boot) != this_boot().encode()


class Journal:
    """Numbers nested steps by their order and, if given a `place` in the folder, keeps their results there.

    Results are written in batches, since most steps end, and are superseded, within moments.
    A journal that `owns` the folder also clears the scratch data that steps leave behind.
    It clears nothing while `may_clear` says no: another attempt may have taken the job over, and need it.
    """

    def __init__(
        self, folder: Folder, place: str | None = None, owns: bool = True, may_clear: Callable[[], bool] = lambda: True
    ) -> None:
        self._may_clear = may_clear
        self._folder = folder
        self._place = place
        self._owns = owns
        self._trail = [0]
        self._last_save = time.monotonic()
        self._saved = set(folder.names(place)) if place else set()
        self._data = set(folder.names()) if place and owns else set()
        self._unsaved: dict[str, bytes] = {}
        self._superseded: list[str] = []
        self._unused: list[str] = []
        if place and not folder.is_flushing:
            folder.write_bytes(f"{place}/{_UNFLUSHED}", this_boot().encode())
            self._saved.add(_UNFLUSHED)

    def fresh_note(self, kind: str) -> str:
        """A name for `note` that is unique in the job, and the same when the job is replayed."""
        self._trail[-1] += 1
        return kind + "-" + "-".join(map(str, self._trail))

    def fresh_name(self, kind: str) -> str:
        """Likewise for scratch data."""
        name = self.fresh_note(kind)
        self._data.add(name)
        return name

    def step(self, work: Callable[[], T]) -> T:
        """The result of `work`, which runs only if an earlier attempt did not finish it."""
        name = self.fresh_note("step")
        saved = self.recall(name)
        if saved is not None:
            return saved[0]
        self._trail.append(0)
        try:
            result = work()
        finally:
            self._trail.pop()
        self._save(name, [result], is_step=True)
        return result

    def supersede(self, superseded: Any, but: Any) -> None:
        """Clear the scratch data that an earlier step's result names, unless a later one that is kept does too."""
        unused = self._data & set(codec.strings(superseded)) - set(codec.strings(but))
        self._data -= unused
        self._unused += unused

    def recall(self, name: str) -> Any:
        if name not in self._saved:
            return None
        key = f"{self._place}/{name}"
        try:
            return codec.load(self._folder.read(key) or b"")
        except (OSError, ValueError, LookupError, TypeError, ImportError, EOFError, zipfile.BadZipFile) as error:
            raise damaged_checkpoint(f"{self._folder}/{key}", error) from error

    def note(self, name: str, progress: Any) -> bool:
        """Keep the progress of a long step for `recall`, unless something was saved a moment ago."""
        is_due = self._is_due
        if is_due:
            self._save(name, progress)
        return is_due

    def discard(self, group: str) -> None:
        """Scratch data that the steps so far have used up."""
        self._unused.append(group)
        self.write()

    def write(self) -> None:
        """Write what is unsaved, and only then remove what that supersedes."""
        folder = self._folder
        self._last_save = time.monotonic()
        for name in list(self._unsaved):
            folder.write_bytes(f"{self._place}/{name}", self._unsaved[name])
            self._saved.add(name)
            del self._unsaved[name]
        if self._may_clear():
            self._clear()
        if self._owns and _UNFLUSHED in self._saved and folder.is_flushing:
            folder.flush()
            folder.remove(f"{self._place}/{_UNFLUSHED}")
            self._saved.remove(_UNFLUSHED)

    def _clear(self) -> None:
        if self._superseded:
            self._folder.remove_files(self._superseded)
            self._superseded = []
        while self._unused:
            self._folder.remove(self._unused.pop())

    @property
    def _is_due(self) -> bool:
        return time.monotonic() - self._last_save >= _SAVE_INTERVAL_SECONDS

    def _save(self, name: str, value: Any, is_step: bool = False) -> None:
        if self._place:
            self._unsaved[name] = codec.save(value)
        if is_step:
            self._supersede_inner_steps(value)
        if self._is_due or not self._place or len(self._trail) <= _OUTER_LEVELS:
            self.write()

    def _supersede_inner_steps(self, result: Any) -> None:
        """A saved step is never replayed, so of its scratch data only what its result names is still needed."""
        prefix = "-".join(map(str, self._trail)) + "-"

        def inner(names: Iterable[str]) -> set[str]:
            return {name for name in names if name.partition("-")[2].startswith(prefix)}

        unsaved = inner(self._unsaved)
        saved = inner(self._saved)
        unused = inner(self._data)
        if unused:
            unused -= set(codec.strings(result))
        self._unsaved = {name: content for name, content in self._unsaved.items() if name not in unsaved}
        self._saved -= saved
        self._data -= unused
        self._unused += unused
        self._superseded += [f"{self._place}/{name}" for name in saved]
