"""One job at a time for each output, by means that a killed job does not leave stuck."""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from kpdask.errors import OutputError
from kpdask.io.store.layout import LOCK
from kpdask.io.store.place import Place

log = logging.getLogger("kpdask")

RENEW_SECONDS = 5.0
LEASE_SECONDS = 60.0
_OWN_DISKS = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs"}


def _busy(output: Place) -> OutputError:
    return OutputError(f"Another job is writing {output}. Wait for it, stop it, or choose another output.")


@dataclass(frozen=True)
class Permit:
    """A job's right to write. It is checked before each write, since a stalled job can lose its lease."""

    output: Place
    lease_owner: str | None = None

    def check(self) -> None:
        if self.lease_owner is not None and _read_lease(self.output).get("owner") != self.lease_owner:
            raise OutputError(f"Another job has taken over {self.output}, so this one stops.")


class FileLock:
    """A kernel lock, which ends with its process."""

    def __init__(self, output: Place) -> None:
        self.permit = Permit(output)
        self._path = output.beside(LOCK).url
        while True:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _flock(self._descriptor, output)
                # The last holder may have removed the file between our opening and locking it.
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(self._descriptor), os.stat(self._path)):
                        return
            except BaseException:
                os.close(self._descriptor)
                raise
            os.close(self._descriptor)

    def release(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        os.close(self._descriptor)


class _NoFileLocks(Exception):
    """Windows has no flock, and some cluster file systems are mounted without it."""


def _flock(descriptor: int, output: Place) -> None:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _busy(output) from None
    except (ImportError, OSError) as error:
        raise _NoFileLocks from error


class Lease:
    """A small file that names its owner, who rewrites it every few seconds."""

    def __init__(self, output: Place) -> None:
        self.permit = Permit(output, uuid.uuid4().hex)
        self._file = output.beside(LOCK)
        if _wait_out_lease(output):
            self._file.remove_file()
        fs, path = self._file.filesystem()
        try:
            fs.pipe_file(path, self._content(), mode="create")
        except FileExistsError:
            raise _busy(output) from None
        self.permit.check()
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def _content(self) -> bytes:
        lease = {"owner": self.permit.lease_owner, "host": _host(), "pid": os.getpid(), "time": time.time()}
        return json.dumps(lease).encode()

    def _renew(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            # A missed renewal is tried again; a lost lease stops the job at its next write.
            with suppress(Exception):
                self.permit.check()
                self._file.write(self._content())

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(Exception):  # A lease that cannot be removed runs out by itself.
            self.permit.check()
            self._file.remove_file()


def _host() -> str:
    """Names the space in which process ids mean something: containers can share a host name."""
    namespace = "/proc/self/ns/pid"
    return socket.gethostname() + (os.readlink(namespace) if os.path.islink(namespace) else "")


def _read_lease(output: Place) -> dict[str, Any]:
    try:
        return dict(json.loads(output.beside(LOCK).read() or b""))
    except (TypeError, ValueError):
        return {}


def _is_running(pid: int, since: float) -> bool:
    try:
        process = psutil.Process(pid)
        # A process that started after the last renewal has only inherited the number.
        return bool(process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= since + 1)
    except psutil.NoSuchProcess:
        return False


def _wait_out_lease(output: Place) -> bool:
    """Refuse if the lease's owner is alive. Otherwise say whether it left a lease behind."""
    lease = _read_lease(output)
    if not lease:
        return output.beside(LOCK).read() is not None
    if lease["host"] == _host():
        if _is_running(lease["pid"], lease["time"]):
            raise _busy(output)
        return True
    left = min(LEASE_SECONDS, lease["time"] + LEASE_SECONDS - time.time())
    if left > 0:
        log.info("Waiting up to %.0f s to see whether another job is still writing %s", left, output)
    deadline = time.monotonic() + left
    while time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 5)
        current = _read_lease(output)
        if not current:
            return False
        if current != lease:
            raise _busy(output)
    return True


def _is_on_this_machine(output: Place) -> bool:
    """A network file system may grant a lock that no other node knows of."""
    if not output.is_local:
        return False
    mounts = [each for each in psutil.disk_partitions(all=True) if Path(output.url).is_relative_to(each.mountpoint)]
    return bool(mounts) and max(reversed(mounts), key=lambda each: len(each.mountpoint)).fstype in _OWN_DISKS


def lock(output: Place) -> FileLock | Lease:
    if _is_on_this_machine(output):
        # Other machines may mount this disk, and hold a lease on it.
        _wait_out_lease(output)
        with suppress(_NoFileLocks):
            return FileLock(output)
    return Lease(output)


def refuse_if_locked(output: Place) -> None:
    """The refusal that `lock` would make, with nothing changed."""
    if _is_on_this_machine(output):
        with suppress(_NoFileLocks, FileNotFoundError), open(output.beside(LOCK).url, "r+b") as file:
            _flock(file.fileno(), output)
    _wait_out_lease(output)
