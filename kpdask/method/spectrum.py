"""Leading eigenvectors of a rearranged matrix's Gram operator, by randomised block Krylov iteration."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.basics import cached
from kpdask.engine.solvers import Sums
from kpdask.kernels.rows import Rows
from kpdask.kernels.simd import LANES
from kpdask.kernels.sweeps import column_squares, gram_product

# From a random start, a small residual can hide a peak that has not yet risen from a flat spectrum.
_FEWEST_COLD_STEPS = 4
_BLOCKS_BEFORE_RESTART = 4


@dataclass(frozen=True)
class Eigensolver:
    """The `wanted` largest eigenvalues of R'R, with its diagonal multiplied by `diagonal`."""

    columns: int
    diagonal: float
    seed: int
    wanted: int = 1
    tolerance: float = 0.02
    """It stops when each residual is below this share of its eigenvalue, which bounds that value's error."""
    most_steps: int = 60
    fold: int = 0
    vectors: np.ndarray | None = None
    """The best eigenvectors so far, or a guess to start from."""
    values: np.ndarray | None = None
    squares: np.ndarray | None = None
    """The diagonal of R'R."""
    basis: np.ndarray | None = None
    images: np.ndarray | None = None
    directions: np.ndarray | None = None
    steps: int = 0
    done: bool = False

    @property
    def width(self) -> int:
        return min(self.columns, -(-(self.wanted + 2) // LANES) * LANES)

    @property
    def footprint(self) -> int:
        return 8 * self.columns * self.width * (2 * _BLOCKS_BEFORE_RESTART + 2)

    @cached
    def _probes(self) -> np.ndarray:
        if self.directions is not None:
            return self.directions
        start = np.random.default_rng([self.seed, self.columns]).standard_normal((self.columns, self.width))
        if self.vectors is not None:
            start[:, : self.vectors.shape[1]] = self.vectors
        return np.linalg.qr(start)[0]

    def visit(self, rows: Rows) -> Sums:
        rows = rows.without(self.fold)
        product = gram_product(rows, self._probes)
        return (product,) if self.squares is not None else (product, column_squares(rows, self.columns))

    def advance(self, sums: Sums) -> Self:
        squares = sums[1] if self.squares is None else self.squares
        basis = self._probes
        images = sums[0] - (1 - self.diagonal) * squares[:, None] * basis
        if self.basis is not None and self.images is not None:
            basis, images = np.hstack([self.basis, basis]), np.hstack([self.images, images])
        values, rotation = np.linalg.eigh(basis.T @ images)
        values, rotation = values[::-1], np.ascontiguousarray(rotation[:, ::-1])
        leading = rotation[:, : self.width]
        vectors = basis @ leading
        residuals = images @ leading - vectors * values[: self.width]
        directions = _new_directions(residuals, basis, np.abs(values).max())
        solved = replace(self, values=values[: self.wanted], squares=squares, steps=self.steps + 1)
        if self._converged(values, residuals) or not directions.size or solved.steps >= self.most_steps:
            best = vectors[:, : self.wanted].copy()
            return replace(solved, vectors=best, basis=None, images=None, directions=None, done=True)
        if basis.shape[1] >= _BLOCKS_BEFORE_RESTART * self.width:
            basis, images = basis @ rotation[:, : 2 * self.width], images @ rotation[:, : 2 * self.width]
        return replace(solved, basis=basis, images=images, directions=directions)

    def _converged(self, values: np.ndarray, residuals: np.ndarray) -> bool:
        if self.steps + 1 < (_FEWEST_COLD_STEPS if self.vectors is None else 2):
            return False
        # Measured against the spectrum's width too, since noise can lift every eigenvalue alike.
        size = np.minimum(np.abs(values[: self.wanted]), 2 * (values[0] - values[-1]))
        return bool((np.linalg.norm(residuals[:, : self.wanted], axis=0) <= self.tolerance * size).all())


def _new_directions(residuals: np.ndarray, basis: np.ndarray, size: float) -> np.ndarray:
    """An orthonormal basis for the residuals, without those that are mere rounding."""
    for floor in ((1e-7 * size) ** 2, 1e-4):
        residuals = residuals - basis @ (basis.T @ residuals)
        squares, rotation = np.linalg.eigh(residuals.T @ residuals)
        kept = squares > floor
        residuals = residuals @ (rotation[:, kept] / np.sqrt(squares[kept]))
    return residuals
