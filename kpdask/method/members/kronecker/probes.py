"""The leading directions of what a term leaves, on all cells, by subspace iteration on the hollow Gram matrix."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.basics import cached
from kpdask.engine.rearranged import Rearranged
from kpdask.engine.solvers import Sums
from kpdask.kernels.hollow import PAIRED_SQUARES, PAIRS, SQUARES, Weighing, noise_edge, probe_residual
from kpdask.kernels.padded import PaddedRows, single_table
from kpdask.method.members.kronecker.diagonal import DiagonalFactors

# It goes on while its leading value still rises by this factor, as that of a weak component does.
_FEWEST_PASSES = 3
_MOST_PASSES = 8
_STILL_RISING = 1.3
# In deviations of the residual, which keeps a few wild cells from leading.
_BOUND = 3.0
# Directions that are this much shorter than the longest are rounding, in float32.
_ROUNDING = 1e-5
# Keeps a vector of zeros from being divided by its length.
_LEAST_LENGTH = np.float32(1e-30)


@dataclass(frozen=True)
class ResidualProbe:
    """Its results are in shares of the residual's variance."""

    factors: DiagonalFactors
    usual_row: float
    vectors: np.ndarray
    key: int = 0
    """Of the flips, or 0 for none."""
    passes: int = 0
    shares: np.ndarray | None = None
    """Of the component along each vector, the largest first."""
    reach: float = 0.0
    """How far the matrix stretches any vector. On noise this nears the edge sooner than the shares do."""
    edge: float = 0.0
    """Where the eigenvalues of noise should end."""
    variance: float = 0.0
    done: bool = False

    is_last = False

    @classmethod
    def of(cls, matrix: Rearranged, factors: DiagonalFactors, width: int, rng: np.random.Generator) -> Self:
        start = rng.standard_normal((len(matrix.counts), width), np.float32)
        probe = cls(factors, matrix.cells / max(1, matrix.occupied), start)
        return replace(probe, vectors=probe._beside_the_term(start * factors.seen[:, None]))

    @cached
    def _weights(self) -> np.ndarray:
        counts = self.factors.counts
        return (np.maximum(counts, counts.sum() / max(1, np.count_nonzero(counts)) + 1e-9) ** -0.5).astype(np.float32)

    @property
    def directions(self) -> np.ndarray:
        """Columns for each component, with the mean square that its share gives them."""
        assert self.shares is not None
        counts = self.factors.counts
        # A column shows in a vector by its count and its weight. Those with few cells are mostly noise there.
        unweighted = self.vectors * self._weights[:, None]
        mean_squares = counts @ unweighted**2 / counts.sum()
        return unweighted * np.sqrt(np.maximum(self.shares, self.edge / 2) * self.variance / mean_squares).astype(
            np.float32
        )

    @cached
    def _table(self) -> np.ndarray:
        return single_table(self.vectors, spare_rows=1)

    def visit(self, rows: PaddedRows, kept: np.ndarray | None) -> tuple[None, Sums]:
        factors = self.factors
        solved = np.zeros((len(rows.counts), 0)) if kept is None else kept[:, : factors.rank]
        bound = _BOUND * float(np.average(factors.noise, weights=factors.counts + 1e-9)) ** 0.5
        weighing = Weighing(np.append(self._weights, np.float32(0)), self.usual_row, bound, np.uint64(self.key))
        return None, probe_residual(rows, single_table(solved), factors.singles, self._table, weighing)

    def advance(self, sums: Sums) -> Self:
        images, diagonal, tallies = sums
        counts = self.factors.counts
        cells = max(1, counts.sum())
        variance = tallies[SQUARES] / cells
        # The eigenvalue that a residual of one component, and no noise, would have.
        whole = variance * tallies[PAIRS] / cells * np.sum((counts * self._weights) ** 2) / cells
        if not (whole > 0 and self.vectors.size):
            return replace(self, vectors=self.vectors[:, :0], shares=np.zeros(0), edge=np.inf, done=True)
        images = images[:, : self.vectors.shape[1]] - diagonal.astype(np.float32)[:, None] * self.vectors
        images = self._without_the_term(images / np.float32(whole))
        shares, rotation = np.linalg.eigh((self.vectors.T @ images).astype(np.float64))
        images = images @ rotation[:, ::-1].astype(np.float32)
        lengths = np.sqrt(np.einsum("ij,ij->j", images, images))
        edge = noise_edge(max(tallies[PAIRED_SQUARES], 0.0), diagonal.sum(), np.count_nonzero(counts)) / whole
        probe = replace(
            self, passes=self.passes + 1, shares=shares[::-1], reach=float(lengths.max()), edge=edge, variance=variance
        )
        is_rising = self.passes == 0 or probe.reach > _STILL_RISING * self.reach
        if probe.passes < _FEWEST_PASSES or (is_rising and probe.passes < _MOST_PASSES):
            return replace(probe, vectors=_orthonormal(images))
        return replace(probe, vectors=images / np.maximum(lengths, _LEAST_LENGTH), done=True)

    def _without_the_term(self, vectors: np.ndarray) -> np.ndarray:
        """The fit left next to nothing along its own columns, which the hollow matrix shows as less than nothing."""
        if not self.factors.rank:
            return vectors
        own = self.factors.mean * (self.factors.counts * self._weights).astype(np.float32)[:, None]
        own /= np.sqrt(np.einsum("ij,ij->j", own, own)) + _LEAST_LENGTH
        parts = np.linalg.lstsq((own.T @ own).astype(np.float64), own.T @ vectors, rcond=_ROUNDING)[0]
        return vectors - own @ parts.astype(np.float32)

    def _beside_the_term(self, vectors: np.ndarray) -> np.ndarray:
        return _orthonormal(self._without_the_term(vectors))


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    vectors = vectors / (np.sqrt(np.einsum("ij,ij->j", vectors, vectors)) + _LEAST_LENGTH)
    squares, rotation = np.linalg.eigh((vectors.T @ vectors).astype(np.float64))
    is_kept = squares > _ROUNDING * squares.max(initial=0)
    return vectors @ (rotation[:, is_kept] / np.sqrt(squares[is_kept])).astype(np.float32)
