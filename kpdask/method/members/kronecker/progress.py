"""Where a pursuit stands, and how much one step of it gains on the held-out cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kpdask.engine.rearranged import Rearranged
from kpdask.geometry.configuration import Configuration
from kpdask.method.members.kronecker.diagonal import CLIP
from kpdask.method.members.kronecker.sides import Sides
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import Candidate, ResidualScore, Training, Trial

EXACT = 1e-10
"""The data have unit variance and are held as float32, so a smaller error is rounding."""


@dataclass(frozen=True)
class Progress:
    """It names all the scratch data that it needs, so undoing a step is going on from the one before."""

    sides: Sides
    """Those that were found in the data or in a residual."""
    best: Candidate[KroneckerSum] | None = None
    matrix: Rearranged | None = None
    """That of a lone term, which no other term's change can outdate."""
    grown: tuple[Configuration, ...] = ()
    """At each step that was kept."""
    failed: tuple[Configuration, ...] = ()
    """Since the last of those."""
    dropped: tuple[Configuration, ...] = ()
    """For good, as look-alikes."""
    is_settled: bool = True
    is_effort_spent: bool = False
    trials: tuple[Trial, ...] = ()
    score: ResidualScore | None = None
    """Set when the pursuit has ended."""

    @property
    def terms(self) -> tuple[Term, ...]:
        return () if self.best is None else self.best.member.terms

    @property
    def configurations(self) -> list[Configuration]:
        return [term.configuration for term in self.terms]

    def rank_of(self, configuration: Configuration) -> int:
        return sum(term.factors.rank for term in self.terms if term.configuration == configuration)

    def streak_of(self, configuration: Configuration) -> int:
        """The steps in a row, up to the last, at which it grew."""
        others = (place for place, each in enumerate(reversed(self.grown)) if each != configuration)
        return next(others, len(self.grown))

    def with_terms(self, training: Training, terms: Sequence[Term]) -> Self:
        if not terms:
            return replace(self, best=None, matrix=None)
        (best,) = training.judged([KroneckerSum(tuple(terms))])
        rank = sum(term.factors.rank for term in terms)
        trial = Trial("pursuit", best.member.label, rank, len(terms), best.error)
        return replace(self, best=best, trials=(*self.trials, trial))


def gains(training: Training, before: Progress, after: Progress) -> np.ndarray:
    """At each held-out cell, as a share of the error that is left.

    Large misses count by their size and not by their square, or a few spikes would drown every gain.
    """
    bound = np.inf
    if not training.settings.keep_outliers:
        bound = CLIP * _losses(training, before, np.inf).mean() ** 0.5
    left = _losses(training, after, bound)
    return (_losses(training, before, bound) - left) / (left.mean() + EXACT)


def _losses(training: Training, progress: Progress, bound: float) -> np.ndarray:
    misses = training.held.values.astype(np.float64)
    if progress.best is not None:
        misses -= progress.best.estimate.mean
    sizes = np.abs(misses)
    within = np.minimum(sizes, bound)
    return within * (2 * sizes - within)
