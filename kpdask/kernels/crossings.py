"""Samples of rearranged matrices, cut from one pool of cells that many block shapes share.

The pool is a Cartesian product of indices, held as lines along the last axis.
"""

from typing import NamedTuple

import numpy as np

from kpdask.kernels.hollow import ListedCells
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.rows import Rows


class Crossing(NamedTuple):
    """Some of the pool's lines, or places on a line: which, and the block and the position in it of each."""

    chosen: np.ndarray
    block: np.ndarray
    position: np.ndarray
    blocks: int
    positions: int


class ByPlace(NamedTuple):
    """The cells of some lines, sorted by their place."""

    starts: np.ndarray
    line: np.ndarray
    """Each cell's, numbered among those chosen."""
    values: np.ndarray
    lines: Crossing


def sort_by_place(pool: Rows, places: int, lines: Crossing, fold: int) -> ByPlace:
    """Without the cells of `fold`, which go to one more place."""
    size = int(np.diff(pool.starts)[lines.chosen].sum())
    cells = ByPlace(np.zeros(places + 2, np.int64), np.empty(size, np.uint32), np.empty(size, np.float32), lines)
    _sort_by_place(pool.starts, pool.columns, pool.values, pool.folds, fold, cells)
    return cells


@inner_kernel
def _place(places: np.ndarray, folds: np.ndarray, cell: int, fold: int, spare: np.uint64) -> np.uint64:
    return spare if fold and folds[cell] == fold else np.uint64(places[cell])


@kernel
def _sort_by_place(
    starts: np.ndarray, places: np.ndarray, values: np.ndarray, folds: np.ndarray, fold: int, out: ByPlace
) -> None:
    spare = np.uint64(len(out.starts) - 2)
    for line in out.lines.chosen:
        for cell in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            out.starts[_place(places, folds, cell, fold, spare) + np.uint64(1)] += 1
    out.starts[:] = np.cumsum(out.starts)
    cursor = out.starts.astype(np.uint64)
    for number, line in enumerate(out.lines.chosen):
        for cell in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            place = _place(places, folds, cell, fold, spare)
            at = cursor[place]
            cursor[place] = at + np.uint64(1)
            out.line[at] = number
            out.values[at] = values[cell]


@kernel
def cut_sample(cells: ByPlace, places: Crossing) -> ListedCells:
    """The cells at the chosen places, with their blocks as the rows and their positions as the columns."""
    size = 0
    for place in places.chosen:
        size += cells.starts[place + 1] - cells.starts[place]
    sample = ListedCells(np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, np.float32))
    at = np.uint64(0)
    for number, place in enumerate(places.chosen):
        for cell in range(np.uint64(cells.starts[place]), np.uint64(cells.starts[place + 1])):
            sample.rows[at] = cells.lines.block[cells.line[cell]] * places.blocks + places.block[number]
            sample.columns[at] = cells.lines.position[cells.line[cell]] * places.positions + places.position[number]
            sample.values[at] = cells.values[cell]
            at += np.uint64(1)
    return sample
