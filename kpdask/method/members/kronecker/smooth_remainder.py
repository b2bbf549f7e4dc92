"""A shifted term for the smooth part of what unshifted terms leave."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.configuration import Configuration
from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.fitter import Fitter, Request
from kpdask.method.members.kronecker.passes import store_rows, write_residual
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import Candidate

# The sum, and each further round on it, must leave no more than this share of the error.
_WORTH_IT = 0.98
_SWEEPS = 12


def backfit(engine: Engine, cells: Cells, terms: Sequence[Term], refit: Callable[[Term], Term]) -> list[Term]:
    """Refit each term in turn to the residual of the others, and store it."""
    terms = list(terms)
    for number in range(len(terms)):
        column = write_residual(engine, cells, terms[:number] + terms[number + 1 :])
        refitted = refit(replace(terms[number], column=column, stored=None))
        (terms[number],) = store_rows(engine, cells, [refitted])
    return terms


def with_local_term(
    fitter: Fitter, terms: Sequence[Term], nearby: Configuration, to_beat: float
) -> list[Candidate[KroneckerSum]]:
    """The terms and a shifted one, if that sum has less error than `to_beat`.

    Whichever is fitted first soaks up part of the other's signal, so several starts are tried.
    """
    engine = fitter.engine
    cells = fitter.cells
    effort = fitter.effort

    def fit(request: Request) -> Term:
        return fitter.fit([request])[0]

    def local(others: Sequence[Term]) -> Term:
        column = write_residual(engine, cells, others)
        return fit(Request(nearby, effort.local_shifts, effort.local_growth, effort.quick, column=column))

    def afresh(term: Term) -> Term:
        if term.shifts > 1:
            return fit(Request(nearby, effort.local_shifts, effort.local_growth, effort.thorough, column=term.column))
        phases = effort.local_growth if len(terms) == 1 else (Phase(_SWEEPS, rank=term.factors.rank),)
        return fit(Request(term.configuration, 1, phases, effort.thorough, column=term.column))

    stored = store_rows(engine, cells, terms)
    starts = [[*stored, local(stored)]]
    if len(terms) == 1:
        one_product = fit(Request(terms[0].configuration, 1, (Phase(_SWEEPS, rank=1),), effort.thorough))
        strongest = store_rows(engine, cells, [one_product])
        starts.append([*strongest, local(strongest)])
        starts.append(backfit(engine, cells, [*terms, local([])], afresh))
    best = min(fitter.judge(starts), key=lambda entry: entry.error)
    if best.error >= to_beat:
        return []
    for _ in range(effort.local_rounds):
        (refitted,) = fitter.judge([backfit(engine, cells, best.member.terms, afresh)])
        has_gained = refitted.error < _WORTH_IT * best.error
        best = min(best, refitted, key=lambda entry: entry.error)
        if not has_gained:
            break
    return [best] if best.error < _WORTH_IT * to_beat else []
