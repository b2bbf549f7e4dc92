"""Large matrices of high rank, filled with no options.

python benchmarks/high_rank.py FOLDER [cmfrec] [workers] [kernel]

The first part needs cmfrec. Inputs are kept in FOLDER for the next run.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from inputs import ProductSum
from measuring import BASELINES, TWO_SMALL_WORKERS, Run, complete, header, result_of, row, run
from threadpoolctl import threadpool_limits

from kpdask.basics import format_shape
from kpdask.kernels.conjugate import ColumnSide, improve_rows
from kpdask.kernels.padded import pad_rows, single_table
from kpdask.kernels.rows import cut_rows

SIDE = 12288
RANKS = (16, 60, 128)
RATE = 0.1
# A sweep of two steps multiplies each cell's column factor into six sums.
PRODUCTS_IN_A_SWEEP = 6


def _found(done: Run) -> str:
    return " + ".join(f"{format_shape(term['block'])} rank {term['rank']}" for term in done.json["terms"])


def beside_cmfrec(folder: Path) -> None:
    """Both read the store, fit and write a filled one. cmfrec has the rank, and whichever solver is faster."""
    header("rank", "kpdask, s", "cmfrec, s", "its fit alone", "solver", "RMSE", "cmfrec's", "floor", "found")
    for rank in RANKS:
        matrix = ProductSum((SIDE, SIDE), (1, SIDE), rate=RATE, rank=rank)
        source = matrix.write(folder)
        # Cholesky costs the square of the rank for each cell, so it can lead only at the lowest.
        solvers = ("cg", "cholesky") if rank == RANKS[0] else ("cg",)
        peers = {name: run([*BASELINES, "cmfrec", source, folder / f"{name}.zarr", rank, name]) for name in solvers}
        solver = min(peers, key=lambda name: peers[name].seconds)
        ours = complete(source)
        errors = [matrix.rmse(source, filled) for filled in (result_of(source) / "data", folder / f"{solver}.zarr")]
        times = ours.seconds, peers[solver].seconds, float(peers[solver].stdout)
        row(rank, *times, solver, *(f"{error:.5f}" for error in (*errors, matrix.floor)), _found(ours))


def on_small_workers(folder: Path) -> None:
    matrix = ProductSum((6144, 6144), (64, 96), rate=0.3, rank=100)
    source = matrix.write(folder)
    done = complete(source, *TWO_SMALL_WORKERS, "--std")
    header("found", "RMSE over the floor", "seconds", "driver, MB", "worker, MB", "restarts")
    row(_found(done), matrix.rmse(source, result_of(source) / "data") / matrix.floor, done.seconds, *done.memory)


def _least_seconds(action: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        start = time.thread_time()
        action()
        times.append(time.thread_time() - start)
    return min(times)


def kernel(_: Path) -> None:
    """One thread's sweep, beside the same thread's dense product in float32, which is the most that it can do."""
    rng = np.random.default_rng(0)
    square = rng.standard_normal((2048, 2048), np.float32)
    with threadpool_limits(1):
        peak = 2 * len(square) ** 3 / _least_seconds(partial(np.matmul, square, square))
    count = 2048
    dense = np.where(rng.random(count * SIDE) < RATE, rng.standard_normal(count * SIDE, np.float32), np.nan)
    rows = pad_rows(cut_rows(dense, np.arange(count) * SIDE, np.arange(SIDE)), SIDE)
    header("rank", "ns for each cell", "GFLOP/s", f"share of the peak ({peak / 1e9:.0f})")
    for rank in RANKS:
        table = single_table(rng.normal(size=(SIDE, rank)) / rank**0.5, spare_rows=1)
        side = ColumnSide(table, np.ones(SIDE + 1, np.float32), *np.ones((4, table.shape[1]), np.float32))
        factors = single_table(np.zeros((count, rank)))
        each = _least_seconds(partial(improve_rows, rows, side, factors, 2, 4.0, True)) / rows.counts.sum()
        speed = 2 * PRODUCTS_IN_A_SWEEP * rank / each
        row(rank, 1e9 * each, speed / 1e9, f"{speed / peak:.0%}")


PARTS = {"cmfrec": beside_cmfrec, "workers": on_small_workers, "kernel": kernel}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
