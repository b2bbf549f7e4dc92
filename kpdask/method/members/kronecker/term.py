"""One fitted configuration, and its estimate at any cells."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from kpdask.basics import Box, Shape, box_shape, cached
from kpdask.engine.cells import VALUES, Cells
from kpdask.engine.surroundings import Surroundings, distinct
from kpdask.errors import InputError
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet, strides_of
from kpdask.geometry.tiling import Tiling, box_indices, strip_tile
from kpdask.kernels.evaluation import COLUMN_SEEN, ColumnFactors, Totals, accumulate, subtract_from_tile
from kpdask.kernels.records import aligned_copy
from kpdask.kernels.rows import Rows, cut_rows
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.kernels.tiles import Tile, outer_sum
from kpdask.method.members.kronecker.factors import Factors
from kpdask.method.model.member import Estimate, Query

CONVERGED = "converged"
SWEEP_LIMIT = "sweep limit"
# The cells around a query are read as one dense box only if this share is observed, and the box is no larger.
_LEAST_DENSE_RATE = 0.1
_MOST_DENSE_CELLS = 6_000_000
# Bounds the memory of the rows that are solved together.
_CELLS_AT_ONCE = 1_500_000
# An empty block keeps a little weight, so that a cell whose blocks are all empty still has an average.
_EMPTY_BLOCK_CELLS = 0.1
# The power of the sine by which a cell's weight falls towards the edge of its block.
_TAPER_POWER = 1.5


@dataclass(frozen=True)
class Stored:
    """Where the solved rows are kept: the name on the shelf, and the shape of a piece."""

    name: str
    piece: Shape


@dataclass(frozen=True)
class Term:
    """A sum of Kronecker products of one block shape, averaged over `shifts` offsets.

    With one shift its rows are solved once and stored. With more they would outweigh the data, so they are
    solved again from the nearby cells whenever they are needed.
    """

    configuration: Configuration
    factors: Factors
    shifts: int = 1
    column: str = VALUES
    """The values that it was fitted to."""
    fold: int = 0
    stored: Stored | None = None
    changes: tuple[float, ...] = ()
    stopped: str = ""

    @property
    def pieces(self) -> Tiling:
        assert self.stored is not None
        return Tiling(self.configuration.row_shape, self.stored.piece)

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        totals = Totals.zeros(query.size, query.with_variance)
        if not query.size:
            return Estimate(totals.mean, totals.variance, totals.seen)
        table = None if self.stored else self.factors.table()
        nearby = self._nearby(cells, query.indices)
        for configuration in self.configuration.shifted(self.shifts):
            wanted, row_parts, column_parts = locate(configuration, query.indices)
            if nearby is None:
                only = None if query.crossed else row_parts
                solved = self.solved_rows(cells, wanted, table, only)
            else:
                observed, row_parts = _blocks(*nearby, wanted, row_parts, query.crossed)
                solved = self.factors.solve(observed, table)
            accumulate(row_parts, column_parts, query.crossed, solved, self._trust(solved), self._columns, totals)
        if self.shifts > 1:
            np.divide(totals.mean, totals.weight, out=totals.mean)
            if query.with_variance:
                np.divide(totals.variance, totals.weight, out=totals.variance)
        return Estimate(totals.mean, totals.variance, totals.seen)

    def subtract_from(self, cells: Cells, tile: Tile, box: Box) -> None:
        """Take the estimate off the values of the tile that lies at `box`, in place. The rows must be stored."""
        wanted, row_parts, column_parts = locate(self.configuration, box_indices(box))
        subtract_from_tile(tile, row_parts, column_parts, self.solved_rows(cells, wanted), self.factors.singles)

    def _nearby(self, cells: Cells, indices: Picks) -> tuple[Surroundings, np.ndarray] | None:
        """One reading for all shifts, unless too little of it would be observed."""
        if self.shifts == 1 or cells.staged.rate < _LEAST_DENSE_RATE:
            return None
        centres = []
        reaches = []
        for index, length, side in zip(indices, self.configuration.shape, self.configuration.block, strict=True):
            if side < length:
                centres.append(index)
                reaches.append(side - 1)
            else:
                # A block that spans its axis does not shift along it.
                centres.append(np.arange(length))
                reaches.append(side - length)
        around = Surroundings.of(tuple(centres), reaches)
        if around.size > _MOST_DENSE_CELLS:
            return None
        return around, around.values(cells.using(self.column), self.fold)

    def solved_rows(
        self,
        cells: Cells,
        wanted: RowSet,
        table: Any = None,
        only: list[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Each wanted row's factor and extras. With `only`, whose parts sum to row numbers, others may be skipped."""
        if self.stored:
            assert wanted.picks is not None
            return self.stored_rows(cells, wanted.picks)
        source = cells.using(self.column)
        rows_at_once = _CELLS_AT_ONCE / (self.factors.rank + cells.staged.density * wanted.columns)
        # In strips, so that the rows stay in their order.
        strips = Tiling(wanted.shape, strip_tile(wanted.shape, rows_at_once))
        asked = None if only is None else np.sum(only, axis=0)
        solved = []
        first = 0
        for number in range(len(strips)):
            observed = source.rows(wanted.panel(strips, number), bool(self.fold)).without(self.fold)
            if asked is not None:
                in_strip = (asked >= first) & (asked < first + len(observed))
                observed = observed.emptied_but(asked[in_strip] - first)
            solved.append(self.factors.solve(observed, table))
            first += len(observed)
        return np.concatenate(solved)

    def stored_rows(self, cells: Cells, picks: Picks) -> np.ndarray:
        assert self.stored is not None
        width = self.factors.rank + EXTRAS
        solved = np.empty((*map(len, picks), width), np.float32)
        for number in self.pieces.touching(picks):
            box = self.pieces.box(number)
            piece = cells.shelf.get(self.stored.name, number)
            if piece.size != prod(box_shape(box)) * width:
                raise InputError(f"The model is damaged: piece {number} of {self.stored.name!r}. Fit it again.")
            piece = piece.reshape(*box_shape(box), width)
            spans = [slice(*np.searchsorted(pick, (s.start, s.stop))) for pick, s in zip(picks, box, strict=True)]
            local = [pick[span] - s.start for pick, span, s in zip(picks, spans, box, strict=True)]
            solved[tuple(spans)] = piece[np.ix_(*local)]
        return solved.reshape(-1, width)

    def _trust(self, solved: np.ndarray) -> np.ndarray:
        """Each row's weight in the average over shifts: well-determined blocks count for more."""
        if self.shifts == 1:
            return np.ones(len(solved))
        extras = solved[:, -EXTRAS:].astype(np.float64)
        variance = extras[:, SPREAD] + extras[:, NOISE] * self._columns.noise.mean()
        return (extras[:, COUNT] + _EMPTY_BLOCK_CELLS) / variance

    @cached
    def _columns(self) -> ColumnFactors:
        factors = self.factors
        energy = factors.squares.sum(axis=1)
        uncertainty = np.maximum(energy - (factors.mean**2).sum(axis=1), 0)
        noise = np.ones(len(energy)) if factors.noise is None else factors.noise + uncertainty
        seen = np.where(factors.seen, COLUMN_SEEN, 0).astype(np.uint8)
        return ColumnFactors(aligned_copy(factors.mean), energy / (energy.mean() or 1), noise, seen, self._taper())

    def _taper(self) -> np.ndarray:
        """Cells near a block's edge have neighbours on one side only, so other shifts know them better."""
        if self.shifts == 1:
            return np.ones(self.configuration.columns)
        taper = np.ones(1)
        for length, side in zip(self.configuration.shape, self.configuration.block, strict=True):
            window = np.ones(side)
            if side < length:
                window = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** _TAPER_POWER
            taper = np.outer(taper, window).ravel()
        return taper


def locate(configuration: Configuration, indices: Picks) -> tuple[RowSet, list[np.ndarray], list[np.ndarray]]:
    """The rows that hold the cells, and what each axis adds to a cell's number among those rows and to its column."""
    rows, columns = zip(*(configuration.split(axis, index) for axis, index in enumerate(indices)), strict=True)
    picks, places = zip(*map(distinct, rows), strict=True)
    wanted = RowSet(configuration, picks)
    row_parts = [place * stride for place, stride in zip(places, strides_of(wanted.shape), strict=True)]
    column_strides = strides_of(configuration.column_shape)
    column_parts = [column * stride for column, stride in zip(columns, column_strides, strict=True)]
    return wanted, row_parts, column_parts


def _blocks(
    around: Surroundings, dense: np.ndarray, wanted: RowSet, row_parts: list[np.ndarray], crossed: bool
) -> tuple[Rows, list[np.ndarray]]:
    """The blocks that hold a wanted cell, and the parts of each cell's row among them."""
    configuration = wanted.configuration
    first_cells = []
    for axis, (side, offset) in enumerate(zip(configuration.block, configuration.offset, strict=True)):
        blocks, _ = wanted.on_axis(axis)
        first_cells.append(blocks * side - offset)
    corners = around.places(tuple(first_cells))
    if crossed:
        origins = outer_sum(corners)
    else:
        numbers, rows = distinct(np.sum(row_parts, axis=0))
        coordinates = np.unravel_index(numbers, wanted.shape)
        origins = np.sum([corner[at] for corner, at in zip(corners, coordinates, strict=True)], axis=0)
        row_parts = [rows]
    steps = [np.arange(side) * stride for side, stride in zip(configuration.block, around.strides, strict=True)]
    return cut_rows(dense, origins, outer_sum(steps)), row_parts
