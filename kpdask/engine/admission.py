"""Refuse workers that run another kpdask, or that cannot reach a job's files."""

import os
import pkgutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from kpdask._version import __version__
from kpdask.basics import remove_if_empty
from kpdask.engine.cluster import await_workers, current_client, losses_explained
from kpdask.engine.folders import Folder
from kpdask.engine.scratch import Disk
from kpdask.errors import ResourceError

if TYPE_CHECKING:
    from distributed import Client

_WORK_ADVICE = "Give --work-dir a folder or a URL that this machine and all workers share and may write in."
_OUTPUT_ADVICE = "Put the output on a file system that all workers share, or give a URL."


class Admission:
    """Checks each worker once, whenever it has joined."""

    def __init__(
        self, paths: Sequence[str] = (), work_dir: Folder | None = None, beside_output: Folder | None = None
    ) -> None:
        self._paths = [os.path.abspath(path) for path in paths if "://" not in path]
        advice = ((beside_output, _OUTPUT_ADVICE), (work_dir, _WORK_ADVICE))
        self._folders = {folder: text for folder, text in advice if folder}
        self._checked: set[str] = set()

    def check(self) -> None:
        if (client := current_client()) is None:
            return
        with losses_explained():
            if not self._checked:
                await_workers(client)
            if workers := sorted(set(client.nthreads()) - self._checked):
                self._check(client, workers)
                self._checked.update(workers)

    def _check(self, client: "Client", workers: list[str]) -> None:
        # A function of the standard library, since a worker may have none of ours.
        for worker, version in _ask(client, workers, pkgutil.resolve_name, "kpdask:__version__").items():
            if version != __version__:
                has_none = isinstance(version, Exception)
                problem = f"cannot import kpdask ({version})" if has_none else f"runs kpdask {version}"
                raise ResourceError(f"Worker {worker} {problem}. Install kpdask {__version__} on every worker.")
        for worker, unseen in _ask(client, workers, _first_unseen, self._paths).items():
            if unseen is not None:
                raise ResourceError(
                    f"Worker {worker} cannot see the input {unseen!r}. "
                    "Put it on a file system that all workers share, or give a URL."
                )
        for folder, advice in self._folders.items():
            for worker, problem in _problems(client, workers, folder).items():
                raise ResourceError(f"Worker {worker} cannot {problem}. {advice}")


def is_shared(folder: Folder) -> bool:
    """Whether the workers of the moment can all use it."""
    if (client := current_client()) is None:
        return True
    Admission().check()
    return not _problems(client, sorted(client.nthreads()), folder)


def _ask(client: "Client", workers: list[str], question: Any, *args: Any) -> dict[str, Any]:
    """Each worker's answer or exception. One that is lost meanwhile is no reason to stop."""
    from distributed.comm import CommClosedError

    answers = client.run(question, *args, workers=workers, on_error="return")
    present = client.nthreads()
    return {w: answer for w, answer in answers.items() if w in present and not isinstance(answer, CommClosedError)}


def _first_unseen(paths: Sequence[str]) -> str | None:
    return next((path for path in paths if not os.access(path, os.R_OK)), None)


def _problems(client: "Client", workers: list[str], folder: Folder) -> dict[str, str]:
    with _probe(folder) as probe:
        answers = _ask(client, workers, _answer, folder, probe)
    failed = {worker: answer for worker, answer in answers.items() if answer is not True}
    return {w: f"write in {str(folder)!r} ({each})" if each else f"see {str(folder)!r}" for w, each in failed.items()}


def _answer(folder: Folder, probe: str) -> bool:
    if is_seen := folder.read(f"{probe}/driver") is not None:
        folder.write_bytes(f"{probe}/{uuid.uuid4().hex}", b"")
    return is_seen


@contextmanager
def _probe(folder: Folder) -> Iterator[str]:
    """A file for workers to find. It leaves no folder behind that was not there."""
    probe = f"probe.{uuid.uuid4().hex}"
    with ExitStack() as cleanup:
        for each in reversed([folder.root, *folder.root.parents]) if isinstance(folder, Disk) else ():
            if not each.exists():
                cleanup.callback(remove_if_empty, each)
        with suppress(OSError):  # The write says what is wrong.
            folder.make()
        cleanup.callback(folder.remove, probe)
        folder.write_bytes(f"{probe}/driver", b"?")
        yield probe
