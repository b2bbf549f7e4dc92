"""Variational Bayes ALS: both sides carry a posterior, and every prior and noise level is learned.

The rank is chosen by dropping components whose posterior no longer differs from their prior.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.basics import cached
from kpdask.engine.solvers import Sums
from kpdask.kernels import streams
from kpdask.kernels.records import Layout, aligned_copy, outer, rotate, unpack
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import solve_columns, sweep
from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.factors import Factors, Mixture
from kpdask.method.members.kronecker.priors import (
    DEAD_SHARE,
    NOISE_FLOOR,
    definite,
    empty_row_gain,
    gaussian_of,
    noise_left,
)
from kpdask.method.members.kronecker.term import CONVERGED, SWEEP_LIMIT
from kpdask.method.spectrum import Eigensolver

# The spectral start need only be rough, since the sweeps mend it.
_START_TOLERANCE = 0.1
_START_STEPS = 4
# The noise starts low, so that the first sweeps do not explain weak components away.
_START_NOISE = 0.1
# No component starts weaker than this share of the strongest, as one at zero could never grow.
_WEAKEST_START = 1e-3
# A phase's first sweeps may move little while new components are still small.
_FEWEST_SWEEPS = 3
# Converged: a sweep moves the fitted values by less than this share of the noise variance.
_TOLERANCE = 1e-4
# A class leans on the common shape as if by this many rows, and on its last noise scale as if by this many cells.
_CLASS_PSEUDO_ROWS = 20.0
_CLASS_PSEUDO_CELLS = 50
# These keep a class from collapsing onto a few rows, or from swallowing all that fit badly.
_SMALLEST_CLASS_SIZE = 1e-6
_CLASS_NOISE_RANGE = (1e-3, 1e3)
# New classes range between these multiples of the single prior's covariance.
_NEW_CLASS_SIZES = (0.05, 4)


@dataclass(frozen=True)
class Variational:
    phases: tuple[Phase, ...]
    fold: int
    seed: int
    repeats: float
    """How often the rows list each cell, through shifts."""
    fixed_rank: bool
    start: Eigensolver | None = None
    """Finds the spectral start. None once `factors` is set."""
    factors: Factors | None = None
    rank_before: int = 0
    """The rank before this phase raised it, or 0 if it did not."""
    sweeps: int = 0
    """In this phase."""
    changes: tuple[float, ...] = ()
    stopped: str = ""

    def from_spectrum(self, columns: int) -> Self:
        rank = min(self.phases[0].rank, columns)
        start = Eigensolver(columns, 0.0, self.seed, rank, _START_TOLERANCE, _START_STEPS, fold=self.fold)
        return replace(self, start=start)

    def from_factors(self, factors: Factors) -> Self:
        phase = self.phases[0]
        rank = min(phase.rank, len(factors.mean))
        rank_before = 0
        if rank > factors.rank:
            rank_before = factors.rank
            factors = widen(factors, rank, self.seed)
        if phase.classes > 1:
            factors = split_classes(factors, phase.classes, self.seed)
        return replace(self, factors=factors, rank_before=rank_before, sweeps=0)

    @property
    def done(self) -> bool:
        return bool(self.stopped)

    @property
    def footprint(self) -> int:
        rank = max(phase.rank for phase in self.phases)
        if self.factors is not None:
            return 8 * len(self.factors.mean) * Layout(max(rank, self.factors.rank)).width
        assert self.start is not None
        return max(self.start.footprint, 8 * self.start.columns * Layout(rank).width)

    @cached
    def _table(self) -> np.ndarray:
        assert self.factors is not None
        table: np.ndarray = self.factors.table()
        return table

    def visit(self, rows: Rows) -> Sums:
        if self.start is not None:
            return self.start.visit(rows)
        assert self.factors is not None
        # Empty rows would only slow the learning of the prior.
        return sweep(rows.without(self.fold).occupied, self._table, self.factors.prior, spread=True)

    def advance(self, sums: Sums) -> Self:
        if self.start is not None:
            start = self.start.advance(sums)
            if not start.done:
                return replace(self, start=start)
            return replace(self, start=None, factors=_first_factors(start))
        assert self.factors is not None
        _, _, class_cells = sums
        if not class_cells.sum():
            return replace(self, stopped=CONVERGED)
        factors, change = _update(self.factors, sums, self.repeats, prune=not self.fixed_rank)
        swept = replace(self, factors=factors, changes=(*self.changes, change), sweeps=self.sweeps + 1)
        converged = change <= _TOLERANCE and swept.sweeps >= min(_FEWEST_SWEEPS, self.phases[0].sweeps)
        if not converged and swept.sweeps < self.phases[0].sweeps:
            return swept
        phases = self.phases[1:]
        if factors.rank <= self.rank_before:
            # Nothing that was added survived, so there is nothing more to find.
            phases = tuple(phase for phase in phases if not phase.rank)
        if factors.rank < self.phases[0].rank:
            phases = tuple(phase for phase in phases if not phase.only_if_full)
        if not phases:
            return replace(swept, stopped=CONVERGED if converged else SWEEP_LIMIT)
        return replace(swept, phases=phases).from_factors(factors)


def _first_factors(start: Eigensolver) -> Factors:
    assert start.vectors is not None and start.values is not None and start.squares is not None
    columns, rank = start.vectors.shape
    strength = np.maximum(start.values, _WEAKEST_START * np.abs(start.values).max() + 1e-300)
    strength /= strength.sum()
    mean = start.vectors * np.sqrt(columns * strength)
    rows = Mixture.single(np.zeros(rank), np.eye(rank))
    prior = Mixture.single(np.zeros(rank), np.diag(strength))
    return Factors(mean, start.squares > 0, outer(mean), np.full(columns, _START_NOISE), rows, prior)


def _update(old: Factors, sums: Sums, repeats: float, prune: bool) -> tuple[Factors, float]:
    """The factors after one sweep, and how far they moved, in units of the noise variance."""
    assert old.noise is not None and old.row_prior is not None and old.column_prior is not None
    equations, tallies, class_cells = sums
    layout = Layout(old.rank)
    rank = old.rank
    counts = equations[:, layout.count] / repeats
    seen = counts > 0

    scaled = aligned_copy(equations)
    # Overlapping blocks hold more than one shift's worth of evidence, and less than that of all.
    scaled /= (old.noise * repeats**0.5)[:, None]
    mean, second = solve_columns(scaled, old.column_prior.prior, spread=True)
    noise = noise_left(equations, mean, second, repeats)

    row_prior, noise_scale = _row_prior(old.row_prior, tallies, class_cells, layout, repeats)
    row_second = unpack(tallies[:, layout.triangle].sum(axis=0), rank) / tallies[:, layout.count].sum()
    step = mean - old.mean
    moved = counts @ (np.einsum("ij,ij->i", step @ row_second, step) / noise) / counts.sum()
    noise_change = counts @ np.log(noise * noise_scale / old.noise) / counts.sum()
    change = float(moved + noise_change**2)

    for_columns, for_rows = canonical_bases(mean[seen], second[seen].mean(axis=0), row_second, prune)
    mean = mean @ for_columns
    second = rotate(second, for_columns)
    centre = mean[seen].mean(axis=0)
    spread = unpack(second[seen].mean(axis=0), len(centre))
    column_prior = gaussian_of(centre, definite(spread - np.outer(centre, centre), np.diag(spread)), seen.sum())
    row_prior = row_prior.rotated(for_rows)
    row_prior = replace(row_prior, covariance=definite(row_prior.covariance, np.ones(len(centre))))
    gain = empty_row_gain(row_prior, np.diag(spread), tallies[:, layout.count].sum() / repeats)
    return Factors(mean, seen, second, noise * noise_scale, row_prior, column_prior, gain), change


def _row_prior(
    old: Mixture, tallies: np.ndarray, cells: np.ndarray, layout: Layout, repeats: float
) -> tuple[Mixture, float]:
    """The classes' new parameters, and the common factor of their noise scales, which the columns take over."""
    rank = layout.rank
    rows = tallies[:, layout.count] + 1e-9
    mean = tallies[:, :rank] / rows[:, None]
    covariance = unpack(tallies[:, layout.triangle], rank) / rows[:, None, None] - mean[:, :, None] * mean[:, None]
    if len(rows) == 1:
        return gaussian_of(mean[0], definite(covariance[0], np.ones(rank)), rows[0] / repeats), 1.0
    share = (rows + 1) / (rows + 1).sum()
    pooled = definite(np.tensordot(share, covariance, 1), np.ones(rank))
    # A small class leans on the common shape, at its own size.
    _, log_volumes = np.linalg.slogdet(definite(covariance, np.ones(rank)))
    _, pooled_log_volume = np.linalg.slogdet(pooled)
    size = np.exp((log_volumes - pooled_log_volume) / rank)
    lean = (_CLASS_PSEUDO_ROWS / (rows + _CLASS_PSEUDO_ROWS))[:, None, None]
    covariance = (1 - lean) * covariance + lean * np.maximum(size, _SMALLEST_CLASS_SIZE)[:, None, None] * pooled
    errors = np.maximum(tallies[:, rank], 0)
    # The columns have already taken up the overall change of the noise.
    overall = max((errors / old.noise).sum() / cells.sum(), 1e-300)
    noise = np.clip(
        (errors / overall + _CLASS_PSEUDO_CELLS * old.noise) / (cells + _CLASS_PSEUDO_CELLS), *_CLASS_NOISE_RANGE
    )
    common = float(np.exp(cells @ np.log(noise) / cells.sum()))
    return Mixture(share, mean, covariance, noise / common), common


def canonical_bases(
    mean: np.ndarray, second: np.ndarray, row_second: np.ndarray, prune: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Bases that whiten the rows' factors and order the columns' by strength, without the dead components."""
    rank = mean.shape[1]
    sizes, directions = np.linalg.eigh(row_second)
    sizes = np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1] + 1e-300))
    colouring = directions * sizes
    whitening = directions / sizes
    strength, rotation = np.linalg.eigh(colouring.T @ unpack(second, rank) @ colouring)
    strength = strength[::-1]
    rotation = rotation[:, ::-1]
    explained = np.mean((mean @ colouring @ rotation) ** 2, axis=0)
    alive = np.ones(rank, bool)
    if prune:
        alive = (explained > DEAD_SHARE * strength) & (strength > NOISE_FLOOR)
    alive[np.argmax(explained)] = True
    # Signs are fixed, so that rounding cannot flip a basis vector.
    skews = ((mean @ colouring @ rotation[:, alive]) ** 3).sum(axis=0)
    rotation = rotation[:, alive] * np.where(skews < 0, -1, 1)
    return colouring @ rotation, whitening @ rotation


def split_classes(factors: Factors, classes: int, seed: int) -> Factors:
    """Replace the single prior of the rows by classes that differ in size and, at random, in shape."""
    assert factors.row_prior is not None
    rng = np.random.default_rng([seed, *streams.prior_classes(classes)])
    rank = factors.rank
    sizes = np.geomspace(*_NEW_CLASS_SIZES, classes)
    shapes = rng.standard_normal((classes, rank, 2 * rank))
    root = np.linalg.cholesky(factors.row_prior.covariance[0])
    roots = root @ shapes * np.sqrt(sizes / (2 * rank))[:, None, None]
    roots[:, 0] /= np.sqrt(sizes)[:, None]
    mean = np.repeat(factors.row_prior.mean, classes, axis=0)
    prior = Mixture(np.full(classes, 1 / classes), mean, roots @ roots.transpose(0, 2, 1), np.ones(classes))
    return replace(factors, row_prior=prior)


def widen(factors: Factors, rank: int, seed: int) -> Factors:
    """Add random components at about the noise level. Those that find signal grow, and the rest die."""
    assert factors.second is not None and factors.noise is not None
    assert factors.row_prior is not None and factors.column_prior is not None
    extra = rank - factors.rank
    rng = np.random.default_rng([seed, *streams.added_components(factors.rank, rank)])
    added = rng.standard_normal((len(factors.mean), extra)) * np.sqrt(factors.noise / extra)[:, None]
    mean = np.hstack([factors.mean, added])
    second = outer(mean)
    second[:, : factors.second.shape[1]] = factors.second
    columns = factors.column_prior.widened(extra, float(np.mean(added**2)))
    return Factors(mean, factors.seen, second, factors.noise, factors.row_prior.widened(extra, 1.0), columns)
