"""Kill jobs or their workers at seeded random moments, resume, and look for a wrong or lost result.

Usage: python benchmarks/soak.py [--kills 200] [--seed 0]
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
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from inputs import Sea, Sensors
from stand_in import BUCKET, StandIn, stand_in

import kpdask

# So little memory, for each of two threads, that the matrix is cut into many tiles and panels.
TIGHT = ["--memory-limit", "250MB"]
JOBS = {
    "matrix": ["--min-side", "500", "--terms", "1", "--rank", "2"],
    "paper": ["--method", "paper", "--min-side", "500", "--terms", "1", "--rank", "1", "--folds", "2"],
    "cube": ["--var", "data", "--mask", "mask", "--effort", "low", "--std"],
    "table": [],
}
OUTPUTS = {"complete": "out.zarr", "fill": "out.nc"}
KILLS_PER_ROUND, PATIENCE_SECONDS = 6, 300


@dataclass(frozen=True)
class Case:
    job: str
    command: str
    scratch: str
    victim: str
    overwrite: bool


class SoakError(Exception):
    """A result was wrong or lost, or a job did not end well."""


def write_inputs(root: Path) -> dict[str, Path]:
    kpdask.simulate(matrix := root / "in.zarr", shape=(768, 512), block=(32, 16), snr=4, chunks=(64, 64))
    kpdask.complete(matrix, root / OUTPUTS["complete"], method="paper", block=(32, 16), rank=2, folds=2)
    xr.open_zarr(root / OUTPUTS["complete"]).to_netcdf(root / OUTPUTS["fill"])
    cube, table = Sea((40, 256, 400)).write(root), Sensors(2000, 6).write(root)
    return {"matrix": matrix, "paper": matrix, "cube": cube, "table": table}


def opened(path: Path) -> xr.Dataset | None:
    with suppress(OSError, ValueError):
        return xr.load_dataset(path, engine="zarr" if path.suffix != ".nc" else "netcdf4")
    return None


def holds(path: Path, expected: xr.Dataset | None) -> bool:
    if (
        (found := opened(path)) is None
        or expected is None
        or (set(found), found.sizes) != (set(expected), expected.sizes)
    ):
        return False
    return all(np.allclose(found[name], expected[name], rtol=1e-4, atol=1e-4, equal_nan=True) for name in expected)


def kill_a_worker(job: subprocess.Popen[bytes]) -> bool:
    with suppress(psutil.NoSuchProcess):
        children = psutil.Process(job.pid).children()
        if workers := [child for child in children if "--multiprocessing-fork" in child.cmdline()]:
            workers[0].kill()
            return True
    return False


@dataclass
class Soak:
    root: Path
    inputs: dict[str, Path]
    door: StandIn
    draws: random.Random
    kills: int = 0
    references: dict[tuple[str, str], tuple[xr.Dataset | None, float]] = field(default_factory=dict)
    """Each job's uninterrupted result, and the time from its first message to its end."""

    @contextmanager
    def running(self, case: Case, *more: str) -> Iterator[subprocess.Popen[bytes]]:
        """A job that has begun its work. Whatever is left of it is killed when the block ends."""
        words = [case.command, self.inputs[case.job], OUTPUTS[case.command], *JOBS[case.job], *more]
        words += ["--workers", "2"] if case.victim == "worker" else TIGHT * (case.job in ("matrix", "paper"))
        words += ["--work-dir", f"{BUCKET}/work", *self.door.flags] * (case.scratch == "bucket")
        environment = os.environ | {"DASK_NUM_WORKERS": "2", "TMPDIR": str(self.root)}
        with (log := self.root / "log").open("w") as file:
            how = {"cwd": self.root / "job", "env": environment, "stdout": file, "stderr": file}
            job = subprocess.Popen([sys.executable, "-m", "kpdask", *words], start_new_session=True, **how)
        try:
            while job.poll() is None and not log.stat().st_size:
                time.sleep(0.01)
            yield job
        finally:
            if job.poll() is None:
                os.killpg(job.pid, signal.SIGKILL)
            job.wait()

    def finish(self, job: subprocess.Popen[bytes]) -> None:
        if job.wait(PATIENCE_SECONDS):
            raise SoakError(f"the job failed:\n{(self.root / 'log').read_text()}")

    def cleared(self, case: Case) -> Path:
        shutil.rmtree(self.root / "job", ignore_errors=True)
        (self.root / "job").mkdir()
        return self.root / "job" / OUTPUTS[case.command]

    def reference(self, case: Case) -> tuple[xr.Dataset | None, float]:
        if (key := (case.job, case.command)) not in self.references:
            output = self.cleared(case)
            with self.running(Case(*key, "disk", "job", False)) as job:
                start = time.monotonic()
                self.finish(job)
            self.references[key] = opened(output), time.monotonic() - start
        return self.references[key]

    def outlasts(self, job: subprocess.Popen[bytes], seconds: float) -> bool:
        with suppress(subprocess.TimeoutExpired):
            job.wait(self.draws.random() * seconds)
        return job.poll() is None

    def run_round(self, case: Case) -> None:
        (expected, seconds), output, earlier = self.reference(case), self.cleared(case), None
        # About three kills then lie between a job's start and its end.
        seconds *= 0.5 * (1 + (case.scratch == "bucket"))
        if case.overwrite:
            (shutil.copytree if case.command == "complete" else shutil.copy)(self.root / output.name, output)
            earlier = opened(output)
        for attempt in range(KILLS_PER_ROUND + 1):
            # `fill` refuses its own finished output, which a kill may leave before the job has cleared up.
            replaces = case.overwrite or (case.command == "fill" and output.exists())
            with self.running(case, *["--resume"] * (attempt > 0), *["--overwrite"] * replaces) as job:
                for _ in range(KILLS_PER_ROUND // 2 if case.victim == "worker" else 0):
                    self.kills += self.outlasts(job, seconds) and kill_a_worker(job)
                if case.victim == "worker" or attempt == KILLS_PER_ROUND or not self.outlasts(job, seconds):
                    self.finish(job)
                    break
            self.kills += 1
            if output.exists() and not (holds(output, expected) or holds(output, earlier)):
                raise SoakError("the kill left an output that is not whole")
            # Between the swap's two renames, the earlier result lies beside the output.
            if case.overwrite and not output.exists() and not holds(Path(f"{output}.kpdask-old"), earlier):
                raise SoakError("the kill lost the earlier result")
        if not holds(output, expected):
            raise SoakError("the result differs from the uninterrupted one")
        if left := sorted(set(os.listdir(output.parent)) - {output.name}) + self.door.files.find(BUCKET):
            raise SoakError(f"the job left {left[:5]} behind")


def soak(root: Path, door: StandIn, kills: int, seed: int) -> int:
    """The number of rounds that failed."""
    state, failures = Soak(root, write_inputs(root), door, random.Random(seed)), 0
    choices = JOBS, OUTPUTS, ("disk", "bucket"), ("job", "job", "job", "worker"), (False, True)
    cases = list(itertools.starmap(Case, itertools.product(*choices)))
    state.draws.shuffle(cases)
    for case in itertools.takewhile(lambda _: state.kills < kills, itertools.cycle(cases)):
        start, verdict = time.monotonic(), "ok"
        try:
            state.run_round(case)
        except (SoakError, subprocess.TimeoutExpired) as error:
            verdict, failures = f"FAILED: {error}", failures + 1
            for name in door.files.find(BUCKET):
                door.files.rm_file(name)
        print(f"{state.kills:3} kills, {case}, {time.monotonic() - start:.0f} s: {verdict}", flush=True)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200, help="at least so many (default: 200)")
    parser.add_argument("--seed", type=int, default=0, help="seed of the cases and moments (default: 0)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="kpdask-soak-") as root, stand_in() as door:
        failures = soak(Path(root), door, arguments.kills, arguments.seed)
    print(f"{failures} rounds failed.")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
