"""Fit ordinary low rank with the pattern of observed cells as evidence, where that pattern is more than chance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.basics import cached
from kpdask.engine.solvers import Sums
from kpdask.geometry.panels import RowSet
from kpdask.kernels.records import Layout, aligned_copy, rotate, unpack
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import ColumnEquations
from kpdask.method.members.kronecker.factors import Factors, Mixture
from kpdask.method.members.kronecker.fitter import Fitter
from kpdask.method.members.kronecker.pattern import PatternFactors, RegressedPrior, in_batches
from kpdask.method.members.kronecker.pattern_features import SHORTEST_SIDE, Features, find_features, solve_on
from kpdask.method.members.kronecker.priors import definite, empty_row_gain, gaussian_of, noise_left
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import CONVERGED, SWEEP_LIMIT, Term
from kpdask.method.members.kronecker.variational import canonical_bases, widen
from kpdask.method.model.training import Candidate

# A pattern needs gaps.
_MOST_OBSERVED = 0.5
# A prior matters only to factors with fewer cells than this for each of their components.
_LONG_LINE = 50
# Ordinary low rank must be within this factor of the least error to be worth improving.
_WITHIN_REACH = 1.1
# A better prior lets a few more components be fitted.
_SPARE_COMPONENTS = 4
# The fit is given up if, after so many sweeps, the features explain less than this share of the factors on both sides.
_TRIAL_SWEEPS = 5
_LEAST_EXPLAINED = 0.02
# The share grows as the factors lean on the features, but hardly tenfold after the first sweeps.
_FIRST_SWEEPS = 2
_LEAST_FIRST_EXPLAINED = _LEAST_EXPLAINED / 10
# Converged: a sweep moves the fitted values by less than this share of the noise variance.
_TOLERANCE = 2e-5


@dataclass(frozen=True)
class _PatternSweeps:
    """Variational Bayes, in which the prior of each side is a regression on that side's features."""

    factors: PatternFactors
    column_features: np.ndarray
    column_prior: RegressedPrior
    fold: int
    most_sweeps: int
    explained: float = 0.0
    changes: tuple[float, ...] = ()
    stopped: str = ""

    @property
    def done(self) -> bool:
        return bool(self.stopped)

    @property
    def footprint(self) -> int:
        return 8 * len(self.factors.mean) * Layout(self.factors.rank).width + 2 * self.column_features.nbytes

    @cached
    def _table(self) -> np.ndarray:
        table: np.ndarray = self.factors.table()
        return table

    def visit(self, rows: Rows) -> Sums:
        factors = self.factors
        layout = Layout(factors.rank)
        table = self._table
        width = len(factors.regressed.slopes)
        equations = ColumnEquations(factors.rank, len(table))
        gram = np.zeros((width, width))
        cross = np.zeros((width, factors.rank))
        seconds = np.zeros(layout.count - layout.head)
        for batch in in_batches(rows.without(self.fold).occupied):
            features, mean, second = factors.posterior(batch, table)
            equations.add(batch, layout.moments(mean, second))
            gram += features.T @ features
            cross += features.T @ mean
            seconds += second.sum(axis=0)
        return equations.total(), gram, cross, seconds

    def advance(self, sums: Sums) -> Self:
        equations, gram, cross, seconds = sums
        old = self.factors
        assert old.noise is not None
        rank = old.rank
        counts = equations[:, Layout(rank).count]
        seen = counts > 0
        mean, second = self.column_prior.posterior(aligned_copy(equations / old.noise[:, None]), self.column_features)
        noise = noise_left(equations, mean, second)
        row_sums = gram, cross, unpack(seconds, rank)
        features = self.column_features[seen]
        column_sums = features.T @ features, features.T @ mean[seen], unpack(second[seen].sum(axis=0), rank)
        rows = old.regressed.learned(*row_sums)
        columns = self.column_prior.learned(*column_sums)

        row_second = unpack(seconds, rank) / gram[0, 0]
        column_second = column_sums[2] / np.count_nonzero(seen)
        step = mean - old.mean
        change = float(counts @ (np.einsum("ij,ij->i", step @ row_second, step) / noise) / counts.sum())
        explained = max(_explained(rows, row_sums, column_second), _explained(columns, column_sums, row_second))

        for_columns, for_rows = canonical_bases(mean[seen], second[seen].mean(axis=0), row_second, prune=True)
        row_prior = _marginal(row_sums, for_rows)
        factors = replace(
            old,
            mean=mean @ for_columns,
            seen=seen,
            second=rotate(second, for_columns),
            noise=noise,
            row_prior=row_prior,
            column_prior=_marginal(column_sums, for_columns),
            empty_row_gain=empty_row_gain(row_prior, np.diag(for_columns.T @ column_second @ for_columns), gram[0, 0]),
            regressed=rows.rotated(for_rows),
        )
        changes = (*self.changes, change)
        swept = replace(self, factors=factors, column_prior=columns.rotated(for_columns), explained=explained)
        return replace(swept, changes=changes, stopped=self._reason_to_stop(changes, explained))

    def _reason_to_stop(self, changes: Sequence[float], explained: float) -> str:
        if len(changes) >= _FIRST_SWEEPS and explained < _LEAST_FIRST_EXPLAINED:
            return CONVERGED
        if len(changes) >= _TRIAL_SWEEPS and (changes[-1] <= _TOLERANCE or explained < _LEAST_EXPLAINED):
            return CONVERGED
        return SWEEP_LIMIT if len(changes) >= self.most_sweeps else ""


def _moments(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of one side's factors, from the sums that a regressed prior learns from."""
    gram, cross, second = sums
    mean = cross[0] / gram[0, 0]
    return mean, second / gram[0, 0] - np.outer(mean, mean)


def _marginal(sums: Sums, basis: np.ndarray) -> Mixture:
    mean, covariance = _moments(sums)
    mean = mean @ basis
    covariance = basis.T @ covariance @ basis
    return gaussian_of(mean, definite(covariance, np.diag(covariance) + mean**2), sums[0][0, 0])


def _explained(prior: RegressedPrior, sums: Sums, other_second: np.ndarray) -> float:
    """The share of what one side's factors add to the cells' variance that its features foretell."""
    _, covariance = _moments(sums)
    return 1 - float(np.sum(prior.covariance * other_second) / np.sum(covariance * other_second))


def with_pattern(fitter: Fitter, pool: Sequence[Candidate[KroneckerSum]]) -> list[Candidate[KroneckerSum]]:
    """The best fit of ordinary low rank, taken further."""
    settings = fitter.settings
    staged = fitter.cells.staged
    lone = [each for each in pool if len(each.member.terms) == 1 and _is_plain(each.member.terms[0])]
    if not lone or settings.names_terms or staged.rate > _MOST_OBSERVED:
        return []
    if fitter.dwarfs_thorough_fits and not fitter.effort.covariance_sweeps:
        return []
    base = min(lone, key=lambda candidate: candidate.error)
    (term,) = base.member.terms
    rank = term.factors.rank + _SPARE_COMPONENTS
    configuration = term.configuration
    least_error = min(each.error for each in (*pool, *fitter.rivals))
    has_short_rows = staged.observed < _LONG_LINE * rank * configuration.rows
    fits = rank <= fitter.engine.budget.highest_rank(configuration.columns) and rank <= fitter.effort.growth[-1].rank
    if base.error > _WITHIN_REACH * least_error or not (has_short_rows and fits):
        return []
    rows = fitter.rows_for(configuration, 1, fitter.effort.largest)
    pattern = find_features(fitter, rows)
    if not pattern.is_beyond_chance:
        return []
    sweeps = _sweep(fitter, rows, pattern, widen(term.factors.with_covariances(), rank, settings.seed))
    if sweeps.explained < _LEAST_EXPLAINED:
        return []
    return fitter.judge([[_term_of(sweeps, term)]])


def refit_with_pattern(fitter: Fitter, term: Term) -> Term:
    """Other cells make another pattern, so the features are found again."""
    rows = [RowSet(term.configuration)]
    pattern = find_features(fitter, rows)
    return _term_of(_sweep(fitter, rows, pattern, term.factors.with_covariances()), term)


def _is_plain(term: Term) -> bool:
    configuration = term.configuration
    has_room = configuration.short_side >= SHORTEST_SIDE
    return term.shifts == 1 and configuration.is_flattening and has_room


def _sweep(fitter: Fitter, rows: Sequence[RowSet], pattern: Features, start: Factors) -> _PatternSweeps:
    assert start.row_prior is not None and start.column_prior is not None
    width = pattern.column_features.shape[1]
    factors = PatternFactors(
        mean=start.mean,
        seen=start.seen,
        second=start.second,
        noise=start.noise,
        embedding=pattern.embedding,
        usual_count=pattern.usual_count,
        regressed=RegressedPrior.flat(start.row_prior, width),
    )
    columns = RegressedPrior.flat(start.column_prior, width)
    most_sweeps = fitter.effort.pattern_sweeps
    return solve_on(fitter, rows, _PatternSweeps(factors, pattern.column_features, columns, fitter.fold, most_sweeps))


def _term_of(sweeps: _PatternSweeps, start: Term) -> Term:
    return Term(start.configuration, sweeps.factors, fold=sweeps.fold, changes=sweeps.changes, stopped=sweeps.stopped)
