"""Milliseconds for each of the main kernels, as JSON. `cube.py avx2` runs it for two instruction sets."""

import json
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from kpdask.kernels.multigrid import Precision, most_probable
from kpdask.kernels.posterior import gaussian_prior
from kpdask.kernels.records import Layout, outer
from kpdask.kernels.rows import cut_rows
from kpdask.kernels.sweeps import sweep

rng = np.random.default_rng(0)


def a_sweep(rows: int, columns: int, rank: int) -> Callable[[], object]:
    dense = np.where(rng.random(rows * columns) < 0.2, rng.normal(size=rows * columns), np.nan).astype(np.float32)
    mean, prior = (
        rng.normal(size=(columns, rank)),
        gaussian_prior(np.ones(1), np.zeros((1, rank)), np.eye(rank)[None], np.ones(1)),
    )
    cells = cut_rows(dense, np.arange(rows) * columns, np.arange(columns))
    return partial(sweep, cells, Layout(rank).moments(mean, outer(mean)), prior, True)


def a_window(shape: tuple[int, int, int]) -> Callable[[], object]:
    prior = Precision(
        np.array([[1e-5, 1e-3, 1e-2], [1e-4, 2e-2, 1e-2]]), np.array([0.6, 0.6, 0.2, 0.2]), np.ones(2), 0.7
    )
    weight = (rng.random(shape) < 0.5).astype(np.float32)
    return partial(most_probable, prior, weight * rng.random(shape, np.float32), weight, np.ones(shape[1:], bool), 4)


def milliseconds(action: Callable[[], object]) -> float:
    start = time.thread_time()
    action()
    return 1e3 * (time.thread_time() - start)


if __name__ == "__main__":
    kernels = {
        "a sweep over 1,600 rows of 12,288, rank 4": a_sweep(1600, 12288, 4),
        "the same, rank 16": a_sweep(1600, 12288, 16),
        "a sweep over 16,000 blocks of 8 x 8, rank 28": a_sweep(16000, 64, 28),
        "a window of 58 x 200 x 215": a_window((58, 200, 215)),
    }
    print(json.dumps({name: min(milliseconds(action) for _ in range(7)) for name, action in kernels.items()}))
