"""Kill a job or one of its workers at seeded random moments, resume, and look for a wrong or lost result.

Usage: python benchmarks/soak.py [--rounds 50] [--seed 0]
"""

import argparse
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import kpdask

METHODS = {
    "auto": ["--min-side", "500", "--terms", "1", "--rank", "2"],
    "paper": ["--min-side", "500", "--terms", "1", "--rank", "1", "--folds", "2"],
}
# So little memory, for each of two threads, that the array is cut into many tiles and panels.
THREADS = ["--memory-limit", "250MB"]
WORKERS = ["--workers", "2"]
PATIENCE_SECONDS = 300


@dataclass(frozen=True)
class Case:
    method: str
    victim: str
    overwrite: bool

    @property
    def flags(self) -> list[str]:
        where = WORKERS if self.victim == "worker" else THREADS
        return ["--method", self.method, *METHODS[self.method], *where, *["--overwrite"] * self.overwrite]


@dataclass(frozen=True)
class Reference:
    """An uninterrupted run: its result, and the time from its first message to its last."""

    result: xr.Dataset
    seconds: float


class SoakError(Exception):
    """A result was wrong or lost, or a job did not end well."""


@contextmanager
def running(folder: Path, flags: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    """A job that has begun its work. Whatever is left of it is killed when the block ends."""
    command = [sys.executable, "-m", "kpdask", "complete", "../in.zarr", "out.zarr", *flags]
    log, environment = folder.parent / "log", os.environ | {"DASK_NUM_WORKERS": "2"}
    with log.open("w") as file:
        job = subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file, start_new_session=True)
    try:
        while job.poll() is None and not log.stat().st_size:
            time.sleep(0.01)
        yield job
    finally:
        if job.poll() is None:
            os.killpg(job.pid, signal.SIGKILL)
        job.wait()


def finish(job: subprocess.Popen[bytes], folder: Path) -> None:
    if job.wait(PATIENCE_SECONDS):
        raise SoakError(f"the job failed:\n{(folder.parent / 'log').read_text()}")


def kill_a_worker(job: subprocess.Popen[bytes]) -> bool:
    with suppress(psutil.NoSuchProcess):
        children = psutil.Process(job.pid).children()
        if workers := [child for child in children if "--multiprocessing-fork" in child.cmdline()]:
            workers[0].kill()
            return True
    return False


def holds(store: Path, expected: xr.Dataset) -> bool:
    if not (store / "zarr.json").exists():
        return False
    found = xr.open_zarr(store)
    return set(found) == set(expected) and all(
        np.allclose(found[name], expected[name], rtol=1e-4, atol=1e-4) for name in expected
    )


def check_after_kill(folder: Path, new: xr.Dataset, old: xr.Dataset | None) -> None:
    """The output is absent or whole, and an earlier result is given up only for a whole new one."""
    output, whole = folder / "out.zarr", [new] if old is None else [new, old]
    if output.exists() and not any(holds(output, each) for each in whole):
        raise SoakError("the kill left an output that is not whole")
    # Between the swap's two renames, the earlier result lies beside the output.
    if old is not None and not output.exists() and not holds(folder / "out.zarr.kpdask-old", old):
        raise SoakError("the kill lost the earlier result")


def run_uninterrupted(folder: Path, case: Case) -> Reference:
    shutil.rmtree(folder / "out.zarr", ignore_errors=True)
    with running(folder, case.flags) as job:
        start = time.time()
        finish(job, folder)
    # Until its last message, which comes before the time that it takes to shut down.
    seconds = max(0.0, (folder.parent / "log").stat().st_mtime - start)
    return Reference(xr.open_zarr(folder / "out.zarr").load(), seconds)


def run_round(folder: Path, case: Case, reference: Reference, share: float) -> str:
    """Kill after `share` of the job's usual time, check what follows, and return its last line till then."""
    shutil.rmtree(folder)
    folder.mkdir()
    earlier = None
    if case.overwrite:
        earlier = xr.open_zarr(shutil.copytree(folder.parent / "earlier.zarr", folder / "out.zarr")).load()
    with running(folder, case.flags) as job:
        time.sleep(share * reference.seconds)
        last_line = (folder.parent / "log").read_text().splitlines()[-1]
        hit = job.poll() is None
        if case.victim == "worker":
            hit = hit and kill_a_worker(job)
            finish(job, folder)
    if case.victim == "job":
        check_after_kill(folder, reference.result, earlier)
        with running(folder, [*case.flags, "--resume"]) as job:
            finish(job, folder)
    if not holds(folder / "out.zarr", reference.result):
        raise SoakError("the result differs from the uninterrupted one")
    if left := sorted(set(os.listdir(folder)) - {"out.zarr"}):
        raise SoakError(f"the job left {left} behind")
    # A job that had ended already has shown nothing, so the round is run again with an earlier kill.
    return last_line if hit else run_round(folder, case, reference, share / 2)


def soak(root: Path, rounds: int, seed: int) -> int:
    """The number of rounds that failed."""
    kpdask.simulate(root / "in.zarr", shape=(768, 512), block=(32, 16), snr=4, chunks=(64, 64))
    kpdask.complete(root / "in.zarr", root / "earlier.zarr", method="paper", block=(32, 16), rank=2, folds=2)
    folder = root / "job"
    folder.mkdir()
    victims, draws = ("job", "job", "worker"), random.Random(seed)
    cases = [Case(method, victim, over) for method in METHODS for over in (False, True) for victim in victims]
    draws.shuffle(cases)
    references: dict[tuple[str, str], Reference] = {}
    failures = 0
    for number, case in zip(range(1, rounds + 1), itertools.cycle(cases)):
        if (key := (case.method, case.victim)) not in references:
            references[key] = run_uninterrupted(folder, case)
        start, share = time.monotonic(), draws.random()
        try:
            verdict = f"ok, killed after {run_round(folder, case, references[key], share)[:40]!r}"
        except (SoakError, subprocess.TimeoutExpired) as error:
            verdict, failures = f"FAILED: {error}", failures + 1
        print(f"{number:3} {case}, {time.monotonic() - start:.1f} s: {verdict}", flush=True)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=50, help="how many kills (default: 50)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the cases and moments (default: 0)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="kpdask-soak-") as root:
        failures = soak(Path(root), arguments.rounds, arguments.seed)
    print(f"{failures} of {arguments.rounds} rounds failed.")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
