"""Products of row and column factors at the cells of a box, or at listed cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import kernel
from kpdask.kernels.records import aligned_copy
from kpdask.kernels.simd import LANES, load, splat, total
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.kernels.tiles import outer_sum

ROW_SEEN = 1
COLUMN_SEEN = 2


class ColumnFactors(NamedTuple):
    mean: np.ndarray
    """Padded to whole vectors."""
    energy: np.ndarray
    """The column's mean square, relative to the average column's."""
    noise: np.ndarray
    seen: np.ndarray
    """uint8: COLUMN_SEEN or 0"""
    taper: np.ndarray
    """The column's weight in an average over shifts."""


class Totals(NamedTuple):
    """Weighted sums over shifts, one for each cell. `variance` is empty where it is not wanted."""

    mean: np.ndarray
    variance: np.ndarray
    weight: np.ndarray
    seen: np.ndarray

    @classmethod
    def zeros(cls, cells: int, with_variance: bool) -> "Totals":
        return cls(
            mean=np.zeros(cells, np.float32),
            variance=np.zeros(cells if with_variance else 0, np.float32),
            weight=np.zeros(cells, np.float32),
            seen=np.zeros(cells, np.uint8),
        )


@kernel
def _accumulate(
    line_row: np.ndarray,
    line_column: np.ndarray,
    place_row: np.ndarray,
    place_column: np.ndarray,
    factors: np.ndarray,
    extras: np.ndarray,
    trust: np.ndarray,
    columns: ColumnFactors,
    totals: Totals,
) -> None:
    column_mean, energy, noise, column_seen, taper = columns
    mean, variance, weight, seen = totals
    width = np.uint64(factors.shape[1])
    cell = np.uint64(0)
    for line in range(len(line_row)):
        for place in range(len(place_row)):
            row = np.uint64(line_row[line] + place_row[place])
            column = np.uint64(line_column[line] + place_column[place])
            product = splat(0.0)
            for at in range(np.uint64(0), width, np.uint64(LANES)):
                product = product + load(factors, row * width + at) * load(column_mean, column * width + at)
            share = taper[column] * trust[row]
            mean[cell] += share * total(product)
            weight[cell] += share
            seen[cell] |= column_seen[column] | (ROW_SEEN if extras[row, EXTRAS + COUNT] > 0 else 0)
            if len(variance):
                spread = extras[row, EXTRAS + SPREAD] * energy[column]
                variance[cell] += share * (spread + extras[row, EXTRAS + NOISE] * noise[column])
            cell += np.uint64(1)


def accumulate(
    row_parts: Sequence[np.ndarray],
    column_parts: Sequence[np.ndarray],
    crossed: bool,
    solved: np.ndarray,
    trust: np.ndarray,
    columns: ColumnFactors,
    totals: Totals,
) -> None:
    """Add one shift's estimate. Each axis adds its part to a cell's row in `solved` and to its column.

    With `crossed` the cells are the Cartesian product of the axes' entries; otherwise they are listed.
    """
    if crossed:
        parts = (outer_sum(row_parts[:-1]), outer_sum(column_parts[:-1]), row_parts[-1], column_parts[-1])
    else:
        origin = np.zeros(1, np.int64)
        parts = (origin, origin, sum(row_parts, origin), sum(column_parts, origin))
    factors = aligned_copy(solved[:, :-EXTRAS])
    extras = solved[:, -EXTRAS:].copy()
    _accumulate(*parts, factors, extras, trust, columns, totals)
