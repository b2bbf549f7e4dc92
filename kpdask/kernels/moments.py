"""Sums of records over observed cells: of the columns' for each row, and of the rows' for each column.

Heads depend on the values, and follow the lists of cells. Tails do not. Where enough cells are observed, they follow
squares of 64 x 64 bits, each of which needs so few records that these stay in the first-level cache.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.records import Layout, aligned_zeros
from kpdask.kernels.rows import Rows
from kpdask.kernels.simd import LANES, count_bits, load, lowest_bit, splat, store

SIDE = 64
CACHE_BYTES = 384 * 1024
"""What a batch of records, or a slice of the other side's, may take of the second-level cache."""
# With fewer cells, marking a square costs more than it saves.
_FEWEST_CELLS_PER_SQUARE = 200
# And a shorter slice of a row's list is mostly overhead.
_FEWEST_CELLS_PER_SLICE = 32


class Pattern(NamedTuple):
    """A panel's cells, and room for the squares of one batch of its rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    squared: np.ndarray
    """One at the place in a head that sums the squares of the values."""
    slices: int
    """Rows list their columns in like order, so equal slices of their lists need the same part of the table."""
    by_column: np.ndarray
    by_row: np.ndarray
    """For each group of rows and each of columns, a word for each column or row. Empty if the cells are too few."""

    @classmethod
    def of(cls, rows: Rows, layout: Layout, columns: int, batch: int) -> Self:
        squared = aligned_zeros(1, layout.head)
        groups = -(-columns // SIDE)
        squared[0, layout.rank] = 1
        is_dense = SIDE * len(rows.values) >= _FEWEST_CELLS_PER_SQUARE * groups * len(rows) > 0
        listed_bytes = 8 * columns * (layout.head if is_dense else layout.width)
        slices = max(
            1, min(2 * listed_bytes // CACHE_BYTES, len(rows.values) // (_FEWEST_CELLS_PER_SLICE * len(rows) + 1))
        )
        bands = -(-batch // SIDE) if is_dense else 0
        squares = np.empty((2, bands, groups, SIDE), np.uint64)
        return cls(rows.starts, rows.columns, rows.values, squared, slices, squares[0], squares[1])


@inner_kernel
def _slice(pattern: Pattern, row: int, part: int) -> range:
    start = pattern.starts[row]
    size = pattern.starts[row + 1] - pattern.starts[row]
    if pattern.slices == 1:
        return range(np.uint64(start), np.uint64(start + size))
    return range(
        np.uint64(start + size * part // pattern.slices), np.uint64(start + size * (part + 1) // pattern.slices)
    )


@inner_kernel
def _mark(pattern: Pattern, first: int, size: int) -> None:
    groups = pattern.by_row.shape[1]
    for band in range(-(-size // SIDE)):
        words = pattern.by_column[band]
        for group in range(groups):
            for at in range(SIDE):
                words[group, at] = 0
        for row in range(band * SIDE, min(size, (band + 1) * SIDE)):
            bit = np.uint64(1) << np.uint64(row % SIDE)
            for cell in range(np.uint64(pattern.starts[first + row]), np.uint64(pattern.starts[first + row + 1])):
                words[0, pattern.columns[cell]] |= bit
        for group in range(groups):
            _transpose_bits(words[group], pattern.by_row[band, group])


@inner_kernel
def _transpose_bits(words: np.ndarray, out: np.ndarray) -> None:
    """By swapping the off-diagonal quarters of ever smaller squares."""
    for at in range(SIDE):
        out[at] = words[at]
    mask = np.uint64(0xFFFFFFFF)
    for level in range(6):
        half = np.uint64(32 >> level)
        for pair in range(np.uint64(SIDE // 2)):
            low = pair + (pair & ~(half - np.uint64(1)))
            swapped = ((out[low] >> half) ^ out[low + half]) & mask
            out[low] ^= swapped << half
            out[low + half] ^= swapped
        mask ^= mask << (half >> np.uint64(1))


@inner_kernel
def _selected(word: np.uint64, source: np.ndarray, first: int, second: int, third: int, fourth: int) -> tuple:
    a = b = c = d = splat(0.0)
    while word and second == fourth:
        at = lowest_bit(word) * source.shape[1]
        word = word & (word - np.uint64(1))
        a = a + load(source, at + first)
        b = b + load(source, at + second)
        c = d = b
    while word:
        at = lowest_bit(word) * source.shape[1]
        word = word & (word - np.uint64(1))
        a = a + load(source, at + first)
        b = b + load(source, at + second)
        c = c + load(source, at + third)
        d = d + load(source, at + fourth)
    return a, b, c, d


@inner_kernel
def _add_square(words: np.ndarray, source: np.ndarray, head: int, out: np.ndarray) -> None:
    """To the tail of each record in `out`, add those of the records in `source` that its word selects."""
    width = source.shape[1]
    half = len(source) // 2 + 2
    everything = ~np.uint64(0) >> np.uint64(SIDE - len(source))
    fullest = 0
    for at in range(len(out)):
        fullest = max(fullest, count_bits(words[at]))
    for i in range(head, width, 4 * LANES):
        # Past the end, the last vector is simply done again.
        j = min(i + LANES, width - LANES)
        k = min(i + 2 * LANES, width - LANES)
        m = min(i + 3 * LANES, width - LANES)
        # A word that selects most records is served by taking the rest off the sum of all.
        whole = _selected(everything if fullest > half else np.uint64(0), source, i, j, k, m)
        for at in range(len(out)):
            to = at * width
            is_mostly = count_bits(words[at]) > half
            before = load(out, to + i), load(out, to + j), load(out, to + k), load(out, to + m)
            a, b, c, d = _selected(words[at] ^ everything if is_mostly else words[at], source, i, j, k, m)
            if is_mostly:
                a = whole[0] - a
                b = whole[1] - b
                c = whole[2] - c
                d = whole[3] - d
            store(out, to + i, before[0] + a)
            store(out, to + j, before[1] + b)
            store(out, to + k, before[2] + c)
            store(out, to + m, before[3] + d)


@kernel
def sum_for_rows(pattern: Pattern, first: int, heads: np.ndarray, table: np.ndarray, records: np.ndarray) -> None:
    """The normal equations of as many rows from `first` on as there are records. `heads` are the table's, packed."""
    size, width = records.shape
    head = heads.shape[1]
    columns = pattern.columns
    values = pattern.values
    for position in range(0, size * width, LANES):
        store(records, position, splat(0.0))
    for part in range(pattern.slices):
        for row in range(size):
            cells = _slice(pattern, first + row, part)
            out = row * width
            for at in range(0, head, LANES):
                square = load(pattern.squared, at)
                a = splat(0.0)
                b = splat(0.0)
                plain = splat(1.0) - square
                for cell in cells:
                    y = splat(values[cell])
                    # Two sums in turn, so that neither waits for the other.
                    a, b = b, a + load(heads, columns[cell] * head + at) * (y * (plain + square * y))
                store(records, out + at, load(records, out + at) + a + b)
            for at in range(width if len(pattern.by_row) else head, width, LANES):
                a = load(records, out + at)
                for cell in cells:
                    a = a + load(table, columns[cell] * width + at)
                store(records, out + at, a)
    if len(pattern.by_row):
        _mark(pattern, first, size)
        _add_squares(pattern.by_row, table, head, records, False)


@kernel
def sum_for_columns(pattern: Pattern, first: int, records: np.ndarray, heads: np.ndarray, sums: np.ndarray) -> None:
    """Add the rows' moments to the normal equations of their columns, whose heads are summed apart.

    The squares must be those that `sum_for_rows` left.
    """
    size, width = records.shape
    head = heads.shape[1]
    columns = pattern.columns
    values = pattern.values
    for part in range(pattern.slices):
        for row in range(size):
            cells = _slice(pattern, first + row, part)
            for at in range(0, head, LANES):
                own = load(records, row * width + at)
                square = own * load(pattern.squared, at)
                plain = own - square
                for cell in cells:
                    y = splat(values[cell])
                    out = columns[cell] * head + at
                    store(heads, out, load(heads, out) + y * (plain + square * y))
            for at in range(width if len(pattern.by_row) else head, width, LANES):
                own = load(records, row * width + at)
                for cell in cells:
                    store(sums, columns[cell] * width + at, load(sums, columns[cell] * width + at) + own)
    if len(pattern.by_row):
        _add_squares(pattern.by_column, sums, head, records, True)


@partial(kernel, _nrt=False)
def _add_squares(words: np.ndarray, table: np.ndarray, head: int, records: np.ndarray, to_table: bool) -> None:
    for group in range(words.shape[1]):
        columns = table[group * SIDE : (group + 1) * SIDE]
        for band in range(-(-len(records) // SIDE)):
            rows = records[band * SIDE : (band + 1) * SIDE]
            source, out = (rows, columns) if to_table else (columns, rows)
            _add_square(words[band, group], source, head, out)
