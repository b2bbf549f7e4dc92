"""The short side of a fitted configuration: all that is needed to solve any row of the long side."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpdask.basics import cached
from kpdask.kernels.padded import single_table
from kpdask.kernels.posterior import Prior, flat_prior, gaussian_prior
from kpdask.kernels.records import Layout, diagonal, outer
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import solve_rows


@dataclass(frozen=True)
class Mixture:
    """A prior on factors: Gaussian classes, each with its own scale for the noise."""

    share: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray

    @classmethod
    def single(cls, mean: np.ndarray, covariance: np.ndarray) -> "Mixture":
        return cls(np.ones(1), mean[None], covariance[None], np.ones(1))

    @cached
    def prior(self) -> Prior:
        return gaussian_prior(self.share, self.mean, self.covariance, self.noise)

    def widened(self, extra: int, variance: float) -> "Mixture":
        """With `extra` more components, independent of the others."""
        rank = self.mean.shape[1]
        covariance = np.pad(self.covariance, ((0, 0), (0, extra), (0, extra)))
        covariance[:, rank:, rank:] = variance * self.noise[:, None, None] * np.eye(extra)
        return Mixture(self.share, np.pad(self.mean, ((0, 0), (0, extra))), covariance, self.noise)

    def rotated(self, basis: np.ndarray) -> "Mixture":
        return Mixture(self.share, self.mean @ basis, basis.T @ self.covariance @ basis, self.noise)


@dataclass(frozen=True)
class Factors:
    """One factor for each column. Plain least squares has no posterior, noise or priors."""

    mean: np.ndarray
    seen: np.ndarray
    """Whether the column has an observed cell."""
    second: np.ndarray | None = None
    """Packed posterior second moments."""
    noise: np.ndarray | None = None
    row_prior: Mixture | None = None
    column_prior: Mixture | None = None
    empty_row_gain: float = 1.0
    """How much of the average row an empty row gets: little, if chance could explain that average."""

    @property
    def rank(self) -> int:
        return self.mean.shape[1]

    @property
    def prior(self) -> Prior:
        return flat_prior(self.rank) if self.row_prior is None else self.row_prior.prior

    def with_covariances(self) -> "Factors":
        """In the form that the exact solver goes on from."""
        return self

    def check(self, columns: int) -> None:
        """Raise ValueError unless the arrays fit each other, which the kernels take on trust."""
        rank = self.rank
        expected = [
            (self.mean, (columns, rank)),
            (self.seen, (columns,)),
            (self.noise, (columns,)),
            (self.second, (columns, rank * (rank + 1) // 2)),
        ]
        for prior in (self.row_prior, self.column_prior):
            if prior is not None:
                classes = len(prior.share)
                expected += [
                    (prior.share, (classes,)),
                    (prior.noise, (classes,)),
                    (prior.mean, (classes, rank)),
                    (prior.covariance, (classes, rank, rank)),
                ]
        present = [(array, shape) for array, shape in expected if array is not None]
        if any(array.shape != shape or not array.size for array, shape in present):
            raise ValueError("the factors do not have the shapes of their configuration")
        if not all(np.isfinite(array).all() for array, _ in present):
            raise ValueError("a factor is not finite")

    def table(self) -> Any:
        """The columns' moments, as the kernels read them."""
        second = outer(self.mean) if self.second is None else self.second
        weight = None if self.noise is None else 1 / self.noise
        return Layout(self.rank).moments(self.mean, second, weight)

    @cached
    def singles(self) -> np.ndarray:
        """The means in float32 vectors, with a last row of zeros."""
        return single_table(self.mean, spare_rows=1)

    @cached
    def squares(self) -> np.ndarray:
        """The expected square of every entry."""
        return self.mean**2 if self.second is None else diagonal(self.second, self.rank)

    @property
    def variance(self) -> float:
        """The mean square that the rows' prior expects of a cell, leaving out what components share."""
        assert self.row_prior is not None
        squares = np.diagonal(self.row_prior.covariance, axis1=1, axis2=2) + self.row_prior.mean**2
        return float(self.row_prior.share @ squares @ self.squares.mean(axis=0))

    def solve(self, rows: Rows, table: Any = None) -> np.ndarray:
        """Each row's factor and extras. Passing `table` saves making it again."""
        energy = None if self.row_prior is None else self.squares.mean(axis=0)
        if table is None:
            table = self.table()
        occupied = rows.occupied
        if len(occupied) == len(rows):
            return solve_rows(rows, table, self.prior, energy)
        # All empty rows have the same answer, so one stands for them.
        padded = replace(occupied, starts=np.append(0, occupied.starts))
        solved = solve_rows(padded, table, self.prior, energy)
        solved[0, : self.rank] *= self.empty_row_gain
        is_occupied = np.diff(rows.starts) > 0
        return solved[np.where(is_occupied, np.cumsum(is_occupied), 0)]
