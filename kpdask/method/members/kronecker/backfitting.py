"""Fit the terms of a sum on all cells, each to what the others leave, with the solver that is linear in the rank."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kpdask.engine.rearranged import Rearranged, panels_for, rearrange_cells, run_passes
from kpdask.geometry.configuration import Configuration
from kpdask.method.members.kronecker.descent import MOST_SWEEPS, Descent
from kpdask.method.members.kronecker.diagonal import CLIP, DiagonalFactors
from kpdask.method.members.kronecker.passes import write_residual
from kpdask.method.members.kronecker.priors import NOISE_FLOOR
from kpdask.method.members.kronecker.term import Stored, Term
from kpdask.method.model.training import Training

# Sweeps in one term's turn. Taking the others' residual costs about as much as these.
_SWEEPS_IN_TURN = 3
_MOST_ROUNDS = 20


def diagonal_factors(term: Term) -> DiagonalFactors:
    assert isinstance(term.factors, DiagonalFactors)
    return term.factors


def parameters(terms: Sequence[Term]) -> float:
    """About as many as the terms have, without the rows that are empty or too short to fix theirs."""
    count = 0.0
    for term in terms:
        factors = diagonal_factors(term)
        by_rows = min(factors.rank * term.configuration.rows, factors.counts.sum() / 2)
        count += by_rows + factors.rank * np.count_nonzero(factors.seen)
    return float(count)


def beside(terms: Sequence[Term], configuration: Configuration) -> list[Term]:
    return [term for term in terms if term.configuration != configuration]


def matrix_for(training: Training, terms: Sequence[Term], configuration: Configuration) -> Rearranged:
    """What the terms of other configurations leave, rearranged for this one."""
    engine = training.engine
    cells = training.cells
    own = [term.pieces for term in terms if term.configuration == configuration]
    panels = own[0] if own else panels_for(engine, cells, configuration, training.settings.rank or 0)
    column = write_residual(engine, cells, beside(terms, configuration))
    return rearrange_cells(engine, cells.using(column), configuration, training.fold, panels)


def empty_term(training: Training, matrix: Rearranged) -> Term:
    clip = float(np.finfo(np.float32).max) ** 0.5 if training.settings.keep_outliers else CLIP
    factors = DiagonalFactors.of_rank_zero(matrix.counts, max(matrix.mean_square, NOISE_FLOOR), clip)
    return Term(matrix.configuration, factors, fold=training.fold, stored=Stored("", matrix.panels.tile))


def descend(
    training: Training,
    matrix: Rearranged,
    term: Term,
    others: Sequence[Term],
    tolerance: float,
    most_sweeps: int = MOST_SWEEPS,
    added: np.ndarray | None = None,
    prunes: bool = True,
) -> Term:
    """The term after some sweeps, with the columns `added` as new components. Its rank may fall, even to zero."""
    assert term.stored is not None
    factors = replace(diagonal_factors(term), counts=matrix.counts, seen=matrix.counts > 0)
    if added is not None:
        factors = factors.widened(added)
    carry = np.eye(term.factors.rank, factors.rank, dtype=np.float32)
    spent = parameters([other for other in others if isinstance(other.factors, DiagonalFactors)])
    solver = Descent(factors, carry, most_sweeps, tolerance, spent, prunes)
    solver, rows = run_passes(training.engine, "Fitting", matrix, solver, term.stored.name)
    stored = replace(term.stored, name=rows)
    return replace(
        term, factors=solver.factors, fold=training.fold, stored=stored, changes=solver.changes, stopped=solver.stopped
    )


def settle(
    training: Training, terms: Sequence[Term], tolerance: float, rounds: int = _MOST_ROUNDS, prunes: bool = True
) -> list[Term]:
    """Refit the terms in turn until none gains. A term whose components all die is left out."""
    terms = list(terms)
    for _ in range(rounds):
        is_alone = len(terms) == 1
        gains: list[float] = []
        for configuration in [term.configuration for term in terms]:
            turned = training.engine.journal.step(partial(take_turn, training, terms, configuration, tolerance, prunes))
            terms = with_term(terms, turned)
            gains += turned.changes[:1]
        if is_alone or max(gains, default=0.0) <= tolerance:
            break
    return terms


def take_turn(
    training: Training, terms: Sequence[Term], configuration: Configuration, tolerance: float, prunes: bool
) -> Term:
    (term,) = (term for term in terms if term.configuration == configuration)
    others = beside(terms, configuration)
    matrix = matrix_for(training, terms, configuration)
    sweeps = _SWEEPS_IN_TURN if others else MOST_SWEEPS
    return descend(training, matrix, term, others, tolerance, sweeps, prunes=prunes)


def with_term(terms: Sequence[Term], new: Term) -> list[Term]:
    """In place of the term of its configuration, or else last. A term of rank zero only takes that one away."""
    joined = [new if term.configuration == new.configuration else term for term in terms]
    if not any(term is new for term in joined):
        joined.append(new)
    return [term for term in joined if term.factors.rank]
