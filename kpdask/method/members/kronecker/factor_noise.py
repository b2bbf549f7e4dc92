"""Draws of what a term's factors are off by.

In one cell that is little beside the noise. But all the gaps of a row share it, so it leads in their sum, and the few
cells that a row can spare for a test do not show it.
"""

from dataclasses import dataclass

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.tiling import compact_tile
from kpdask.kernels.evaluation import ColumnFactors, Totals, accumulate
from kpdask.kernels.noise import key_of, white_noise
from kpdask.kernels.records import aligned_copy
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.method.members.kronecker.term import Term, locate
from kpdask.method.model.member import Estimate, Query

# The rows whose mean squares stand for those of all.
_SAMPLED_ROWS = 4096
# A direction in which the factors have less than this share of their largest mean square is not one of theirs.
_NO_DIRECTION = 1e-9
# In variances of the noise. The rest of an all but empty row's error is left to what held-out cells show.
_MOST_DOUBT = 4.0
_ROWS, _COLUMNS, _PROBES = range(3)


@dataclass(frozen=True)
class TermNoise:
    """Each side's doubt is spread evenly over the directions that the other side has."""

    term: Term
    row_basis: np.ndarray
    column_basis: np.ndarray
    """Each takes its side's factors to independent ones, whose mean squares add up to one."""
    column_doubt: np.ndarray

    @classmethod
    def of(cls, term: Term, cells: Cells) -> "TermNoise":
        factors = term.factors
        shape = term.configuration.row_shape
        sides = compact_tile(shape, _SAMPLED_ROWS)
        picks = tuple(np.arange(side) * length // side for side, length in zip(sides, shape, strict=True))
        rows = term.stored_rows(cells, picks)[:, :-EXTRAS]
        if factors.noise is None:
            doubt = np.full(len(factors.mean), factors.rank * len(factors.mean) / cells.staged.observed)
        else:
            doubt = (factors.squares - factors.mean**2).sum(axis=1) / factors.noise
        return cls(term, _even_basis(rows), _even_basis(factors.mean), doubt.clip(0, _MOST_DOUBT))

    def drawn(self, cells: Cells, query: Query, key: int, origin: Shape) -> Estimate:
        term = self.term
        configuration = term.configuration
        wanted, row_parts, column_parts = locate(configuration, query.indices)
        assert wanted.picks is not None
        solved = term.stored_rows(cells, wanted.picks)
        row_origin, column_origin = zip(
            *(configuration.split(*each) for each in enumerate(np.array(origin))), strict=True
        )
        row_noise = self._noise(list(map(np.add, wanted.picks, row_origin)), key_of(key, _ROWS))
        all_columns = [np.arange(length) for length in configuration.column_shape]
        column_noise = self._noise(list(map(np.add, all_columns, column_origin)), key_of(key, _COLUMNS))

        # As a term of twice the rank: the rows' errors times the columns, and the rows times the columns' errors.
        rows = solved[:, :-EXTRAS] @ self.row_basis
        columns = term.factors.mean @ self.column_basis
        row_doubt = self._row_doubt(solved)
        extras = np.zeros((len(rows), EXTRAS))
        extras[:, SPREAD] = row_doubt
        extras[:, NOISE] = np.square(rows).sum(axis=1)
        both_rows = np.hstack([row_noise * np.sqrt(row_doubt)[:, None], rows, extras], dtype=np.float32)
        both_columns = ColumnFactors(
            mean=aligned_copy(np.hstack([columns, column_noise * np.sqrt(self.column_doubt)[:, None]])),
            energy=np.square(columns).sum(axis=1),
            noise=self.column_doubt.astype(float),
            seen=np.zeros(len(columns), np.uint8),
            taper=np.ones(len(columns)),
        )
        totals = Totals.zeros(query.size, with_variance=True)
        accumulate(row_parts, column_parts, query.crossed, both_rows, np.ones(len(rows)), both_columns, totals)
        return Estimate(totals.mean, totals.variance, totals.seen)

    def _noise(self, picks: list[np.ndarray], key: int) -> np.ndarray:
        rank = self.term.factors.rank
        return white_noise([*picks, np.arange(rank)], key).reshape(-1, rank)

    def _row_doubt(self, solved: np.ndarray) -> np.ndarray:
        factors = self.term.factors
        if factors.noise is None:
            doubt = factors.rank / np.maximum(solved[:, COUNT], 1)
        else:
            doubt = solved[:, SPREAD] / (solved[:, NOISE] * factors.noise.mean())
        return doubt.clip(0, _MOST_DOUBT)


def _even_basis(factors: np.ndarray) -> np.ndarray:
    """It is turned towards fixed probes, so that the draws do not depend on the signs that rounding gave a fit."""
    factors = factors.astype(float)
    count, rank = factors.shape
    squares, directions = np.linalg.eigh(factors.T @ factors / count)
    is_direction = squares > _NO_DIRECTION * squares.max()
    even = directions[:, is_direction] / np.sqrt(squares[is_direction] * np.count_nonzero(is_direction))
    probes = white_noise([np.arange(count), np.arange(rank)], _PROBES)
    left, _, right = np.linalg.svd((factors @ even).T @ probes, full_matrices=False)
    return even @ left @ right
