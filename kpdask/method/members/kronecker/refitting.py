"""Fit the sums that the blend chose again, to other cells, starting from where they stand."""

from collections.abc import Sequence
from dataclasses import replace

from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.backfitting import settle
from kpdask.method.members.kronecker.descent import FINAL_TOLERANCE, SEARCH_TOLERANCE
from kpdask.method.members.kronecker.diagonal import DiagonalFactors
from kpdask.method.members.kronecker.fitter import Fitter
from kpdask.method.members.kronecker.passes import store_rows
from kpdask.method.members.kronecker.pattern import PatternFactors
from kpdask.method.members.kronecker.pattern_fit import refit_with_pattern
from kpdask.method.members.kronecker.smooth_remainder import backfit
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import Training

# The terms have settled on most of these cells already.
_BACKFIT_ROUNDS = 2
_SWEEPS_OVER_ALL_ROWS = 2


def refit_sums(training: Training, members: list[KroneckerSum]) -> list[KroneckerSum]:
    fitter = Fitter(**vars(training))
    engine = training.engine
    cells = training.cells
    lone = [member.terms[0] for member in members if len(member.terms) == 1 and _is_exact(member.terms[0])]
    # Together, so that they run side by side.
    refitted = iter(store_rows(engine, cells, _refit_exactly(fitter, lone)))
    tolerance = FINAL_TOLERANCE if training.effort.converges_fully else SEARCH_TOLERANCE
    finished = []
    for member in members:
        terms = list(member.terms)
        if _is_pursued(terms):
            terms = settle(training, terms, tolerance, prunes=False)
        elif isinstance(terms[0].factors, PatternFactors):
            terms = store_rows(engine, cells, [refit_with_pattern(fitter, terms[0])])
        elif len(terms) == 1:
            terms = [next(refitted)]
        else:
            for _ in range(_BACKFIT_ROUNDS):
                terms = backfit(engine, cells, terms, lambda term: _refit_exactly(fitter, [term])[0])
        finished.append(replace(member, terms=tuple(terms)))
    return finished


def _is_pursued(terms: Sequence[Term]) -> bool:
    return all(isinstance(term.factors, DiagonalFactors) for term in terms)


def _is_exact(term: Term) -> bool:
    return not isinstance(term.factors, DiagonalFactors | PatternFactors)


def _refit_exactly(fitter: Fitter, terms: list[Term]) -> list[Term]:
    effort = fitter.effort
    requests = []
    for term in terms:
        sweeps = effort.refit_sweeps if term.shifts == 1 else effort.shifted_refit_sweeps
        requests.append(fitter.continuing(term, Phase(sweeps)))
    terms = fitter.fit(requests)
    # Even the largest sample can miss a column, such as a sensor that ran only briefly.
    sampled = [
        number
        for number, term in enumerate(terms)
        if term.shifts == 1 and fitter.is_sampled(term.configuration, effort.largest)
    ]
    last_sweeps = Phase(_SWEEPS_OVER_ALL_ROWS)
    polished = fitter.fit(
        [fitter.continuing(terms[number], last_sweeps, sample=effort.everything) for number in sampled]
    )
    for number, term in zip(sampled, polished, strict=True):
        terms[number] = term
    return terms
