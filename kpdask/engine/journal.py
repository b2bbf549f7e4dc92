"""Checkpoints. A job is a fixed sequence of steps, so resuming is replaying it with the saved results."""

import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from kpdask.engine import codec
from kpdask.engine.scratch import Scratch, atomic_file
from kpdask.errors import ResourceError

T = TypeVar("T")

_SAVE_INTERVAL_SECONDS = 2.0


def damaged_checkpoint(path: Path, error: Exception) -> ResourceError:
    return ResourceError(f"The checkpoint {path} is damaged ({error}). Run the job again without --resume.")


class Journal:
    """Numbers nested steps by their order and, if given a folder, keeps their results there."""

    def __init__(self, folder: Path | None, scratch: Scratch | None = None) -> None:
        self._folder, self._scratch = folder, scratch
        self._trail = [0]
        self._last_save = time.monotonic()

    def fresh_name(self, kind: str) -> str:
        """A name for scratch data that is unique in the job, and the same when the job is replayed."""
        self._trail[-1] += 1
        return kind + "-" + "-".join(map(str, self._trail))

    def step(self, work: Callable[[], T]) -> T:
        """The result of `work`, which runs only if an earlier attempt did not finish it."""
        name = self.fresh_name("step")
        if (saved := self.recall(name)) is not None:
            return saved[0]
        self._trail.append(0)
        try:
            result = work()
        finally:
            self._trail.pop()
        self._save(name, [result])
        self._forget_inner_steps()
        self._discard_unused(result)
        return result

    def recall(self, name: str) -> Any:
        if self._folder is None or not (path := self._folder / name).exists():
            return None
        try:
            return codec.load(path)
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            ImportError,
            EOFError,
            zipfile.BadZipFile,
        ) as error:
            raise damaged_checkpoint(path, error) from error

    def note(self, name: str, progress: Any) -> bool:
        """Keep the progress of a long step for `recall`, unless something was saved a moment ago."""
        if is_due := time.monotonic() - self._last_save >= _SAVE_INTERVAL_SECONDS:
            self._save(name, progress)
        return is_due

    def _save(self, name: str, value: Any) -> None:
        if self._folder is not None:
            with atomic_file(self._folder / name) as file:
                codec.save(value, file)
            self._last_save = time.monotonic()

    def _inside_step(self, folder: Path) -> list[Path]:
        """What the step that has just ended, or one within it, named."""
        prefix = "-".join(map(str, self._trail)) + "-"
        return [path for path in folder.iterdir() if path.name.partition("-")[2].startswith(prefix)]

    def _forget_inner_steps(self) -> None:
        for path in self._inside_step(self._folder) if self._folder else ():
            path.unlink()

    def _discard_unused(self, result: Any) -> None:
        """A saved step is never replayed, so of its scratch data only what its result names is still needed."""
        if self._scratch and (made := {path.name for path in self._inside_step(self._scratch.root)}):
            for name in made - set(codec.strings(result)):
                self._scratch.remove(name)
