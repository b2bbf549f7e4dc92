"""One fitted configuration, and its estimate at any cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpdask.basics import Shape, box_shape
from kpdask.engine.cells import VALUES, Cells
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet, strides_of
from kpdask.geometry.tiling import Tiling
from kpdask.kernels.evaluation import COLUMN_SEEN, ColumnFactors, Totals, accumulate
from kpdask.kernels.records import aligned_copy
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.method.model.kronecker.factors import Factors
from kpdask.method.model.member import Estimate, Query

CONVERGED, SWEEP_LIMIT = "converged", "sweep limit"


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
        for configuration in self.configuration.shifted(self.shifts) if len(totals.mean) else ():
            rows, columns = zip(*(configuration.split(*on_axis) for on_axis in enumerate(indices)), strict=True)
            picks, places = zip(*map(_distinct, rows), strict=True)
            wanted = RowSet(configuration, picks)
            row_parts = [place * stride for place, stride in zip(places, strides_of(wanted.shape), strict=True)]
            column_parts = [c * s for c, s in zip(columns, strides_of(configuration.column_shape), strict=True)]
            solved = self.solved_rows(cells, wanted, table, None if crossed else row_parts)
            accumulate(row_parts, column_parts, crossed, solved, self._trust(solved), self._columns, totals)
        if self.shifts > 1:
            np.divide(totals.mean, totals.weight, out=totals.mean)
            np.divide(totals.variance, totals.weight[: len(totals.variance)], out=totals.variance)
        return Estimate(totals.mean, totals.variance, totals.seen)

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
        observed = cells.using(self.column).rows(wanted, bool(self.fold)).without(self.fold)
        return self.factors.solve(observed if only is None else observed.emptied_but(np.sum(only, axis=0)), table)

    def stored_rows(self, cells: Cells, picks: Picks) -> np.ndarray:
        assert self.stored is not None
        width = self.factors.rank + EXTRAS
        solved = np.empty((*map(len, picks), width), np.float32)
        for number in self.pieces.touching(picks):
            box = self.pieces.box(number)
            piece = cells.shelf.get(self.stored.name, number).reshape(*box_shape(box), width)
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

    @cached_property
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


def _distinct(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates in order, and each entry's place among them. Faster than sorting when dense."""
    low, high = coordinates.min(), coordinates.max()
    if high - low > 8 * len(coordinates):
        return np.unique(coordinates, return_inverse=True)
    present = np.zeros(high - low + 1, bool)
    present[coordinates - low] = True
    return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[coordinates - low]
