"""The Gram matrix of a rearranged matrix without its diagonal, which noise and sampling alone would inflate.

Values are clipped, and rows and columns with more cells than usual count for less, so that neither a few wild cells
nor a few busy rows pass for structure. Flipping the values' signs at random leaves noise with the very same pattern.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kpdask.kernels.folds import mix_one
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.padded import Blocking, PaddedRows, blocking_for, dots, gather, scatter, stretch
from kpdask.kernels.records import aligned_zeros

LANCZOS_STEPS = 8
"""Enough to find an eigenvalue that is 1.3 times those of the noise, from a random start."""
CLIP = 2.5
"""In mean absolute values: two deviations of normal data."""
SQUARES, PAIRS, PAIRED_SQUARES = range(3)
"""Sums over the cells of their squares, and over the pairs in a row of their weight and of their products' squares."""
ABOVE_NOISE = 1.25
"""The best of many blocks beats one flipped draw by a little, even on pure noise."""
# Flipped signs put the noise within this factor of where the pattern of cells foretells it.
_SURELY_ABOVE_NOISE = 4
_TINY = 1e-30


class ListedCells(NamedTuple):
    """Listed cells of a rearranged matrix."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def is_in_doubt(share: float, edge: float) -> bool:
    """Whether it takes flipped signs to tell if a share is above the noise."""
    return ABOVE_NOISE * edge < share < _SURELY_ABOVE_NOISE * edge


@kernel
def noise_edge(paired_squares: float, trace: float, columns: int) -> float:
    """Marchenko and Pastur's edge less the diagonal, from the squares of the products that the matrix sums."""
    return 2 * np.sqrt(paired_squares / columns) + paired_squares / trace


@inner_kernel
def _sign(row: int, column: int, key: np.uint64) -> np.float32:
    """By the cell's position, so that the order of the cells does not matter."""
    bit = mix_one((np.int64(row) << 32) + np.int64(column), key) & np.uint64(2)
    return np.float32(bit) - np.float32(1)


@partial(kernel, fastmath={"reassoc", "contract"})
def score_sample(
    sample: ListedCells, shape: tuple[int, int], key: np.uint64, start: np.ndarray, out: np.ndarray
) -> float:
    """Lanczos's tridiagonal matrix, in shares of the variance. Returns what the edge of the noise should be.

    The values are overwritten, and with a `key` their signs are flipped.
    """
    rows, columns, values = sample
    if len(values) < 2:
        return np.inf
    row_counts = np.zeros(shape[0], np.float32)
    column_counts = np.zeros(shape[1], np.float32)
    size = 0.0
    for cell in range(len(values)):
        row_counts[rows[cell]] += 1
        column_counts[columns[cell]] += 1
        size += abs(values[cell])
    if size == 0:
        return np.inf
    usual_row = np.float32(len(values) / np.count_nonzero(row_counts))
    usual_column = np.float32(len(values) / np.count_nonzero(column_counts))
    row_weights = 1 / np.sqrt(np.maximum(row_counts, usual_row))
    column_weights = 1 / np.sqrt(np.maximum(column_counts, usual_column))
    unit = np.float32(len(values) / size)
    diagonal = np.zeros(shape[1], np.float32)
    by_row = np.zeros(shape[0], np.float32)
    squares = fourths = 0.0
    for cell in range(len(values)):
        value = min(max(values[cell] * unit, np.float32(-CLIP)), np.float32(CLIP))
        if key:
            value *= _sign(rows[cell], columns[cell], key)
        squares += value * value
        value *= row_weights[rows[cell]] * column_weights[columns[cell]]
        values[cell] = value
        diagonal[columns[cell]] += value * value
        by_row[rows[cell]] += value * value
        fourths += np.float64(value * value) ** 2
    pairs = np.sum(row_counts * (row_counts - 1) * row_weights**2) / len(values)
    # The eigenvalue that a matrix of one component, and no noise, would have.
    whole = squares / len(values) * pairs * np.sum((column_counts * column_weights) ** 2) / len(values)
    if whole <= 0:
        return np.inf
    _lanczos(sample, diagonal, start[: shape[1]].copy(), by_row.copy(), out)
    out /= whole
    paired_squares = max(np.sum(by_row.astype(np.float64) ** 2) - fourths, 0.0)
    return noise_edge(paired_squares, np.float64(np.sum(diagonal)), np.count_nonzero(column_counts)) / whole


@partial(kernel, fastmath={"reassoc", "contract"})
def _lanczos(
    sample: ListedCells, diagonal: np.ndarray, vector: np.ndarray, by_row: np.ndarray, out: np.ndarray
) -> None:
    rows, columns, values = sample
    vector /= np.sqrt(np.sum(vector * vector))
    earlier = np.zeros_like(vector)
    beside = np.float32(0)
    for step in range(min(LANCZOS_STEPS, len(vector))):
        by_row[:] = 0
        for cell in range(len(values)):
            by_row[rows[cell]] += values[cell] * vector[columns[cell]]
        image = -beside * earlier - diagonal * vector
        for cell in range(len(values)):
            image[columns[cell]] += values[cell] * by_row[rows[cell]]
        along = np.sum(image * vector)
        image -= along * vector
        out[step, step] = along
        if step:
            out[step, step - 1] = beside
        beside = np.sqrt(np.sum(image * image))
        # What is left is rounding: the vectors so far span all that the matrix can reach.
        if beside <= 1e-4 * abs(along) + _TINY:
            break
        earlier = vector
        vector = image / beside


class Probed(NamedTuple):
    images: np.ndarray
    diagonal: np.ndarray
    tallies: np.ndarray


class Weighing(NamedTuple):
    column_weights: np.ndarray
    """With a zero for the padding."""
    usual_row: float
    """The cells in a row, beyond which it counts for less."""
    bound: float
    key: np.uint64
    """Of the flips, or 0 for none."""


def probe_residual(
    rows: PaddedRows, factors: np.ndarray, table: np.ndarray, probes: np.ndarray, weighing: Weighing
) -> Probed:
    """The Gram matrix of what the rows' `factors` and the columns' `table` leave, times `probes`, and its diagonal."""
    blocking = blocking_for(rows, max(table, probes, key=lambda each: each.nbytes))
    images = aligned_zeros(*probes.shape, dtype=np.float32)
    probed = Probed(images, np.zeros(len(probes)), np.zeros(3))
    by_row = aligned_zeros(blocking.batch, probes.shape[1], dtype=np.float32)
    residual = np.empty(blocking.most_cells, np.float32)
    _probe(rows, factors, table, probes, weighing, blocking, by_row, residual, probed)
    return Probed(images[:-1], probed.diagonal[:-1], probed.tallies)


@kernel
def _probe(
    rows: PaddedRows,
    factors: np.ndarray,
    table: np.ndarray,
    probes: np.ndarray,
    weighing: Weighing,
    blocking: Blocking,
    by_row: np.ndarray,
    residual: np.ndarray,
    probed: Probed,
) -> None:
    for first in range(0, len(factors), blocking.batch):
        batch = range(first, min(first + blocking.batch, len(factors)))
        base = np.uint64(rows.starts[first])
        by_row[:] = 0
        for part in range(blocking.slices):
            for row in batch:
                dots(
                    rows.columns, stretch(rows.starts, row, part, blocking.slices), table, factors, row, residual, base
                )
        for row in batch:
            _weigh_row(rows, row, base, weighing, residual, probed)
        for part in range(blocking.slices):
            for row in batch:
                groups = stretch(rows.starts, row, part, blocking.slices)
                gather(rows.columns, groups, probes, residual, base, by_row, row - first)
        for part in range(blocking.slices):
            for row in batch:
                groups = stretch(rows.starts, row, part, blocking.slices)
                scatter(rows.columns, groups, by_row, row - first, residual, base, probed.images)


@partial(kernel, _nrt=False, fastmath={"reassoc", "contract", "nnan"})
def _weigh_row(rows: PaddedRows, row: int, base: int, weighing: Weighing, residual: np.ndarray, probed: Probed) -> None:
    """Turn one row's fitted values into its clipped and weighted residuals, and tally them."""
    cells = range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1]))
    count = np.float64(rows.counts[row])
    weight = np.float32(max(count, weighing.usual_row) ** -0.5)
    bound = np.float32(weighing.bound)
    squares = weighted_squares = fourths = np.float32(0)
    for cell in cells:
        miss = min(max(rows.values[cell] - residual[cell - base], -bound), bound)
        squares += miss * miss
        residual[cell - base] = miss * weight
    for cell in cells:
        column = rows.columns[cell]
        value = residual[cell - base] * weighing.column_weights[column]
        if weighing.key:
            value *= _sign(row, column, weighing.key)
        residual[cell - base] = value
        probed.diagonal[column] += value * value
        weighted_squares += value * value
        fourths += value * value * value * value
    probed.tallies[SQUARES] += squares
    probed.tallies[PAIRS] += count * (count - 1) * weight * weight
    probed.tallies[PAIRED_SQUARES] += weighted_squares * weighted_squares - fourths
