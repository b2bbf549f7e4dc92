"""Run whole commands, as users do, and measure their time and memory."""

import json
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

BASELINES = [sys.executable, Path(__file__).with_name("baselines.py")]
TWO_SMALL_WORKERS = ("--workers", "2", "--memory-limit", "1GB")


@dataclass(frozen=True)
class Run:
    seconds: float
    processor_seconds: float
    """With those of its workers."""
    stdout: str
    driver_bytes: int
    worker_bytes: list[int]
    """The peak of each worker process that ever ran. More than were asked for means that one was restarted."""

    @property
    def json(self) -> dict[str, Any]:
        return json.loads(self.stdout)

    @property
    def memory(self) -> tuple[str, str, int]:
        """On two workers: the driver's peak and the larger worker's, in MB, and how many were restarted."""
        return f"{self.driver_bytes / 1e6:.0f}", f"{max(self.worker_bytes) / 1e6:.0f}", len(self.worker_bytes) - 2


def run(command: Sequence[object], **environment: str) -> Run:
    # An installed package has its bytecode, so no command should be timed compiling it.
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    peaks: dict[int, int] = {}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as messages:
        start = time.perf_counter()
        used_before = _children_seconds()
        process = psutil.Popen(list(map(str, command)), stdout=out, stderr=messages, env=settings)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                for each in [process, *process.children(recursive=True)]:
                    if each is process or "spawn_main" in " ".join(each.cmdline()):
                        peaks[each.pid] = max(peaks.get(each.pid, 0), peak_bytes(each.pid))
            with suppress(psutil.TimeoutExpired):
                process.wait(min(0.25, 0.02 + (time.perf_counter() - start) / 50))
        seconds = time.perf_counter() - start
        out.seek(0)
        messages.seek(0)
        if process.returncode:
            raise SystemExit(f"{command} failed:\n{messages.read()}")
        used = _children_seconds() - used_before
        return Run(seconds, used, out.read(), peaks.pop(process.pid, 0), list(peaks.values()))


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def peak_bytes(pid: int) -> int:
    """Linux's high-water mark of resident memory, which misses no peak between two looks."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")), 0)


def kpdask(*arguments: object) -> Run:
    return run([sys.executable, "-m", "kpdask", *arguments])


def quickest_copy(source: Path) -> Run:
    """The quicker of two copies of a zarr array."""
    with tempfile.TemporaryDirectory(dir=source.parents[source.suffix != ".zarr"]) as folder:
        copies = [run([*BASELINES, "copy", source, Path(folder, str(number))]) for number in range(2)]
    return min(copies, key=lambda copy: copy.seconds)


def complete(source: Path, *options: object) -> Run:
    """Write beside the input, so that `result_of(source)` holds the latest result."""
    shutil.rmtree(result_of(source), ignore_errors=True)
    return kpdask("complete", source, result_of(source), "--json", *options)


def result_of(source: Path) -> Path:
    return source.with_name(f"{source.stem}-filled.zarr")


def process_pool(workers: int | None = None) -> ProcessPoolExecutor:
    """Spawned, since a fork would inherit the locks of dask's and zarr's threads."""
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))
