"""What a lease's record says of its job, and how to tell whether that job is still there."""

import json
import logging
import os
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import IO, Any

import psutil

from kpdask.errors import OutputError
from kpdask.flushing import is_on_own_disk, this_boot
from kpdask.io.store.layout import LEASES, LOCK
from kpdask.io.store.place import Place

log = logging.getLogger("kpdask")

RENEW_SECONDS = 5.0
"""Often enough that a lease outlasts many renewals that fail."""
LEASE_SECONDS = 60.0
"""A job that is silent for so long may be taken over."""
# The other machine's clock may be wrong, so however old its last renewal looks, this many more are waited for.
_RENEWALS_AWAITED = 3
_LOOKS_PER_RENEWAL = 5
# The system knows a process's start only to the second.
_START_SLACK_SECONDS = 1

held_here: set[str] = set()
"""The owners of the leases that jobs in this process hold."""
_found_silent: set[tuple[str, bytes, bytes | None]] = set()


def busy(output: Place) -> OutputError:
    return OutputError(f"Another job is writing {output}. Wait for it, stop it, or choose another output.")


@dataclass(frozen=True)
class LeaseRecord:
    """One link in a lease's chain."""

    output: Place
    file: Place
    content: bytes
    first_owner: str
    """Names the chain, so that what is left of an earlier one is not taken for a part of it."""
    number: int

    @classmethod
    def read(cls, output: Place, after: "LeaseRecord | None") -> "LeaseRecord | None":
        file = output.beside(LOCK) if after is None else after.next_file
        content = file.read()
        if content is None:
            return None
        if after is None:
            return cls(output, file, content, _owner_in(content), 0)
        return cls(output, file, content, after.first_owner, after.number + 1)

    @property
    def owner(self) -> str:
        return _owner_in(self.content)

    @property
    def next_file(self) -> Place:
        return self.output.beside(LEASES) / f"{self.first_owner}-{self.number + 1}"

    @property
    def news_file(self) -> Place:
        """Where its owner alone writes: the time of each renewal, or that it has ended."""
        return self.output.beside(LEASES) / f"{self.owner}-news"


def _parsed(content: bytes | None) -> dict[str, Any]:
    """Empty for a file that a crash has torn."""
    try:
        return dict(json.loads(content or b""))
    except (TypeError, ValueError):
        return {}


def _owner_in(content: bytes) -> str:
    owner = str(_parsed(content).get("owner", ""))
    # It becomes part of a file's name.
    return owner if owner.isalnum() else "unknown"


def description(owner: str, is_locked: bool) -> bytes:
    """The content of this process's record. `is_locked` says that the kernel holds a lock on it."""
    record = {"owner": owner, "host": _host(), "pid": os.getpid(), "time": time.time()}
    if is_locked:
        record["locked_on"] = this_boot()
    return json.dumps(record).encode()


def _host() -> str:
    """Names the space in which process ids mean something: containers can share a host name."""
    namespace = "/proc/self/ns/pid"
    if os.path.islink(namespace):
        return socket.gethostname() + os.readlink(namespace)
    return socket.gethostname()


def lock_until(ending: ExitStack, file: IO[bytes], output: Place) -> bool:
    """Have the kernel lock a record, where it can. That lock ends with its process, in whichever container."""
    if not is_on_own_disk(output.url):
        return False
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.dup(file.fileno())
        ending.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def wait_until_gone(record: LeaseRecord) -> bool:
    """Refuse if the record's job is alive. False if it ended meanwhile, so that the chain must be read again."""
    news = record.news_file.read()
    holder = _parsed(record.content) | _parsed(news)
    if holder.get("released"):
        return True
    is_alive = _is_locked(record, holder)
    if is_alive is None:
        is_alive = _is_running_here(record, holder)
    if is_alive is None:
        return _stays_silent(record, news, holder.get("time", 0.0))
    if is_alive:
        raise busy(record.output)
    return True


def _is_locked(record: LeaseRecord, holder: dict[str, Any]) -> bool | None:
    """None where the kernel cannot tell. On an own disk, release 0.2 locked an empty file."""
    if not (record.file.is_local and is_on_own_disk(record.file.url)):
        return None
    if holder and holder.get("locked_on") != this_boot():
        return None
    try:
        import fcntl

        with open(record.file.url, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (ImportError, OSError):
        return None
    return False


def _is_running_here(record: LeaseRecord, holder: dict[str, Any]) -> bool | None:
    """None for a job on another machine, and for a process that lives but has long stopped renewing."""
    if holder.get("host") != _host():
        return None
    if holder["pid"] == os.getpid():
        return record.owner in held_here
    try:
        process = psutil.Process(holder["pid"])
        # A process that started after the last renewal has only inherited the number.
        is_namesake = process.create_time() > holder["time"] + _START_SLACK_SECONDS
        if is_namesake or process.status() == psutil.STATUS_ZOMBIE:
            return False
    except psutil.NoSuchProcess:
        return False
    if time.time() < holder["time"] + LEASE_SECONDS:
        return True
    return None


def _stays_silent(record: LeaseRecord, news: bytes | None, renewed_at: float) -> bool:
    state = (record.file.url, record.content, news)
    if state in _found_silent:
        return True
    left = min(renewed_at + LEASE_SECONDS - time.time(), LEASE_SECONDS)
    seconds = max(left, _RENEWALS_AWAITED * RENEW_SECONDS)
    log.info("Waiting up to %.0f s to see whether another job is still writing %s", seconds, record.output)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / _LOOKS_PER_RENEWAL)
        latest = record.news_file.read()
        content = record.file.read()
        if content is None or _parsed(latest).get("released"):
            return False
        if (content, latest) != (record.content, news):
            raise busy(record.output)
    _found_silent.add(state)
    return True
