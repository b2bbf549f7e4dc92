"""Products of row and column factors at the cells of a box, or at listed cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import kernel
from kpdask.kernels.records import aligned_copy
from kpdask.kernels.simd import LANES, SINGLE_LANES, load, splat, splat_single, total
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.kernels.tiles import Tile, outer_sum

ROW_SEEN = 1
COLUMN_SEEN = 2
# From this rank a dense product of all rows and columns is quicker, unless it has this many entries for each cell.
_LEAST_DENSE_RANK = 24
_MOST_ENTRIES_PER_CELL = 2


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


class _Products(NamedTuple):
    """Each row's products with the columns in use, or nothing. A line and a place add up to the column's number."""

    table: np.ndarray
    by_line: np.ndarray
    by_place: np.ndarray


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
    products: _Products,
    totals: Totals,
) -> None:
    table, by_line, by_place = products
    column_mean, energy, noise, column_seen, taper = columns
    mean, variance, weight, seen = totals
    width = np.uint64(factors.shape[1])
    cell = np.uint64(0)
    for line in range(len(line_row)):
        for place in range(len(place_row)):
            row = np.uint64(line_row[line] + place_row[place])
            column = np.uint64(line_column[line] + place_column[place])
            if len(table):
                product = table[row, np.uint64(by_line[line] + by_place[place])]
            else:
                lanes = splat(0.0)
                for at in range(np.uint64(0), width, np.uint64(LANES)):
                    lanes = lanes + load(factors, row * width + at) * load(column_mean, column * width + at)
                product = total(lanes)
            share = taper[column] * trust[row]
            mean[cell] += share * product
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
    products = _Products(np.empty((0, 0)), np.empty(0, np.int64), np.empty(0, np.int64))
    if crossed and solved.shape[1] - EXTRAS >= _LEAST_DENSE_RANK:
        products = _dense_products(factors, columns.mean, parts[1], parts[3]) or products
    _accumulate(*parts, factors, extras, trust, columns, products, totals)


def _dense_products(
    factors: np.ndarray, column_mean: np.ndarray, line_column: np.ndarray, place_column: np.ndarray
) -> _Products | None:
    lines, by_line = np.unique(line_column, return_inverse=True)
    places, by_place = np.unique(place_column, return_inverse=True)
    if len(factors) * len(lines) * len(places) > _MOST_ENTRIES_PER_CELL * len(line_column) * len(place_column):
        return None
    return _Products(factors @ column_mean[outer_sum([lines, places])].T, by_line * len(places), by_place)


def subtract_from_tile(
    tile: Tile,
    row_parts: Sequence[np.ndarray],
    column_parts: Sequence[np.ndarray],
    solved: np.ndarray,
    table: np.ndarray,
) -> None:
    """Take a term's estimate off the tile's values, in place. `table` holds the columns in float32 vectors."""
    # A row's last vector runs on into what follows it, where the table has zeros.
    flat = np.append(solved, np.zeros(SINGLE_LANES, np.float32))
    starts_of_rows = [part * solved.shape[1] for part in row_parts]
    starts_of_columns = [part * table.shape[1] for part in column_parts]
    by_line = (outer_sum(starts_of_rows[:-1]), outer_sum(starts_of_columns[:-1]))
    _subtract(tile, by_line, (starts_of_rows[-1], starts_of_columns[-1]), flat, table)


@kernel
def _subtract(
    tile: Tile,
    by_line: tuple[np.ndarray, np.ndarray],
    by_place: tuple[np.ndarray, np.ndarray],
    rows: np.ndarray,
    table: np.ndarray,
) -> None:
    for line in range(len(tile.starts) - 1):
        for cell in range(np.uint64(tile.starts[line]), np.uint64(tile.starts[line + 1])):
            row = by_line[0][line] + by_place[0][tile.places[cell]]
            column = by_line[1][line] + by_place[1][tile.places[cell]]
            product = splat_single(0)
            for lane in range(0, table.shape[1], SINGLE_LANES):
                product = product + load(rows, row + lane) * load(table, column + lane)
            tile.values[cell] -= total(product)


@kernel
def scaled(values: np.ndarray, centre: float, scale: float) -> np.ndarray:
    """In float32, with no float64 copy on the way."""
    out = np.empty(len(values), np.float32)
    for cell in range(len(values)):
        out[cell] = (values[cell] - centre) * (1 / scale)
    return out
