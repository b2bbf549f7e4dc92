"""Leading eigenvectors of a rearranged matrix's Gram operator, by randomised block Krylov iteration."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.basics import cached
from kpdask.engine.solvers import Sums
from kpdask.kernels import streams
from kpdask.kernels.records import padded
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import column_squares, gram_product

# From a random start, a small residual can hide a peak that has not yet risen from a flat spectrum.
_FEWEST_COLD_STEPS = 4
_FEWEST_WARM_STEPS = 2
# Bounds the memory of the basis.
_BLOCKS_BEFORE_RESTART = 4
# A few more vectors than are wanted speed up the last of those.
_SPARE_VECTORS = 2
# A residual below this share of the largest eigenvalue is the rounding of float32 data.
_ROUNDING = 1e-7
# A unit direction that keeps less than this of its square, when it is orthogonalised again, lay in the basis.
_LEAST_KEPT = 1e-4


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
        return min(self.columns, padded(self.wanted + _SPARE_VECTORS))

    @property
    def footprint(self) -> int:
        return 8 * self.columns * self.width * (2 * _BLOCKS_BEFORE_RESTART + 2)

    @cached
    def _probes(self) -> np.ndarray:
        if self.directions is not None:
            return self.directions
        rng = np.random.default_rng([self.seed, *streams.eigensolver_start(self.columns)])
        start = rng.standard_normal((self.columns, self.width))
        if self.vectors is not None:
            start[:, : self.vectors.shape[1]] = self.vectors
        return np.linalg.qr(start)[0]

    def visit(self, rows: Rows) -> Sums:
        rows = rows.without(self.fold)
        product = gram_product(rows, self._probes)
        if self.squares is None:
            return product, column_squares(rows, self.columns)
        return (product,)

    def advance(self, sums: Sums) -> Self:
        squares = sums[1] if self.squares is None else self.squares
        basis = self._probes
        images = sums[0] - (1 - self.diagonal) * squares[:, None] * basis
        if self.basis is not None and self.images is not None:
            basis = np.hstack([self.basis, basis])
            images = np.hstack([self.images, images])
        values, rotation = np.linalg.eigh(basis.T @ images)
        values = values[::-1]
        rotation = np.ascontiguousarray(rotation[:, ::-1])
        leading = rotation[:, : self.width]
        vectors = basis @ leading
        residuals = images @ leading - vectors * values[: self.width]
        directions = _new_directions(residuals, basis, np.abs(values).max())
        solved = replace(self, values=values[: self.wanted], squares=squares, steps=self.steps + 1)
        if self._converged(values, residuals) or not directions.size or solved.steps >= self.most_steps:
            best = vectors[:, : self.wanted].copy()
            return replace(solved, vectors=best, basis=None, images=None, directions=None, done=True)
        if basis.shape[1] >= _BLOCKS_BEFORE_RESTART * self.width:
            basis = basis @ rotation[:, : 2 * self.width]
            images = images @ rotation[:, : 2 * self.width]
        return replace(solved, basis=basis, images=images, directions=directions)

    def _converged(self, values: np.ndarray, residuals: np.ndarray) -> bool:
        fewest_steps = _FEWEST_COLD_STEPS if self.vectors is None else _FEWEST_WARM_STEPS
        if self.steps + 1 < fewest_steps:
            return False
        # Measured against the spectrum's width too, since noise can lift every eigenvalue alike.
        size = np.minimum(np.abs(values[: self.wanted]), 2 * (values[0] - values[-1]))
        return bool((np.linalg.norm(residuals[:, : self.wanted], axis=0) <= self.tolerance * size).all())


def _new_directions(residuals: np.ndarray, basis: np.ndarray, size: float) -> np.ndarray:
    """An orthonormal basis for the residuals, without those that are mere rounding."""
    for floor in ((_ROUNDING * size) ** 2, _LEAST_KEPT):
        residuals = residuals - basis @ (basis.T @ residuals)
        squares, rotation = np.linalg.eigh(residuals.T @ residuals)
        kept = squares > floor
        residuals = residuals @ (rotation[:, kept] / np.sqrt(squares[kept]))
    return residuals
