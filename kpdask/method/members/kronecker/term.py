"""One fitted configuration, and its estimate at any cells."""

from dataclasses import dataclass
from math import prod

import numpy as np

from kpdask.basics import Shape, box_shape, cached
from kpdask.engine.cells import VALUES, Cells
from kpdask.engine.surroundings import Surroundings, distinct
from kpdask.errors import InputError
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet, strides_of
from kpdask.geometry.tiling import Tiling, strip_tile
from kpdask.kernels.evaluation import COLUMN_SEEN, ColumnFactors, Totals, accumulate
from kpdask.kernels.records import aligned_copy
from kpdask.kernels.rows import Rows, cut_rows
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.kernels.tiles import outer_sum
from kpdask.method.members.kronecker.factors import Factors
from kpdask.method.model.member import Estimate, Query

CONVERGED, SWEEP_LIMIT = "converged", "sweep limit"
_LEAST_DENSE_RATE, _MOST_DENSE_CELLS = 0.1, 6_000_000
_CELLS_AT_ONCE = 1_500_000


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
        indices, crossed, totals = query.indices, query.crossed, Totals.zeros(query.size, query.with_variance)
        table = None if self.stored else self.factors.table()
        nearby = self._nearby(cells, indices) if query.size else None
        for configuration in self.configuration.shifted(self.shifts) if query.size else ():
            rows, columns = zip(*(configuration.split(*on_axis) for on_axis in enumerate(indices)), strict=True)
            picks, places = zip(*map(distinct, rows), strict=True)
            wanted = RowSet(configuration, picks)
            row_parts = [place * stride for place, stride in zip(places, strides_of(wanted.shape), strict=True)]
            column_parts = [c * s for c, s in zip(columns, strides_of(configuration.column_shape), strict=True)]
            if nearby is None:
                solved = self.solved_rows(cells, wanted, table, None if crossed else row_parts)
            else:
                observed, row_parts = _blocks(*nearby, wanted, row_parts, crossed)
                solved = self.factors.solve(observed, table)
            accumulate(row_parts, column_parts, crossed, solved, self._trust(solved), self._columns, totals)
        if self.shifts > 1:
            np.divide(totals.mean, totals.weight, out=totals.mean)
            np.divide(totals.variance, totals.weight[: len(totals.variance)], out=totals.variance)
        return Estimate(totals.mean, totals.variance, totals.seen)

    def _nearby(self, cells: Cells, indices: Picks) -> tuple[Surroundings, np.ndarray] | None:
        """One reading for all shifts, unless too little of it would be observed."""
        if self.shifts == 1 or cells.staged.rate < _LEAST_DENSE_RATE:
            return None
        sides = list(zip(self.configuration.shape, self.configuration.block, strict=True))
        # A block that spans its axis does not shift along it.
        centres = tuple(np.arange(n) if b >= n else index for index, (n, b) in zip(indices, sides, strict=True))
        around = Surroundings.of(centres, [b - 1 if b < n else b - n for n, b in sides])
        return None if around.size > _MOST_DENSE_CELLS else (around, around.values(cells.using(self.column), self.fold))

    def solved_rows(
        self,
        cells: Cells,
        wanted: RowSet,
        table: np.ndarray | None = None,
        only: list[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Each wanted row's factor and extras. With `only`, whose parts sum to row numbers, others may be skipped."""
        if self.stored:
            assert wanted.picks is not None
            return self.stored_rows(cells, wanted.picks)
        source, solved, first = cells.using(self.column), [], 0
        rows = _CELLS_AT_ONCE / (self.factors.rank + cells.staged.density * wanted.columns)
        # In strips, so that the rows stay in their order.
        strips, asked = Tiling(wanted.shape, strip_tile(wanted.shape, rows)), None if only is None else np.sum(only, 0)
        for number in range(len(strips)):
            observed = source.rows(wanted.panel(strips, number), bool(self.fold)).without(self.fold)
            if asked is not None:
                observed = observed.emptied_but(asked[(asked >= first) & (asked < first + len(observed))] - first)
            solved.append(self.factors.solve(observed, table))
            first += len(observed)
        return np.concatenate(solved)

    def stored_rows(self, cells: Cells, picks: Picks) -> np.ndarray:
        assert self.stored is not None
        width = self.factors.rank + EXTRAS
        solved = np.empty((*map(len, picks), width), np.float32)
        for number in self.pieces.touching(picks):
            box = self.pieces.box(number)
            if (piece := cells.shelf.get(self.stored.name, number)).size != prod(box_shape(box)) * width:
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
        return (extras[:, COUNT] + 0.1) / (extras[:, SPREAD] + extras[:, NOISE] * self._columns.noise.mean())

    @cached
    def _columns(self) -> ColumnFactors:
        factors = self.factors
        energy = factors.squares.sum(axis=1)
        uncertainty = np.maximum(energy - (factors.mean**2).sum(axis=1), 0)
        noise = np.ones(len(energy)) if factors.noise is None else factors.noise + uncertainty
        seen = (factors.seen * COLUMN_SEEN).astype(np.uint8)
        return ColumnFactors(aligned_copy(factors.mean), energy / (energy.mean() or 1), noise, seen, self._taper())

    def _taper(self) -> np.ndarray:
        """Cells near a block's edge have neighbours on one side only, so other shifts know them better."""
        taper = np.ones(1)
        if self.shifts == 1:
            return np.ones(self.configuration.columns)
        for n, b in zip(self.configuration.shape, self.configuration.block, strict=True):
            window = np.sin(np.pi * (np.arange(b) + 0.5) / b) ** 1.5 if b < n else np.ones(b)
            taper = np.outer(taper, window).ravel()
        return taper


def _blocks(
    around: Surroundings, dense: np.ndarray, wanted: RowSet, row_parts: list[np.ndarray], crossed: bool
) -> tuple[Rows, list[np.ndarray]]:
    """The blocks that hold a wanted cell, and the parts of each cell's row among them."""
    configuration = wanted.configuration
    sides = list(zip(configuration.block, configuration.offset, around.strides, strict=True))
    corners = around.places(tuple(wanted.on_axis(a)[0] * b - offset for a, (b, offset, _) in enumerate(sides)))
    if crossed:
        origins = outer_sum(corners)
    else:
        numbers, rows = distinct(np.sum(row_parts, axis=0))
        origins = np.sum([c[at] for c, at in zip(corners, np.unravel_index(numbers, wanted.shape), strict=True)], 0)
        row_parts = [rows]
    return cut_rows(dense, origins, outer_sum([np.arange(b) * stride for b, _, stride in sides])), row_parts
