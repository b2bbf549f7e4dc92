"""Improve each row's factor by conjugate gradients, in time and memory that are linear in the rank.

Cells are weighted so that the noise has variance one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.padded import Blocking, PaddedRows, blocking_for, dots, gather, scatter, stretch
from kpdask.kernels.records import aligned_zeros
from kpdask.kernels.simd import SINGLE_LANES, load, splat_single, store, total

SQUARES, SIZES = range(2)
"""A column's tallies: of its squared residuals, and of the squared lengths of its rows' factors."""
# A normal deviation over the square of the mean root of its misses: a scale that one huge miss hardly moves.
_DEVIATION_PER_SQUARED_ROOT = 1.48
# With more than this share of its cells beyond the bound, it is the row's fit that is off.
_MOST_SPIKES = 0.25
_TINY = np.float32(1e-30)
# Sums may be taken in any order, which lets the compiler use vectors.
_unordered = partial(kernel, fastmath={"reassoc", "contract"})


class ColumnSide(NamedTuple):
    """What the rows are solved against. The last four have an entry for each component, padded to whole vectors."""

    table: np.ndarray
    """Each column's factor times its weight."""
    weights: np.ndarray
    """One over the deviation of each column's noise."""
    strength: np.ndarray
    """What a usual cell adds to a row's precision."""
    doubt: np.ndarray
    """The part of that which is the columns' uncertainty."""
    prior_precision: np.ndarray
    prior_pull: np.ndarray
    """The prior's mean times its precision."""


class _Work(NamedTuple):
    """For each row of a batch, and then for each of its cells."""

    slope: np.ndarray
    direction: np.ndarray
    bend: np.ndarray
    slope_size: np.ndarray
    residual: np.ndarray
    moves: np.ndarray


class Improved(NamedTuple):
    gradient: np.ndarray
    """For each column, the sum of its cells' residuals times their rows' factors."""
    tallies: np.ndarray
    gain: float
    """What the rows' steps took off the sum of squares."""


def improve_rows(
    rows: PaddedRows, side: ColumnSide, factors: np.ndarray, steps: int, clip: float, for_columns: bool
) -> Improved:
    """Take `steps` from where `factors` stand, in place. Residuals count as no more than `clip` deviations."""
    blocking = blocking_for(rows, side.table)
    width = side.table.shape[1]
    slope, direction, bend = aligned_zeros(3, blocking.batch, width, dtype=np.float32)
    residual, moves = np.empty((2, blocking.most_cells), np.float32)
    work = _Work(slope, direction, bend, np.empty(blocking.batch, np.float32), residual, moves)
    columns = len(side.table) if for_columns else 0
    gradient = aligned_zeros(columns, width, dtype=np.float32)
    tallies = np.zeros((columns, 2))
    gain = _improve(rows, side, factors, steps, np.float32(clip), blocking, work, gradient, tallies)
    return Improved(gradient[:-1], tallies[:-1], gain)


@_unordered
def _improve(
    rows: PaddedRows,
    side: ColumnSide,
    factors: np.ndarray,
    steps: int,
    clip: float,
    blocking: Blocking,
    work: _Work,
    gradient: np.ndarray,
    tallies: np.ndarray,
) -> float:
    gain = 0.0
    for first in range(0, len(factors), blocking.batch):
        batch = range(first, min(first + blocking.batch, len(factors)))
        _find_slopes(rows, side, factors, batch, blocking.slices, work)
        for row in batch:
            _clip_row(rows, side.table, row, first, clip, work)
            _first_direction(side, factors, row, row - first, rows.counts[row], work)
        for steps_left in range(steps - 1, -1, -1):
            _find_moves(rows, side.table, batch, blocking.slices, steps_left > 0, work)
            for row in batch:
                gain += _step(rows, side, factors, row, first, steps_left > 0, work)
        if len(gradient):
            _add_to_columns(rows, factors, batch, blocking.slices, work.residual, gradient, tallies)
    return gain


@inner_kernel
def _cells(rows: PaddedRows, row: int) -> range:
    return range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1]))


@partial(_unordered, _nrt=False)
def _find_slopes(
    rows: PaddedRows, side: ColumnSide, factors: np.ndarray, batch: range, slices: int, work: _Work
) -> None:
    """The residuals, and for each row their sum over the columns' factors."""
    base = np.uint64(rows.starts[batch.start])
    for lane in range(0, work.slope.size, SINGLE_LANES):
        store(work.slope, lane, splat_single(0))
    for part in range(slices):
        for row in batch:
            groups = stretch(rows.starts, row, part, slices)
            dots(rows.columns, groups, side.table, factors, row, work.residual, base)
            for cell in range(groups.start, groups.stop):
                weighted = rows.values[cell] * side.weights[rows.columns[cell]]
                work.residual[cell - base] = weighted - work.residual[cell - base]
            gather(rows.columns, groups, side.table, work.residual, base, work.slope, row - batch.start)


@partial(_unordered, _nrt=False)
def _clip_row(rows: PaddedRows, table: np.ndarray, row: int, first: int, clip: float, work: _Work) -> None:
    """Huber's rule. A row that is still far from its fit has a wider bound, or it would never get there."""
    base = np.uint64(rows.starts[first])
    width = table.shape[1]
    beyond = 0
    for cell in _cells(rows, row):
        beyond += 1 if abs(work.residual[cell - base]) > clip else 0
    if beyond == 0:
        return
    bound = np.float32(clip)
    if beyond > _MOST_SPIKES * rows.counts[row]:
        roots = np.float32(0)
        for cell in _cells(rows, row):
            roots += np.sqrt(abs(work.residual[cell - base]))
        bound = np.float32(clip * max(1.0, _DEVIATION_PER_SQUARED_ROOT * (roots / rows.counts[row]) ** 2))
    for cell in _cells(rows, row):
        miss = work.residual[cell - base]
        if abs(miss) <= bound:
            continue
        work.residual[cell - base] = np.sign(miss) * bound
        excess = splat_single(miss - work.residual[cell - base])
        for lane in range(0, width, SINGLE_LANES):
            own = (row - first) * width + lane
            store(work.slope, own, load(work.slope, own) - excess * load(table, rows.columns[cell] * width + lane))


@inner_kernel
def _first_direction(side: ColumnSide, factors: np.ndarray, row: int, place: int, count: int, work: _Work) -> None:
    """Add the prior to the slope, and scale that by the precision which a row of so many cells usually has."""
    width = factors.shape[1]
    cells = splat_single(count)
    size = splat_single(0)
    for lane in range(0, width, SINGLE_LANES):
        own = place * width + lane
        prior = load(side.prior_precision, lane)
        ridge = prior + cells * load(side.doubt, lane)
        slope = load(work.slope, own) + load(side.prior_pull, lane) - ridge * load(factors, row * width + lane)
        direction = slope / (prior + cells * load(side.strength, lane))
        store(work.slope, own, slope)
        store(work.direction, own, direction)
        size = size + slope * direction
    work.slope_size[place] = total(size)


@partial(kernel, _nrt=False)
def _find_moves(rows: PaddedRows, table: np.ndarray, batch: range, slices: int, with_bend: bool, work: _Work) -> None:
    """How the fit of each cell changes along its row's direction, and with that the row's slope."""
    base = np.uint64(rows.starts[batch.start])
    for lane in range(0, work.bend.size, SINGLE_LANES):
        store(work.bend, lane, splat_single(0))
    for part in range(slices):
        for row in batch:
            groups = stretch(rows.starts, row, part, slices)
            dots(rows.columns, groups, table, work.direction, row - batch.start, work.moves, base)
            if with_bend:
                gather(rows.columns, groups, table, work.moves, base, work.bend, row - batch.start)


@partial(_unordered, _nrt=False)
def _step(
    rows: PaddedRows, side: ColumnSide, factors: np.ndarray, row: int, first: int, goes_on: bool, work: _Work
) -> float:
    """Go to the least along the row's direction, and choose the next. Returns what that gained."""
    base = np.uint64(rows.starts[first])
    width = factors.shape[1]
    place = row - first
    cells = splat_single(rows.counts[row])
    from_ridge = splat_single(0)
    for lane in range(0, width, SINGLE_LANES):
        direction = load(work.direction, place * width + lane)
        ridge = load(side.prior_precision, lane) + cells * load(side.doubt, lane)
        from_ridge = from_ridge + ridge * direction * direction
    curvature = total(from_ridge) + _TINY
    for cell in _cells(rows, row):
        curvature += work.moves[cell - base] * work.moves[cell - base]
    slope_size = work.slope_size[place]
    length = slope_size / curvature
    for cell in _cells(rows, row):
        work.residual[cell - base] -= length * work.moves[cell - base]
    for lane in range(0, width, SINGLE_LANES):
        step = splat_single(length) * load(work.direction, place * width + lane)
        store(factors, row * width + lane, load(factors, row * width + lane) + step)
    if goes_on:
        _next_direction(side, place, rows.counts[row], length, work)
    return length * slope_size


@inner_kernel
def _next_direction(side: ColumnSide, place: int, count: int, length: float, work: _Work) -> None:
    width = work.slope.shape[1]
    cells = splat_single(count)
    size = splat_single(0)
    for lane in range(0, width, SINGLE_LANES):
        own = place * width + lane
        prior = load(side.prior_precision, lane)
        bend = load(work.bend, own) + (prior + cells * load(side.doubt, lane)) * load(work.direction, own)
        slope = load(work.slope, own) - splat_single(length) * bend
        scaled = slope / (prior + cells * load(side.strength, lane))
        store(work.slope, own, slope)
        store(work.bend, own, scaled)
        size = size + slope * scaled
    slope_size = total(size)
    kept = splat_single(slope_size / (work.slope_size[place] + _TINY))
    for own in range(place * width, (place + 1) * width, SINGLE_LANES):
        store(work.direction, own, load(work.bend, own) + kept * load(work.direction, own))
    work.slope_size[place] = slope_size


@partial(kernel, _nrt=False)
def _add_to_columns(
    rows: PaddedRows,
    factors: np.ndarray,
    batch: range,
    slices: int,
    residual: np.ndarray,
    gradient: np.ndarray,
    tallies: np.ndarray,
) -> None:
    base = np.uint64(rows.starts[batch.start])
    width = factors.shape[1]
    for part in range(slices):
        for row in batch:
            scatter(rows.columns, stretch(rows.starts, row, part, slices), factors, row, residual, base, gradient)
    for row in batch:
        squares = splat_single(0)
        for own in range(row * width, (row + 1) * width, SINGLE_LANES):
            squares = squares + load(factors, own) * load(factors, own)
        size = np.float64(total(squares))
        start = np.uint64(rows.starts[row])
        for cell in range(start, start + rows.counts[row]):
            column = rows.columns[cell]
            miss = np.float64(residual[cell - base])
            tallies[column, SQUARES] += miss * miss
            tallies[column, SIZES] += size
