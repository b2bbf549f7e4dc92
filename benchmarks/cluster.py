"""How a job's time falls with more workers than this machine has, from the traces of real jobs.

python benchmarks/cluster.py FOLDER [passes] [check] [projection]

Tasks run one at a time and are timed in processor seconds, so only `check` needs an idle machine. Storage and the
network cost nothing here, so a real cluster is slower. The libraries are imported and the kernels loaded beforehand.
Inputs are kept in FOLDER for the next run.
"""

import sys
import tempfile
import time
import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from inputs import CLOUDY, STANDARD, Product, Sea
from measuring import header, row
from traces import MANY, Trace, record

import kpdask

SEA_OPTIONS = {"var": "data", "mask": "mask"}
JOBS = {"cloudy cube": (CLOUDY, SEA_OPTIONS), "exact product": (STANDARD, {})}
SMALL_JOBS = ((Sea((32, 256, 512)), SEA_OPTIONS), (Product((3072, 3072), STANDARD.block), {}))
LISTED_PASSES = 10
PROJECTED_FROM_DAYS = (180, 360, 1440)
PROJECTED_GIGABYTES = 10_000
PROJECTED_WORKERS = 256


def warm_up(folder: Path) -> None:
    """On the current cluster, if there is one."""
    for small, options in SMALL_JOBS:
        _real_seconds(small.write(folder), options)


def _real_seconds(source: Path, options: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory(dir=source.parent) as place:
        start = time.perf_counter()
        kpdask.complete(source, Path(place, "filled.zarr"), **options)
        return time.perf_counter() - start


def passes(folder: Path) -> None:
    """Those that take longest on many workers, each with the driver's time before it."""
    for name, (data, options) in JOBS.items():
        trace = record(data.write(folder), MANY, **options)
        header(name, "graphs", "tasks", "driver, s", "one worker, s", f"{MANY} workers, s", "times as fast")
        slowest_first = sorted(trace.by_caller().items(), key=lambda pair: -pair[1].seconds_on(MANY))
        for title, part in (*slowest_first[:LISTED_PASSES], ("the whole job", trace)):
            one = part.seconds_on(1)
            many = part.seconds_on(MANY)
            row(title, len(part.graphs), part.tasks, part.driver_seconds, one, many, one / many)


def check(folder: Path) -> None:
    """Against the clock, on worker processes that are running already. It needs an idle machine."""
    header("job", "workers", "simulated, s", "real, s", "real beside simulated")
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    for name, (data, options) in JOBS.items():
        source = data.write(folder)
        for workers in (1, 2):
            with LocalCluster(n_workers=workers, **quiet) as cluster, Client(cluster):
                warm_up(folder)
                real = _real_seconds(source, options)
            simulated = record(source, workers, **options).seconds_on(workers)
            row(name, workers, simulated, real, real / simulated)


def _waiting_seconds(trace: Trace, workers: int) -> float:
    """For the scheduler and for each graph's last task: what the graphs take beyond an equal share of their work."""
    return trace.seconds_on(workers) - trace.driver_seconds - trace.work / workers


def projection(folder: Path) -> None:
    """Straight lines through ever longer cloudy cubes, for the tasks' work and for the driver's.

    The waiting is shown and not projected. It follows the length of a task, and not the size of the job.
    """
    waiting = f"waiting on {PROJECTED_WORKERS}, s"
    header("days", "GB", "tasks", "worker-seconds", "for each GB", "driver, s", "after its last graph", waiting)
    sizes = []
    figures = []
    for days in PROJECTED_FROM_DAYS:
        cube = Sea((days, *CLOUDY.shape[1:]))
        trace = record(cube.write(folder), PROJECTED_WORKERS, **SEA_OPTIONS)
        gigabytes = 4 * prod(cube.shape) / 1e9
        unshared = trace.driver_seconds, trace.closing_seconds, _waiting_seconds(trace, PROJECTED_WORKERS)
        row(days, gigabytes, trace.tasks, trace.work, trace.work / gigabytes, *unshared)
        sizes.append(gigabytes)
        figures.append((trace.work, trace.driver_seconds))
    slopes, fixed = np.polyfit(sizes, figures, 1)
    far = f"{PROJECTED_GIGABYTES / 1000:g} TB on {PROJECTED_WORKERS} workers, minutes"
    header("part", "for any size, s", "for each GB, s", far)
    for title, start, slope, among in zip(("tasks", "driver"), fixed, slopes, (PROJECTED_WORKERS, 1), strict=True):
        row(title, start, slope, (start + slope * PROJECTED_GIGABYTES) / among / 60)


PARTS = {part.__name__: part for part in (passes, check, projection)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", kpdask.KpdaskWarning)
    warm_up(Path(sys.argv[1]))
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
