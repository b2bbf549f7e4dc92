"""Sums of different configurations, each fitted to what the others leave."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.configuration import Configuration
from kpdask.method.fitting import THOROUGH, Fitter, Judged, Recipe
from kpdask.method.passes import store_rows, write_residual
from kpdask.method.selection import FIRST_SAMPLE_CELLS, sample_scores
from kpdask.method.settings import DEBIASED
from kpdask.method.terms import Term
from kpdask.method.variational import Phase

_MOST_STEPS = 6
_LEAST_GAIN = 0.003
_RIVALS = 3


def backfit(engine: Engine, cells: Cells, terms: Sequence[Term], refit: Callable[[Term], Term]) -> list[Term]:
    """Refit each term in turn to the residual of the unshifted others, and store it.

    A shifted term comes last and nothing is fitted to its residual, so it never needs solving everywhere twice.
    """
    terms = list(terms)
    for number in range(len(terms)):
        others = [term for at, term in enumerate(terms) if at != number and term.stored]
        column = write_residual(engine, cells, others)
        terms[number] = store_rows(
            engine, cells, [refit(replace(terms[number], column=column, stored=None))]
        )[0]
    return terms


def pursue(fitter: Fitter, candidates: Sequence[Configuration]) -> list[Judged]:
    """Add one Kronecker product at a time, of the configuration that leads on the residual, while that helps.

    Starting at rank one keeps the first configuration from soaking up terms that another describes more cheaply.
    Returns the sum, if it has several configurations, and its variants with one replaced by a close rival.
    """
    return fitter.engine.journal.step(partial(_pursue, fitter, list(candidates)))


def _pursue(fitter: Fitter, candidates: list[Configuration]) -> list[Judged]:
    engine, cells = fitter.engine, fitter.cells
    terms: list[Term] = []
    error = fitter.held.error(0.0)
    for _ in range(_MOST_STEPS):
        column = write_residual(engine, cells, terms)
        scores = _scores(fitter, candidates, column)
        # A term already in the sum must lead clearly, for its block can mimic a neighbouring one.
        handicap = [0.9 if any(term.configuration == c for term in terms) else 1.0 for c in candidates]
        leader = candidates[int(np.argmax(scores * handicap))]
        added = _rank_one(fitter, leader, column)
        gained = fitter.judge([[*terms, added]])[0].error
        if gained > error * (1 - _LEAST_GAIN) or error < 1e-10:
            break
        same = [number for number, term in enumerate(terms) if term.configuration == leader]
        if same:
            terms[same[0]] = _refit(fitter, terms[same[0]], wider=True)
            terms[same[0]] = store_rows(engine, cells, [terms[same[0]]])[0]
        else:
            terms += store_rows(engine, cells, [added])
        if len(terms) > 1:
            terms = backfit(engine, cells, terms, partial(_refit, fitter))
        error = fitter.judge([terms])[0].error
    if len(terms) < 2:
        return []
    for number in range(len(terms)):
        terms = _with_best_rival(fitter, candidates, terms, number)
    terms = backfit(engine, cells, terms, partial(_refit, fitter))
    sums = [terms, backfit(engine, cells, terms, partial(_refit, fitter, wider=True))]
    for number in range(len(terms)):
        sums += _rivals(fitter, candidates, terms, number)
    return fitter.judge(sums)


def _scores(fitter: Fitter, candidates: list[Configuration], column: str) -> np.ndarray:
    cells, size = fitter.cells.using(column), 4 * FIRST_SAMPLE_CELLS
    return sample_scores(
        fitter.engine, cells, replace(fitter.settings, criterion=DEBIASED), candidates, size
    ).round(7)


def _rank_one(fitter: Fitter, configuration: Configuration, column: str, rank: int = 1) -> Term:
    return fitter.fit([Recipe(configuration, 1, (Phase(12, rank=rank),), THOROUGH, column=column)])[0]


def _refit(fitter: Fitter, term: Term, wider: bool = False) -> Term:
    phase = Phase(20, rank=term.factors.rank + 2) if wider else Phase(8)
    return fitter.fit([Recipe(term.configuration, 1, (phase,), THOROUGH, term, term.column)])[0]


def _rivals(
    fitter: Fitter, candidates: list[Configuration], terms: list[Term], number: int
) -> list[list[Term]]:
    others = [term for at, term in enumerate(terms) if at != number]
    column = write_residual(fitter.engine, fitter.cells, others)
    taken = [term.configuration for term in terms]
    scores = _scores(fitter, candidates, column)
    leading = np.argsort(-scores, kind="stable")[: _RIVALS + 1]
    rivals = [
        candidates[at] for at in leading if scores[at] > 0.9 * scores.max() and candidates[at] not in taken
    ]
    return [[*others, _rank_one(fitter, rival, column, terms[number].factors.rank)] for rival in rivals]


def _with_best_rival(
    fitter: Fitter, candidates: list[Configuration], terms: list[Term], number: int
) -> list[Term]:
    """An early term was chosen while the later ones still clouded the criterion, so it may not be the best."""
    best = min(
        fitter.judge([terms, *_rivals(fitter, candidates, terms, number)]), key=lambda entry: entry.error
    )
    if best.member.terms[-1].stored:
        return terms
    return [
        *terms[:number],
        *store_rows(fitter.engine, fitter.cells, best.member.terms[-1:]),
        *terms[number + 1 :],
    ]
