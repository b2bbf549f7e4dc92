"""Speed on a cloudy cube of 0.75 GB, each figure beside its baseline from the same run.

python benchmarks/cube.py FOLDER [clouds] [scattered] [workers] [simulated] [lengths] [avx2] [dineof]

`simulated` also times an earlier release, if the variable KPDASK_EARLIER names the folder that holds its package.
`lengths` needs about 40 GB of free disk, and `dineof` needs pydineof. Inputs are kept in FOLDER for the next run.
"""

import json
import os
import shutil
import sys
import tempfile
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from timeit import repeat

import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster
from inputs import CLOUDY, Sea
from measuring import BASELINES, TWO_SMALL_WORKERS, complete, header, quickest_copy, result_of, row, run
from traces import MANY

from kpdask import fit

FLAGS = ("--var", "data", "--mask", "mask")
OPTIONS = {"var": "data", "mask": "mask"}
EARLIER = "KPDASK_EARLIER"
SCATTERED = replace(CLOUDY, scattered=0.002)
SEEDS = range(6)
DAYS = (180, 360, 720, 3600)
SCORED_STRETCHES = 5
SCORED_DAYS = 24
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"}


def error(source: Path, result: Path) -> float:
    """The RMSE at the gaps of a few stretches of days."""
    cube, filled, misses = zarr.open_group(source, mode="r"), zarr.open_group(result, mode="r")["data"], []
    for start in np.arange(SCORED_STRETCHES) * filled.shape[0] // SCORED_STRETCHES:
        days = slice(start, start + SCORED_DAYS)
        truth = cube["truth"][days]
        misses.append((filled[days] - truth)[np.isnan(cube["data"][days]) & ~np.isnan(truth)])
    return float(np.sqrt(np.mean(np.concatenate(misses) ** 2, dtype=float)))


def megabytes(folder: Path) -> str:
    return f"{sum(file.stat().st_size for file in folder.rglob('*')) / 1e6:.0f}"


def warm_up(folder: Path) -> None:
    """Compile the kernels that cubes need."""
    small = Sea((32, 256, 512))
    for cube in (small, replace(small, scattered=0.002, spikes=1e-4)):
        complete(cube.write(folder), *FLAGS, "--effort", "low")


def _against_copies(source: Path, name: str, *options: object) -> None:
    """Copies are timed before and after, since a shared machine's speed drifts."""
    before = quickest_copy(source / "data")
    done = complete(source, *FLAGS, *options)
    after = quickest_copy(source / "data")
    copy = (before.seconds + after.seconds) / 2
    by_processor = 2 * done.processor_seconds / (before.processor_seconds + after.processor_seconds)
    result = result_of(source)
    errors = f"{error(source, result):.4f}", done.json["heldout_rmse"], done.json["heldout_linear_rmse"]
    sizes = megabytes(source / "data"), megabytes(result / "model")
    row(name, done.seconds, copy, done.seconds / copy, by_processor, *errors, *sizes)


def _copies_header() -> None:
    times = "seconds", "a copy, s", "copies", "by processor time"
    header("job", *times, "RMSE", "stated", "linear, held out", "input, MB", "model, MB")


def clouds(folder: Path) -> None:
    _copies_header()
    for effort in ("normal", "low"):
        _against_copies(CLOUDY.write(folder), f"clouds, --effort {effort}", "--effort", effort)


def scattered(folder: Path) -> None:
    """Then the last pass alone, which estimates and writes, for more and more gaps."""
    _copies_header()
    for seed in SEEDS:
        _against_copies(SCATTERED.write(folder), f"0.2% scattered gaps, --seed {seed}", "--seed", seed)
    _against_copies(replace(SCATTERED, spikes=1e-4).write(folder), "the same, with 0.01% spikes")
    header("gaps", "the last pass, s", "beside the fewest gaps")
    fewest = 0.0
    for share in (0.001, 0.005, 0.02):
        source = Sea((96, *CLOUDY.shape[1:]), share).write(folder)
        model = fit(source, **OPTIONS)
        seconds = min(repeat(partial(model.complete, output=result_of(source), overwrite=True), number=1, repeat=2))
        row(f"{share:.1%}", seconds, seconds / (fewest := fewest or seconds))


def workers(folder: Path) -> None:
    source, seconds = CLOUDY.write(folder), {}
    seconds["two threads"] = complete(source, *FLAGS).seconds
    for name, count in (("--workers 2", 2), ("--workers 1", 1)):
        seconds[name] = complete(source, *FLAGS, "--workers", count).seconds
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster, Client(cluster):
        seconds["two workers with dask's defaults"] = complete(
            source, *FLAGS, "--scheduler", cluster.scheduler_address
        ).seconds
    header("on", "seconds", "beside two threads", "beside one worker")
    for name, own in seconds.items():
        row(name, own, own / seconds["two threads"], seconds["--workers 1"] / own)


def simulated(folder: Path) -> None:
    """Each in a new process, so that importing the libraries and loading the kernels count."""
    command = [sys.executable, Path(__file__).with_name("traces.py"), CLOUDY.write(folder), json.dumps(OPTIONS)]
    timings = {"this code": run(command).json}
    if EARLIER in os.environ:
        # The first run compiles its kernels.
        for _ in range(2):
            timings["the earlier release"] = run(command, PYTHONPATH=os.environ[EARLIER]).json
    header("code", "one worker, s", f"{MANY} workers, s", f"one worker beside this code on {MANY}")
    for name, own in timings.items():
        row(name, own["one"], own["many"], own["one"] / timings["this code"]["many"])


def lengths(folder: Path) -> None:
    """On two small workers, with their planned memory in brackets."""
    header("days", "seconds", "ns for each cell", "beside the shortest", "RMSE", "driver, MB", "worker, MB", "restarts")
    per_cell = []
    for days in DAYS:
        cube = replace(CLOUDY, shape=(days, *CLOUDY.shape[1:]))
        source = cube.write(folder)
        plan = complete(source, *FLAGS, *TWO_SMALL_WORKERS, "--dry-run").json
        done = complete(source, *FLAGS, *TWO_SMALL_WORKERS)
        per_cell.append(1e9 * done.seconds / prod(cube.shape))
        driver, worker, restarts = done.memory
        memory = f"{driver} ({plan['driver_bytes'] / 1e6:.0f})", f"{worker} ({plan['worker_bytes'] / 1e6:.0f})"
        rmse = f"{error(source, result_of(source)):.4f}"
        row(days, done.seconds, per_cell[-1], per_cell[-1] / per_cell[0], rmse, *memory, restarts)
        shutil.rmtree(result_of(source))


def avx2(folder: Path) -> None:
    header("kernel", "this processor's instructions, ms", "AVX2, ms", "ratio")
    with tempfile.TemporaryDirectory() as cache:
        own, plain = (
            run([sys.executable, Path(__file__).with_name("kernels.py")], **target).json
            for target in ({}, AVX2 | {"NUMBA_CACHE_DIR": cache})
        )
    for name in own:
        row(name, own[name], plain[name], plain[name] / own[name])


def dineof(folder: Path) -> None:
    """On ever longer cubes, until the next would not fit in memory."""
    header("shape", "pyDINEOF, s", "its memory, MB", "its RMSE", "kpdask, s", "its RMSE")
    days, free, needed = 45, psutil.virtual_memory().available, 0
    while needed < free:
        source = replace(CLOUDY, shape=(days, *CLOUDY.shape[1:])).write(folder)
        theirs = run([*BASELINES, "dineof", source, result_of(source)])
        figures = theirs.seconds, f"{theirs.driver_bytes / 1e6:.0f}", error(source, result_of(source))
        row(f"{days} x 512 x 1024", *figures, complete(source, *FLAGS).seconds, error(source, result_of(source)))
        days, needed = 4 * days, 4 * theirs.driver_bytes


PARTS = {part.__name__: part for part in (clouds, scattered, workers, simulated, lengths, avx2, dineof)}

if __name__ == "__main__":
    warm_up(Path(sys.argv[1]))
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
