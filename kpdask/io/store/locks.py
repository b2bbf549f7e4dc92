"""The lease that gives an output to one job at a time. It changes hands without anything being deleted.

A job takes it by creating a record that is not there yet, which one job alone can do. The first record is
`OUTPUT.kpdask-lock`. To take over from a job that is gone, the next creates the record that follows that job's, in
`OUTPUT.kpdask-leases`. Records never change, and the last one in the chain holds the lease.
"""

import errno
import json
import os
import threading
import time
import uuid
from contextlib import ExitStack, suppress

from kpdask.errors import OutputError
from kpdask.io.store import holders
from kpdask.io.store.holders import LeaseRecord, busy, wait_until_gone
from kpdask.io.store.layout import LEASES, LOCK
from kpdask.io.store.place import Place, writing

# Each try that fails has met a rival, which the next one will find alive.
_TRIES = 5
# Fewer than a rival waits for.
_ASSURED_RENEWALS = 2
_NO_HARD_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)


class Lease:
    """Held from the start of a `with` block to its end, unless its job falls silent and another takes over."""

    def __init__(self, output: Place) -> None:
        self._output = output
        self._folder = output.beside(LEASES)
        self._owner = uuid.uuid4().hex
        self._renewed_at = 0.0
        self._is_taken_over = False
        self._ending = ExitStack()
        self._stopped = threading.Event()

    def __enter__(self) -> "Lease":
        with ExitStack() as ending:
            self._ending = ending
            holders.held_here.add(self._owner)
            ending.callback(holders.held_here.discard, self._owner)
            self._record = writing(self._output, self._take)
            self._renewed_at = time.time()
            ending.callback(self._release)
            renewer = threading.Thread(target=self._renew, name="kpdask-lease", daemon=True)
            renewer.start()
            ending.callback(renewer.join)
            ending.callback(self._stopped.set)
            self._ending = ending.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.close()

    def check(self) -> None:
        """Stop this job if it has lost the lease."""
        writing(self._output, self._confirm)

    def is_assured(self) -> bool:
        """Whether it was renewed too lately to have been taken over. Raises if it is known to have been.

        It asks no storage, so that an outage at the output does not hold up a fit.
        """
        if self._is_taken_over:
            raise _taken_over(self._output)
        return time.time() - self._renewed_at < _ASSURED_RENEWALS * holders.RENEW_SECONDS

    def is_lost(self) -> bool:
        """False also where the storage gives no answer."""
        try:
            self._confirm()
        except (OutputError, _RecordMissingError):
            return True
        except Exception:
            return False
        return False

    def _confirm(self) -> None:
        last = last_record(self._output)
        if last is None:
            raise _RecordMissingError("its lock has gone, so another job took it over, or the storage is away")
        if last.owner != self._owner:
            self._is_taken_over = True
            raise _taken_over(self._output)

    def _take(self) -> LeaseRecord:
        """Who holds the lease is always read back, since the answer to a write that succeeded may be lost."""
        for _ in range(_TRIES):
            last = last_record(self._output)
            if last is None:
                self._create(self._output.beside(LOCK))
            elif last.owner == self._owner:
                return last
            elif wait_until_gone(last):
                self._create(last.next_file)
        raise busy(self._output)

    def _create(self, file: Place) -> None:
        """Does nothing if the file is there."""
        self._folder.make_folder()
        self._ending.callback(self._folder.remove_if_empty)
        with suppress(FileExistsError):
            if file.is_local:
                self._create_on_disk(file)
            else:
                filesystem, path = file.filesystem()
                filesystem.pipe_file(path, holders.description(self._owner, is_locked=False), mode="create")

    def _create_on_disk(self, file: Place) -> None:
        """A hard link appears whole, and only where there is no file, also on NFS and Lustre."""
        path = (self._folder / uuid.uuid4().hex).url
        try:
            with open(path, "xb") as draft:
                is_locked = holders.lock_until(self._ending, draft, self._output)
                content = holders.description(self._owner, is_locked)
                draft.write(content)
            os.link(path, file.url)
        except FileNotFoundError:
            return  # The job that has just ended removed the folder.
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            with open(file.url, "xb") as record:
                record.write(holders.description(self._owner, is_locked=False))
        finally:
            with suppress(OSError):
                os.unlink(path)

    def _renew(self) -> None:
        while not self._stopped.wait(holders.RENEW_SECONDS):
            # A renewal that fails is made up for by the next. A lost lease stops the job at its next check.
            with suppress(Exception):
                asked_at = time.time()
                self._confirm()
                self._say({"time": asked_at})
                self._renewed_at = asked_at

    def _say(self, news: dict[str, object]) -> None:
        self._folder.make_folder()
        self._record.news_file.write(json.dumps(news).encode())

    def _release(self) -> None:
        # A lease that cannot be given up runs out by itself.
        with suppress(Exception):
            if self.is_lost():
                self._record.news_file.remove()
                return
            # Listed while the lease is held, so none of them is a later job's.
            names = self._folder.names()
            self._confirm()
            self._output.beside(LOCK).remove()
            if not self.is_lost():
                self._say({"released": True})
                return
            for name in names:
                (self._folder / name).remove()


def _taken_over(output: Place) -> OutputError:
    return OutputError(f"Another job has taken over {output}, so this one stops.")


class _RecordMissingError(OSError):
    """Worth another look, since a file system that is away may show nothing at all."""


def last_record(output: Place) -> LeaseRecord | None:
    record = LeaseRecord.read(output, after=None)
    while record is not None:
        following = LeaseRecord.read(output, after=record)
        if following is None:
            break
        record = following
    return record


def refuse_if_locked(output: Place) -> None:
    """The refusal that taking a `Lease` would make, with nothing changed."""
    last = last_record(output)
    if last is not None:
        wait_until_gone(last)
