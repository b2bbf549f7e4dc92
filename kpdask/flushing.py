"""Get files from the system's memory onto the disk, where they survive a power cut."""

import errno
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from kpdask.basics import PathLike

# A flush mostly waits, and a file system can serve many with one write to its journal.
_AT_ONCE = 16
# Some file systems cannot flush, and Windows cannot open a folder.
_CANNOT = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)
_OWN_DISKS = {"apfs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs"}


def flush(path: PathLike, wait: bool = True) -> None:
    """A file's content or a folder's names. Without `wait` the writing is only begun, where the system allows that."""
    try:
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            if wait:
                os.fsync(descriptor)
            elif hasattr(os, "posix_fadvise"):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT:
            raise


def flush_tree(root: PathLike) -> None:
    """Everything in a folder, and its own name."""

    def flush_if_there(path: Path) -> None:
        with suppress(FileNotFoundError):
            flush(path)

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for folder, _, names in os.walk(root, topdown=False):
            list(pool.map(flush_if_there, [Path(folder, name) for name in (*names, "")]))
    flush(Path(root).parent)


def is_on_own_disk(path: PathLike) -> bool:
    """Whether no network lies between this machine and the file system, as far as its type tells."""
    mounts = [each for each in psutil.disk_partitions(all=True) if Path(path).is_relative_to(each.mountpoint)]
    if not mounts:
        return False
    # Of two on one mount point, the later hides the earlier.
    innermost = max(reversed(mounts), key=lambda each: len(each.mountpoint))
    return innermost.fstype in _OWN_DISKS


def this_boot() -> str:
    """Names this machine since it was last started. Unflushed files can be trusted for just that long."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return f"{socket.gethostname()} {psutil.boot_time():.0f}"
