"""Rows whose cells come in groups of eight, and the three products that the high-rank kernels are made of.

A row is padded with zeros in a column past the last, whose factor is zero too, so that no loop has a remainder.
Factors are float32, in whole vectors. Each product works on a stretch of one row's cells. Numbers that belong to
cells are kept for a batch of rows, and counted from the batch's first cell, its `base`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.records import aligned_zeros
from kpdask.kernels.rows import Rows
from kpdask.kernels.simd import SINGLE_LANES, load, splat_single, store, store_totals

GROUP = 8
# What a slice of the columns' factors, and each array of a batch of rows, may take of the second-level cache.
_SLICE_BYTES = 256 * 1024
_BATCH_BYTES = 96 * 1024
# Shorter stretches cost more in their starts than the cache saves.
_LEAST_STRETCH_CELLS = 48


class PaddedRows(NamedTuple):
    starts: np.ndarray
    """int64, in multiples of GROUP"""
    counts: np.ndarray
    """uint32: each row's cells, without the padding"""
    columns: np.ndarray
    """uint32"""
    values: np.ndarray
    """float32"""


class Blocking(NamedTuple):
    """Rows list their columns in like order, so equal slices of a batch's rows need the same part of a table."""

    batch: int
    slices: int
    most_cells: int
    """In any batch."""


def single_width(rank: int) -> int:
    return -(-rank // SINGLE_LANES) * SINGLE_LANES


def single_table(matrix: np.ndarray, spare_rows: int = 0) -> np.ndarray:
    """In float32, with rows of whole vectors. A table of columns needs one spare row, for the padding."""
    count, rank = matrix.shape
    table = aligned_zeros(count + spare_rows, single_width(rank), dtype=np.float32)
    table[:count, :rank] = matrix
    return table


def blocking_for(rows: PaddedRows, table: np.ndarray) -> Blocking:
    batch = max(1, _BATCH_BYTES // table[0].nbytes)
    longest_useful = len(rows.values) // (_LEAST_STRETCH_CELLS * max(1, int(np.count_nonzero(rows.counts))))
    slices = max(1, min(table.nbytes // _SLICE_BYTES, longest_useful))
    if slices == 1:
        # Nothing is gained by a batch but fewer starts, and its cells should stay in the cache.
        batch = max(1, min(batch, _BATCH_BYTES * len(rows.counts) // (8 * len(rows.values) + 1)))
    edges = np.append(rows.starts[:-1:batch], rows.starts[-1])
    return Blocking(int(batch), int(slices), int(np.diff(edges).max(initial=0)))


def pad_rows(rows: Rows, columns: int, fold: int = 0) -> PaddedRows:
    """Without the cells of `fold`. Read-only, like scratch data, so that one compiled kernel serves both."""
    room = len(rows.values) + GROUP * len(rows.occupied) + 1
    starts = np.zeros(len(rows) + 1, np.int64)
    padded = PaddedRows(starts, np.empty(len(rows), np.uint32), np.empty(room, np.uint32), np.empty(room, np.float32))
    folds = rows.folds if fold else np.zeros(len(rows.values), np.uint8)
    _pad(rows.starts, rows.columns, rows.values, folds, fold or -1, columns, padded)
    padded = padded._replace(columns=padded.columns[: starts[-1]], values=padded.values[: starts[-1]])
    for array in padded:
        array.flags.writeable = False
    return padded


@kernel
def _pad(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    folds: np.ndarray,
    fold: int,
    spare_column: int,
    padded: PaddedRows,
) -> None:
    size = np.uint64(0)
    for row in range(len(starts) - 1):
        for cell in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            padded.columns[size] = columns[cell]
            padded.values[size] = values[cell]
            # Writing every cell and advancing by 0 or 1 avoids a branch that cannot be predicted.
            size += np.uint64(folds[cell] != fold)
        padded.counts[row] = np.int64(size) - padded.starts[row]
        while size % np.uint64(GROUP):
            padded.columns[size] = spare_column
            padded.values[size] = 0
            size += np.uint64(1)
        padded.starts[row + 1] = size


@partial(kernel, fastmath={"reassoc", "contract"})
def tally_columns(rows: PaddedRows, counts: np.ndarray) -> float:
    """Add to each column's count of cells. Returns the sum of the squares of the values."""
    for row in range(len(rows.counts)):
        start = np.uint64(rows.starts[row])
        for cell in range(start, start + rows.counts[row]):
            counts[rows.columns[cell]] += 1
    squares = 0.0
    for cell in range(len(rows.values)):
        squares += np.float64(rows.values[cell]) ** 2
    return squares


@inner_kernel
def stretch(starts: np.ndarray, row: int, part: int, slices: int) -> range:
    """The first cell of each group in one slice of a row."""
    start = starts[row]
    if slices == 1:
        return range(np.uint64(start), np.uint64(starts[row + 1]), np.uint64(GROUP))
    groups = np.uint64(starts[row + 1] - start) // np.uint64(GROUP)
    first = groups * np.uint64(part) // np.uint64(slices)
    last = groups * np.uint64(part + 1) // np.uint64(slices)
    size = np.uint64(GROUP)
    return range(np.uint64(start) + first * size, np.uint64(start) + last * size, size)


@inner_kernel
def _places(columns: np.ndarray, cell: int, width: int) -> tuple:
    """Where the factors of a group's columns begin."""
    return (
        columns[cell] * width,
        columns[cell + np.uint64(1)] * width,
        columns[cell + np.uint64(2)] * width,
        columns[cell + np.uint64(3)] * width,
        columns[cell + np.uint64(4)] * width,
        columns[cell + np.uint64(5)] * width,
        columns[cell + np.uint64(6)] * width,
        columns[cell + np.uint64(7)] * width,
    )


@inner_kernel
def _broadcasts(numbers: np.ndarray, cell: int) -> tuple:
    return (
        splat_single(numbers[cell]),
        splat_single(numbers[cell + np.uint64(1)]),
        splat_single(numbers[cell + np.uint64(2)]),
        splat_single(numbers[cell + np.uint64(3)]),
        splat_single(numbers[cell + np.uint64(4)]),
        splat_single(numbers[cell + np.uint64(5)]),
        splat_single(numbers[cell + np.uint64(6)]),
        splat_single(numbers[cell + np.uint64(7)]),
    )


@inner_kernel
def dots(
    columns: np.ndarray, groups: range, table: np.ndarray, vectors: np.ndarray, row: int, out: np.ndarray, base: int
) -> None:
    """For each cell, the product of its column's factor with one row of `vectors`."""
    width = table.shape[1]
    for cell in groups:
        at = _places(columns, cell, width)
        a = b = c = d = e = f = g = h = splat_single(0)
        for lane in range(0, width, SINGLE_LANES):
            x = load(vectors, row * width + lane)
            a = a + x * load(table, at[0] + lane)
            b = b + x * load(table, at[1] + lane)
            c = c + x * load(table, at[2] + lane)
            d = d + x * load(table, at[3] + lane)
            e = e + x * load(table, at[4] + lane)
            f = f + x * load(table, at[5] + lane)
            g = g + x * load(table, at[6] + lane)
            h = h + x * load(table, at[7] + lane)
        store_totals(out, cell - base, (a, b, c, d, e, f, g, h))


@inner_kernel
def gather(
    columns: np.ndarray, groups: range, table: np.ndarray, numbers: np.ndarray, base: int, out: np.ndarray, row: int
) -> None:
    """To one row of `out`, add each cell's number times its column's factor."""
    width = table.shape[1]
    for cell in groups:
        at = _places(columns, cell, width)
        x = _broadcasts(numbers, cell - base)
        for lane in range(0, width, SINGLE_LANES):
            # Two sums, so that neither waits for the other.
            even = x[0] * load(table, at[0] + lane) + x[2] * load(table, at[2] + lane)
            odd = x[1] * load(table, at[1] + lane) + x[3] * load(table, at[3] + lane)
            even = even + x[4] * load(table, at[4] + lane) + x[6] * load(table, at[6] + lane)
            odd = odd + x[5] * load(table, at[5] + lane) + x[7] * load(table, at[7] + lane)
            store(out, row * width + lane, load(out, row * width + lane) + (even + odd))


@inner_kernel
def scatter(
    columns: np.ndarray, groups: range, vectors: np.ndarray, row: int, numbers: np.ndarray, base: int, out: np.ndarray
) -> None:
    """To each cell's column in `out`, add the cell's number times one row of `vectors`."""
    width = out.shape[1]
    for cell in groups:
        at = _places(columns, cell, width)
        x = _broadcasts(numbers, cell - base)
        for lane in range(0, width, SINGLE_LANES):
            own = load(vectors, row * width + lane)
            for member in range(GROUP):
                store(out, at[member] + lane, load(out, at[member] + lane) + x[member] * own)
