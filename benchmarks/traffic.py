"""What each kind of pass of the default job costs a real cluster of two workers, on the standard input.

python benchmarks/traffic.py FOLDER
"""

import pickle
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle
from dask.delayed import Delayed
from inputs import STANDARD
from measuring import header, result_of, row

import kpdask
from kpdask.engine import core, rearranged, scheduler, solvers
from kpdask.engine.cluster import cluster_for, current_client
from kpdask.graphs import task

COLUMNS = (
    "graphs",
    "tasks",
    "graph, kB",
    "between workers, MB",
    "factor files, MB",
    "to the driver, MB",
    "seconds",
)
totals: dict[str, Counter[str]] = defaultdict(Counter)


def _transferred() -> int:
    client = current_client()
    assert client is not None
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


@contextmanager
def _title(title: str, *_counts: int | None) -> Iterator[Callable[[int], object]]:
    """Stands in for the progress bar, and so carries each pass's title to `_measured`."""

    def advance(_: int) -> None:
        pass

    advance.__name__ = title
    yield advance


def _measured(work_dir: Path, seen: set[Path], tasks: Sequence[Delayed], advance: Any, again: Any) -> list[Any]:
    graph = {key: value for task in tasks for key, value in task.dask.items()}
    files = set(work_dir.glob("*/shared/*")) - seen
    seen |= files
    before, start = _transferred(), time.perf_counter()
    results = scheduler.compute(tasks, advance, again)
    seconds = time.perf_counter() - start
    shared = sum(path.stat().st_size for path in files)
    figures = (
        1,
        len(graph),
        len(cloudpickle.dumps(graph)) / 1e3,
        (_transferred() - before) / 1e6,
        shared / 1e6,
        len(pickle.dumps(results)) / 1e6,
        seconds,
    )
    totals[advance.__name__].update(dict(zip(COLUMNS, figures, strict=True)))
    return results


def main(folder: Path) -> None:
    source, work_dir, seen = STANDARD.write(folder), folder / "traffic-work", set[Path]()
    patches = {"progress": _title, "compute": lambda *arguments: _measured(work_dir, seen, *arguments)}
    with cluster_for(2, None, None):
        with (
            mock.patch.multiple(core, **patches),
            mock.patch.object(solvers, "progress", _title),
            mock.patch.object(rearranged, "progress", _title),
        ):
            kpdask.complete(source, result_of(source), overwrite=True, work_dir=work_dir)
        start = time.perf_counter()
        scheduler.compute([task(abs, number) for number in range(2000)], abs)
        per_task = (time.perf_counter() - start) / 2000
    header("pass", *COLUMNS)
    for title, sums in totals.items():
        row(title, *(sums[name] if isinstance(sums[name], int) else f"{sums[name]:.1f}" for name in COLUMNS))
    print(f"\nAn empty task costs {per_task * 1e3:.1f} ms")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
