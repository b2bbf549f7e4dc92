"""Sums of different configurations, each fitted to what the others leave."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.configuration import Configuration
from kpdask.method.criterion import sample_scores
from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.fitter import Fitter, Request
from kpdask.method.members.kronecker.passes import store_rows, write_residual
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import Candidate
from kpdask.method.settings import DEBIASED

_LEAST_GAIN = 0.003
# Settling may remove this factor from a sum's error, and this share of the data's variance.
_REACH, _UNSETTLED = 1.5, 0.03


def backfit(engine: Engine, cells: Cells, terms: Sequence[Term], refit: Callable[[Term], Term]) -> list[Term]:
    """Refit each term in turn to the residual of the others, and store it."""
    terms = list(terms)
    for number in range(len(terms)):
        others = [term for at, term in enumerate(terms) if at != number]
        column = write_residual(engine, cells, others)
        terms[number] = store_rows(engine, cells, [refit(replace(terms[number], column=column, stored=None))])[0]
    return terms


def pursue(fitter: Fitter, candidates: Sequence[Configuration], to_beat: float) -> list[Candidate[KroneckerSum]]:
    """Add one Kronecker product at a time, of the configuration that leads on the residual, while that helps.

    Starting at rank one keeps the first configuration from soaking up terms that another describes more cheaply.
    Returns the sum, if it has several configurations, and its variants with one replaced by a close rival.
    """
    return fitter.engine.journal.step(partial(_pursue, fitter, list(candidates), to_beat))


def _pursue(fitter: Fitter, candidates: list[Configuration], to_beat: float) -> list[Candidate[KroneckerSum]]:
    engine, cells = fitter.engine, fitter.cells
    terms: list[Term] = []
    error = fitter.held.error(0.0)
    within_reach = _REACH * to_beat + _UNSETTLED
    for steps_left in reversed(range(fitter.effort.hybrid_steps)):
        column = write_residual(engine, cells, terms)
        scores = _scores(fitter, candidates, column)
        # A term already in the sum must lead clearly, for its block can mimic a neighbouring one.
        handicap = [0.78 if any(term.configuration == c for term in terms) else 1.0 for c in candidates]
        leader = candidates[int(np.argmax(scores * handicap))]
        added = _fresh(fitter, leader, column)
        # A term removes no more error than it has variance, and judging it can cost several passes.
        if added.factors.variance < fitter.effort.member_gain * error:
            break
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
        before, error = error, fitter.judge([terms])[0].error
        # The strongest products come first, so no later one will gain more.
        if error - steps_left * (before - error) > within_reach:
            break
    if len(terms) < 2 or error > within_reach:
        return []
    terms = _settled(fitter, candidates, terms)
    if len(terms) > 2:
        # A term may have been needed only while the others were unsettled.
        fewer = min(fitter.judge([terms[:at] + terms[at + 1 :] for at in range(len(terms))]), key=lambda e: e.error)
        options = fitter.judge([_settled(fitter, candidates, fewer.member.terms), terms])
        terms = list(options[options[0].error > options[1].error * (1 + _LEAST_GAIN)].member.terms)
    sums = [terms, backfit(engine, cells, terms, partial(_refit, fitter, wider=True))]
    for number in range(len(terms)):
        others = terms[:number] + terms[number + 1 :]
        rivals = _rivals(fitter, candidates, terms, number, fitter.effort.rivals + 1)
        sums += [[*others, rival] for rival in rivals if rival.configuration != terms[number].configuration]
    return fitter.judge(sums)


def _settled(fitter: Fitter, candidates: list[Configuration], terms: Sequence[Term]) -> list[Term]:
    """Where one block can mimic another, the terms start as mixtures, and take some rounds to come apart."""

    def settle() -> list[Term]:
        settled = list(terms)
        for _ in range(fitter.effort.settling_rounds):
            for number in range(len(settled)):
                rival = _rivals(fitter, candidates, settled, number, 1)
                settled[number] = store_rows(fitter.engine, fitter.cells, rival)[0]
        return settled

    return fitter.engine.journal.step(settle)


def with_local_term(
    fitter: Fitter, terms: Sequence[Term], nearby: Configuration, to_beat: float
) -> list[Candidate[KroneckerSum]]:
    """Add a shifted term for the smooth part of the data, if the sum then has less error than `to_beat`.

    Whichever is fitted first soaks up part of the other's signal, so several starts are tried.
    """
    engine, cells, effort = fitter.engine, fitter.cells, fitter.effort

    def local(others: Sequence[Term]) -> Term:
        column = write_residual(engine, cells, others)
        return fitter.fit([Request(nearby, effort.local_shifts, effort.hybrid_growth, effort.quick, column=column)])[0]

    def afresh(term: Term) -> Term:
        if term.shifts > 1:
            return fitter.fit(
                [Request(nearby, effort.local_shifts, effort.hybrid_growth, effort.thorough, column=term.column)]
            )[0]
        phases = effort.hybrid_growth if len(terms) == 1 else (Phase(12, rank=term.factors.rank),)
        return fitter.fit([Request(term.configuration, 1, phases, fitter.effort.thorough, column=term.column)])[0]

    stored = store_rows(engine, cells, terms)
    starts = [[*stored, local(stored)]]
    if len(terms) == 1:
        strongest = store_rows(engine, cells, [_fresh(fitter, terms[0].configuration, cells.column)])
        starts.append([*strongest, local(strongest)])
        starts.append(backfit(engine, cells, [*terms, local([])], afresh))
    best = min(fitter.judge(starts), key=lambda entry: entry.error)
    for _ in range(effort.local_rounds if best.error < to_beat else 0):
        (next_best,) = fitter.judge([backfit(engine, cells, best.member.terms, afresh)])
        gained, best = (
            next_best.error < 0.98 * best.error,
            min(best, next_best, key=lambda entry: entry.error),
        )
        if not gained:
            break
    return [best] if best.error < 0.98 * to_beat else []


def _scores(fitter: Fitter, candidates: list[Configuration], column: str) -> np.ndarray:
    cells, size = fitter.cells.using(column), 4 * fitter.effort.criterion_cells
    return sample_scores(fitter.engine, cells, replace(fitter.settings, criterion=DEBIASED), candidates, size).round(7)


def _fresh(fitter: Fitter, configuration: Configuration, column: str, rank: int = 1) -> Term:
    return fitter.fit([Request(configuration, 1, (Phase(12, rank=rank),), fitter.effort.thorough, column=column)])[0]


def _refit(fitter: Fitter, term: Term, wider: bool = False) -> Term:
    phase = Phase(20, rank=term.factors.rank + 2) if wider else Phase(8)
    return fitter.fit([Request(term.configuration, 1, (phase,), fitter.effort.thorough, term, term.column)])[0]


def _rivals(fitter: Fitter, candidates: list[Configuration], terms: list[Term], number: int, most: int) -> list[Term]:
    """Fits, to the residual of the other terms, of the configurations that lead on it."""
    term, others = terms[number], terms[:number] + terms[number + 1 :]
    column = write_residual(fitter.engine, fitter.cells, others)
    free = [c for c in candidates if all(c != other.configuration for other in others)]
    scores = _scores(fitter, free, column)
    leading = [free[at] for at in np.argsort(-scores, kind="stable")[:most] if scores[at] >= 0.9 * scores.max()]
    return [
        _refit(fitter, replace(term, column=column))
        if configuration == term.configuration
        else _fresh(fitter, configuration, column, term.factors.rank)
        for configuration in leading
    ]
