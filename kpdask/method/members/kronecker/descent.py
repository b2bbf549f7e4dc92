"""The solver whose memory is linear in the rank: variational Bayes with independent entries, one pass for each sweep.

A pass takes a few steps of conjugate gradients for each row, from where it stood, and sums the columns' gradient. A
column's curvature would take the square of the rank to sum, but the rows are kept white, so its count tells most of it.
The columns therefore step along their gradient, with the momentum that is best for cells which lie at random.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kpdask.engine.solvers import Sums
from kpdask.kernels.conjugate import SIZES, SQUARES, improve_rows
from kpdask.kernels.padded import PaddedRows, single_table
from kpdask.kernels.sweeps import COUNT
from kpdask.method.members.kronecker.diagonal import DiagonalFactors, usual_variances, variances_of
from kpdask.method.members.kronecker.factors import Mixture
from kpdask.method.members.kronecker.priors import DEAD_SHARE, NOISE_FLOOR, column_noise, empty_row_gain
from kpdask.method.members.kronecker.term import CONVERGED, SWEEP_LIMIT

# What a sweep may still gain, as a share of the error that the parameters' noise causes. Several times as much is then
# left, which is too little to pass for structure in a search, and too little to see in a result.
SEARCH_TOLERANCE = 0.01
FINAL_TOLERANCE = 0.0005
# Only exact data get so far: they converge until float32 ends it.
MOST_SWEEPS = 60

# The steps for each row. In the first sweep new components start from nothing, and the last has no other after it.
_STEPS = 2
_FIRST_AND_LAST_STEPS = 3
# New components start from rough directions, and get this many sweeps before they can be dropped.
_GRACE_SWEEPS = 2
_MOST_MOMENTUM = 0.5
# With so many sweeps since the one that moved least, it is swinging to and fro, as it can in a very uneven list.
_STALLED_SWEEPS = 8
# A column that has hardly more cells than components takes a shorter step, by this share of their ratio.
_DAMPING = 0.5
# A column whose gradient turns round and grows has overshot. Its steps shrink by this, and recover by the next.
_BACKING_OFF = 0.5
_RECOVERY = 1.2
# However many parameters there are, the residual is taken to show this share of the noise.
_LEAST_FREEDOM = 0.1
# A component that all rows share keeps this share of its second moment as its prior variance.
_LEAST_PRIOR_SHARE = 0.01
_TINY = 1e-30


class _Swept(NamedTuple):
    """The sums of a pass."""

    gradient: np.ndarray
    tallies: np.ndarray
    gram: np.ndarray
    """Of the rows' factors."""
    by_row: np.ndarray
    """Over the rows: each component's sum, and that of its variances."""
    by_cell: np.ndarray
    """Over the cells: the squares of their rows' factors, the variances, and those without the blur."""
    scalars: np.ndarray
    """The rows that have cells, and what their steps gained."""


class Motion(NamedTuple):
    """How the columns have been moving."""

    velocity: np.ndarray
    slope_size: np.ndarray
    trust: np.ndarray
    """The share of its full step that each takes."""


@dataclass(frozen=True)
class Descent:
    factors: DiagonalFactors
    carry: np.ndarray
    """Takes the rows that were kept into the basis of `factors`."""
    most_sweeps: int
    tolerance: float
    """It has converged when a sweep gains less than this share of what its parameters take from the noise."""
    others: float = 0.0
    """The parameters that other terms have spent on the same cells."""
    prunes: bool = True
    holds_rows: bool = False
    motion: Motion | None = None
    changes: tuple[float, ...] = ()
    stopped: str = ""
    """Set before the last pass, which leaves the columns as they are."""
    done: bool = False

    @property
    def is_last(self) -> bool:
        return bool(self.stopped)

    def visit(self, rows: PaddedRows, kept: np.ndarray | None) -> tuple[np.ndarray, Sums]:
        factors = self.factors
        earlier = np.zeros((len(rows.counts), 0), np.float32) if kept is None else kept[:, : len(self.carry)]
        solved = single_table(earlier @ self.carry)
        improved = improve_rows(rows, factors.side, solved, self._steps, factors.clip, for_columns=not self.is_last)
        if self.holds_rows:
            assert kept is not None
            return kept, self._sums(solved, rows.counts, kept[:, COUNT], improved)
        stored = factors.with_extras(solved, rows.counts)
        return stored, () if self.is_last else self._sums(solved, rows.counts, rows.counts, improved)

    @property
    def _steps(self) -> int:
        if self.holds_rows:
            return 0
        return _STEPS if self.changes and not self.is_last else _FIRST_AND_LAST_STEPS

    def _sums(self, solved: np.ndarray, counts: np.ndarray, fitted_to: np.ndarray, improved: tuple) -> Sums:
        """`fitted_to` counts the cells that each row was solved from, which sets its variances."""
        gradient, tallies, gain = improved
        factors = self.factors
        solved = solved[counts > 0, : factors.rank]
        distinct, which = np.unique(fitted_to[counts > 0], return_inverse=True)
        counts = counts[counts > 0].astype(np.float32)
        variances = factors.row_variances(distinct)
        unblurred = variances / (1 + variances @ factors.side.strength[: factors.rank])[:, None]
        rows_alike = np.bincount(which, minlength=len(distinct))
        cells_alike = np.bincount(which, counts, len(distinct))
        return _Swept(
            gradient,
            tallies,
            (solved.T @ solved).astype(np.float64),
            np.array([np.ones(len(solved), np.float32) @ solved, rows_alike @ variances]),
            np.array([counts @ solved**2, cells_alike @ variances, cells_alike @ unblurred]),
            np.array([len(solved), gain], np.float64),
        )

    def advance(self, sums: Sums) -> Self:
        if self.is_last:
            return replace(self, motion=None, done=True)
        swept = _Swept(*sums)
        rows, row_gain = swept.scalars
        if not rows:
            return replace(self, carry=np.eye(self.factors.rank, dtype=np.float32), stopped=CONVERGED)
        factors, motion, column_gain = _step_columns(self.factors, swept, self.motion)
        carry = np.eye(factors.rank, dtype=np.float32)
        if not self.holds_rows:
            factors = replace(factors, noise=_noise(self.factors, swept, self.others))
            prunes = self.prunes and len(self.changes) >= _GRACE_SWEEPS
            factors, for_columns, carry = _canonical(factors, swept, prunes)
            motion = motion._replace(velocity=motion.velocity @ for_columns)
        parameters = self.factors.rank * (rows + np.count_nonzero(factors.seen))
        changes = (*self.changes, float((row_gain + column_gain) / parameters))
        stopped = ""
        if changes[-1] <= self.tolerance or factors.rank == 0:
            stopped = CONVERGED
        elif len(changes) >= self.most_sweeps or np.argmin(changes) < len(changes) - _STALLED_SWEEPS:
            stopped = SWEEP_LIMIT
        return replace(
            self, factors=factors, carry=carry, motion=motion, changes=changes, stopped=stopped, done=not factors.rank
        )


def _step_columns(old: DiagonalFactors, swept: _Swept, motion: Motion | None) -> tuple[DiagonalFactors, Motion, float]:
    """Also gives about what the step gains, in units of the noise variance."""
    counts = np.maximum(old.counts, 1)
    squares, doubt, _ = (swept.by_cell / old.counts.sum()).astype(np.float32)
    prior_precision = (1 / variances_of(old.column_prior)).astype(np.float32)
    evidence = (old.counts / old.noise).astype(np.float32)[:, None]
    slope = swept.gradient[:, : old.rank] * old.side.weights[:-1, None]
    slope -= old.mean * (evidence * doubt + prior_precision)
    slope += old.column_prior.mean[0].astype(np.float32) * prior_precision
    # Some columns meet longer factors than others.
    lengths = (swept.tallies[:, SIZES] / counts / (squares.sum() + _TINY)).astype(np.float32)[:, None]
    from_cells = evidence * lengths * (squares * _overlap(swept.gram))
    curvature = from_cells + (evidence * doubt + prior_precision)
    step = slope / curvature
    slope_size = np.einsum("ij,ij->i", step, slope)
    # The share of a column's cells that go into its parameters. Its curvature strays by twice the root of that.
    crowding = (from_cells / curvature).sum(axis=1) / counts
    rows_crowding = swept.by_cell[2] @ old.side.strength[: old.rank] / old.counts.sum()
    momentum = np.minimum(crowding + rows_crowding, _MOST_MOMENTUM)
    trust = np.ones(len(counts))
    if motion is not None:
        has_turned = np.einsum("ij,ij->i", slope, motion.velocity) < 0
        has_overshot = has_turned & (slope_size > motion.slope_size)
        trust = np.minimum(1, motion.trust * np.where(has_overshot, _BACKING_OFF, _RECOVERY))
        momentum[has_overshot] = 0
    step *= (trust / (1 + crowding * _DAMPING)).astype(np.float32)[:, None]
    if motion is not None:
        step += motion.velocity * momentum.astype(np.float32)[:, None]
    variances = usual_variances(old.counts, squares + doubt, variances_of(old.column_prior), 1 / old.noise)
    moved = replace(old, mean=old.mean + step, variances=variances)
    return moved, Motion(step, slope_size, trust), float(slope_size.sum(dtype=np.float64))


def _overlap(gram: np.ndarray) -> np.float32:
    """How far the curvature can exceed its diagonal. New components are not yet apart from each other."""
    lengths = np.sqrt(np.diag(gram)) + _TINY
    return np.float32(max(1.0, np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[-1]))


def _noise(old: DiagonalFactors, swept: _Swept, others: float) -> np.ndarray:
    """From each column's residuals, which are short of its noise by what the fit has taken."""
    cells = old.counts.sum()
    squares, _, unblurred = swept.by_cell / cells
    weighted = old.side.table[:-1, : old.rank]
    by_rows = weighted**2 @ unblurred.astype(np.float32)
    blur = by_rows / max(_LEAST_FREEDOM, 1 - np.average(by_rows, weights=old.counts))
    own_blur = old.variances @ squares.astype(np.float32) / old.noise
    freedom = np.maximum(1 / (1 + blur) - own_blur / (1 + own_blur) - others / cells, _LEAST_FREEDOM)
    shown = np.maximum(old.counts * freedom, np.minimum(old.counts, 1))
    return column_noise(swept.tallies[:, SQUARES] * old.noise, shown)


def _canonical(old: DiagonalFactors, swept: _Swept, prunes: bool) -> tuple[DiagonalFactors, np.ndarray, np.ndarray]:
    """In the basis where the rows are white and the columns ordered by strength. Also gives its two matrices."""
    rows, _ = swept.scalars
    row_mean, row_variances = swept.by_row / rows
    share_seen = (old.seen / np.count_nonzero(old.seen)).astype(np.float32)
    of_means = (old.mean.T @ (old.mean * share_seen[:, None])).astype(np.float64)
    sizes, directions = np.linalg.eigh(swept.gram / rows + np.diag(row_variances))
    sizes = np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1] + _TINY))
    colouring = directions * sizes
    strength, rotation = np.linalg.eigh(colouring.T @ (of_means + np.diag(share_seen @ old.variances)) @ colouring)
    for_columns = colouring @ rotation
    for_rows = directions / sizes @ rotation
    of_columns = np.einsum("ik,ij,jk->k", for_columns, of_means, for_columns, optimize=True)
    of_rows = np.einsum("ik,ij,jk->k", for_rows, swept.gram / rows, for_rows, optimize=True)
    is_alive = (of_columns * of_rows > DEAD_SHARE**2 * strength) & (strength > NOISE_FLOOR)
    kept = np.flatnonzero(is_alive | (not prunes))[::-1]
    strength = np.maximum(strength[kept], _TINY)
    for_columns = for_columns[:, kept].astype(np.float32)
    mean = old.mean @ for_columns
    row_prior = _independent(row_mean @ for_rows[:, kept], np.ones(len(kept)), rows)
    factors = replace(
        old,
        mean=mean,
        variances=old.variances @ for_columns**2,
        row_prior=row_prior,
        column_prior=_independent(share_seen @ mean, strength, old.seen.sum()),
        empty_row_gain=empty_row_gain(row_prior, strength, rows),
    )
    return factors, for_columns, for_rows[:, kept].astype(np.float32)


def _independent(mean: np.ndarray, second: np.ndarray, count: float) -> Mixture:
    """A prior with these second moments, whose mean is shrunk by as much as chance could account for."""
    mean = mean * np.maximum(0, 1 - second / (count * mean.astype(np.float64) ** 2 + _TINY))
    return Mixture.single(mean, np.diag(np.maximum(second - mean**2, _LEAST_PRIOR_SHARE * second)))
