"""The paper's Algorithm 1: alternating least squares from an SVD start, with minimum-norm solves."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.engine.iteration import Sums
from kpdask.kernels.records import Layout, aligned_copy, unpack
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import solve_columns, sweep
from kpdask.method.factors import Factors
from kpdask.method.spectrum import Eigensolver

CONVERGED, SWEEP_LIMIT = "converged", "sweep limit"

# Values are held as float32, so a smaller squared change means nothing.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class LeastSquares:
    start: Eigensolver | None
    """Finds the SVD start. None once `factors` is set."""
    fold: int
    tolerance: float
    """It has converged when a sweep changes the fitted matrix by less than this share of the residual."""
    most_sweeps: int
    factors: Factors | None = None
    changes: tuple[float, ...] = ()
    stopped: str = ""
    thin_rows: int = 0
    """Rows and columns whose cells are too few to pin their factors down."""

    @classmethod
    def from_svd(cls, columns: int, rank: int, fold: int, seed: int, tolerance: float, most_sweeps: int) -> Self:
        start = Eigensolver(columns, 1.0, seed, rank, tolerance**0.5, most_steps=20, fold=fold)
        return cls(start, fold, tolerance, most_sweeps)

    @property
    def done(self) -> bool:
        return bool(self.stopped)

    @property
    def footprint(self) -> int:
        if self.factors is not None:
            return 8 * len(self.factors.mean) * Layout(self.factors.rank).width
        assert self.start is not None
        return max(self.start.footprint, 8 * self.start.columns * Layout(self.start.wanted).width)

    def visit(self, rows: Rows) -> Sums:
        if self.start is not None:
            return self.start.visit(rows)
        assert self.factors is not None
        rows = rows.without(self.fold)
        sums, tallies, _ = sweep(rows, self.factors.table(), self.factors.prior, False)
        return sums, tallies, np.array([_thin(np.diff(rows.starts), self.factors.rank)])

    def advance(self, sums: Sums) -> Self:
        if self.start is not None:
            start = self.start.advance(sums)
            if start.vectors is None or start.squares is None or not start.done:
                return replace(self, start=start)
            return replace(self, start=None, factors=Factors(start.vectors, start.squares > 0))
        assert self.factors is not None
        equations, tallies, thin_rows = sums
        layout = Layout(self.factors.rank)
        counts = equations[:, layout.count]
        mean, _ = solve_columns(aligned_copy(equations), self.factors.prior, False)
        gram, step = unpack(tallies[0, layout.triangle], layout.rank), mean - self.factors.mean
        change = float(np.sum(step @ gram * step) / max(np.sum(mean @ gram * mean), 1e-300))
        changes = (*self.changes, change)
        squares = max(equations[:, layout.rank].sum(), 1e-300)
        unexplained = 1 - np.sum(equations[:, : layout.rank] * mean) / squares
        converged = change <= max(self.tolerance * unexplained, _ROUNDING)
        stopped = CONVERGED if converged else SWEEP_LIMIT * (len(changes) >= self.most_sweeps)
        # An orthonormal short side is what gives the next sweep's minimum-norm solves their meaning.
        factors = Factors(np.linalg.qr(mean)[0], counts > 0)
        thin = int(thin_rows[0]) + _thin(counts, layout.rank)
        return replace(self, factors=factors, changes=changes, stopped=stopped, thin_rows=thin)


def _thin(counts: np.ndarray, rank: int) -> int:
    """With n cells and rank r, least squares has no finite variance unless n > r + 1."""
    return int(np.count_nonzero((counts > 0) & (counts <= rank + 1)))
