"""Factors with a variance for each entry in place of a covariance, whose size is linear in the rank."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kpdask.basics import cached
from kpdask.kernels.conjugate import ColumnSide, improve_rows
from kpdask.kernels.padded import pad_rows, single_table
from kpdask.kernels.records import outer, pack
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import COUNT, EXTRAS, NOISE, SPREAD
from kpdask.method.members.kronecker.factors import Factors, Mixture

CLIP = 4.0
"""In deviations of the noise. Normal noise hardly ever lies beyond, and a spike then counts for little."""
# Each round brings a variance nearer to its fixed point by the rank over the cells, which is a quarter or less.
_VARIANCE_ROUNDS = 4
# Rows that start from nothing. A round measures the residuals afresh, and so finds the spikes.
_COLD_ROUNDS = 3
_COLD_STEPS = 12


def usual_variances(evidence: np.ndarray, strength: np.ndarray, prior: np.ndarray, unit: Any = 1.0) -> np.ndarray:
    """The posterior variances of factors whose cells lie at random. Each cell adds `unit` times `strength`.

    What a cell tells of one component is blurred by the doubt about all the others, as if the noise were larger.
    """
    evidence = (evidence * unit).astype(np.float32)
    strength = strength.astype(np.float32)
    precision = (1 / prior).astype(np.float32)
    blur = np.zeros(len(evidence), np.float32)
    for _ in range(_VARIANCE_ROUNDS):
        variances = np.multiply.outer(evidence / (1 + blur), strength)
        variances += precision
        np.reciprocal(variances, out=variances)
        blur = (variances @ strength * unit).astype(np.float32)
    return variances


def variances_of(prior: Mixture) -> np.ndarray:
    return np.diagonal(prior.covariance[0])


@dataclass(frozen=True, kw_only=True)
class DiagonalFactors(Factors):
    """Both priors have one class, with independent components. Rows are solved by conjugate gradients."""

    noise: np.ndarray
    row_prior: Mixture
    column_prior: Mixture
    variances: np.ndarray
    counts: np.ndarray
    """The cells that each column was fitted to."""
    clip: float

    @classmethod
    def of_rank_zero(cls, counts: np.ndarray, noise: float, clip: float) -> Self:
        nothing = np.zeros((len(counts), 0), np.float32)
        prior = Mixture.single(np.zeros(0), np.zeros((0, 0)))
        return cls(
            mean=nothing,
            seen=counts > 0,
            noise=np.full(len(counts), noise),
            row_prior=prior,
            column_prior=prior,
            variances=nothing,
            counts=counts,
            clip=clip,
        )

    def widened(self, added: np.ndarray) -> Self:
        """With the columns of more components, whose rows have a mean square of one."""
        energy = np.mean(np.square(added[self.seen], dtype=np.float64), axis=0)
        doubt = 1 / (np.add.outer(self.counts / self.noise, 1 / energy))
        column_variances = np.append(variances_of(self.column_prior), energy)
        return replace(
            self,
            mean=np.hstack([self.mean, added], dtype=np.float32),
            variances=np.hstack([self.variances, doubt], dtype=np.float32),
            row_prior=self.row_prior.widened(len(energy), 1.0),
            column_prior=Mixture.single(np.pad(self.column_prior.mean[0], (0, len(energy))), np.diag(column_variances)),
        )

    def for_columns(self, counts: np.ndarray) -> Self:
        """The priors and the noise alone, for columns that are yet to be solved and have so many cells."""
        shape = (len(counts), self.rank)
        noise = self.noise if len(counts) == len(self.noise) else np.full(len(counts), self.noise.mean())
        mean = np.broadcast_to(self.column_prior.mean[0], shape).astype(np.float32)
        variances = np.broadcast_to(variances_of(self.column_prior), shape).astype(np.float32)
        return replace(self, mean=mean, seen=counts > 0, noise=noise, variances=variances, counts=counts)

    def with_covariances(self) -> Factors:
        mean = self.mean.astype(np.float64)
        second = outer(mean) + pack(self.variances[:, :, None] * np.eye(self.rank))
        return Factors(mean, self.seen, second, self.noise, self.row_prior, self.column_prior, self.empty_row_gain)

    def check(self, columns: int) -> None:
        super().check(columns)
        if self.variances.shape != self.mean.shape or self.counts.shape != (columns,):
            raise ValueError("the variances do not have the shape of their factors")
        spreads = (self.noise, variances_of(self.row_prior), variances_of(self.column_prior), self.clip)
        if not all(np.all(each > 0) for each in spreads) or self.variances.min() < 0 or self.counts.min() < 0:
            raise ValueError("a variance is impossible")

    @cached
    def squares(self) -> np.ndarray:
        return self.mean**2 + self.variances

    @cached
    def side(self) -> ColumnSide:
        weights = (self.noise**-0.5).astype(np.float32)
        usual_cell = (self.counts / self.noise / max(1, self.counts.sum())).astype(np.float32)
        prior_precision = 1 / variances_of(self.row_prior)
        by_component = [usual_cell @ self.squares, usual_cell @ self.variances, prior_precision - 1]
        strength, doubt, precision, pull = single_table(
            np.array([*by_component, self.row_prior.mean[0] * prior_precision])
        )
        # The spare lanes too must have a precision, as it divides.
        precision += 1
        table = single_table(self.mean * weights[:, None], spare_rows=1)
        return ColumnSide(table, np.append(weights, np.float32(0)), strength, doubt, precision, pull)

    def table(self) -> ColumnSide:
        return self.side

    def row_variances(self, counts: np.ndarray) -> np.ndarray:
        """Those of rows with so many cells."""
        return usual_variances(counts, self.side.strength[: self.rank], variances_of(self.row_prior))

    @cached
    def energy(self) -> np.ndarray:
        """Each component's mean square."""
        return self.squares.mean(axis=0, dtype=np.float64)

    def with_extras(self, factors: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Solved rows as a term stores them."""
        distinct, which = np.unique(counts, return_inverse=True)
        solved = np.empty((len(counts), self.rank + EXTRAS), np.float32)
        solved[:, : self.rank] = factors[:, : self.rank]
        solved[counts == 0, : self.rank] = self.empty_row_gain * self.row_prior.mean[0]
        solved[:, SPREAD] = (self.row_variances(distinct) @ self.energy)[which]
        solved[:, NOISE] = 1
        solved[:, COUNT] = counts
        return solved

    def solve(self, rows: Rows, table: Any = None) -> np.ndarray:
        padded = pad_rows(rows, len(self.mean))
        factors = single_table(np.zeros((len(rows), self.rank), np.float32))
        for _ in range(_COLD_ROUNDS):
            improve_rows(padded, self.side, factors, _COLD_STEPS, self.clip, for_columns=False)
        return self.with_extras(factors, padded.counts)
