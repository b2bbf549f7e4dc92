"""Kronecker sums as a kind of member: screen many block shapes, and fit the best thoroughly."""

from dataclasses import replace
from functools import partial

from kpdask.engine.progress import log
from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.finalists import finalists
from kpdask.method.members.kronecker.fitter import Fitter
from kpdask.method.members.kronecker.hybrids import backfit
from kpdask.method.members.kronecker.passes import store_rows
from kpdask.method.members.kronecker.screening import screen, shortlist
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.training import MemberKind, Proposal, Training, Trial


def _fit(training: Training) -> Proposal:
    fitter, step = Fitter(**vars(training)), training.engine.journal.step
    selection = step(partial(shortlist, fitter))
    screened = step(partial(screen, fitter, selection))
    log.info("Screened %d configurations", len(screened))
    pool = step(partial(finalists, fitter, selection, screened)) if screened else []
    trials = [Trial("screening", entry.label, entry.rank, 1, entry.error) for entry in screened]
    return Proposal(pool, trials, selection)


def _refit(training: Training, members: list[KroneckerSum]) -> list[KroneckerSum]:
    fitter, effort = Fitter(**vars(training)), training.effort

    def refit(terms: list[Term]) -> list[Term]:
        sweeps = (effort.refit_sweeps if term.shifts == 1 else effort.shifted_refit_sweeps for term in terms)
        terms = fitter.fit([fitter.continuing(term, Phase(n)) for term, n in zip(terms, sweeps, strict=True)])
        # Even the largest sample can miss a column, such as a sensor that ran only briefly.
        sampled = [
            at for at, t in enumerate(terms) if t.shifts == 1 and fitter.is_sampled(t.configuration, effort.largest)
        ]
        polished = fitter.fit([fitter.continuing(terms[at], Phase(2), sample=effort.everything) for at in sampled])
        for at, term in zip(sampled, polished, strict=True):
            terms[at] = term
        return terms

    engine, cells = fitter.engine, fitter.cells
    singles = [member.terms[0] for member in members if len(member.terms) == 1]
    refitted = iter(store_rows(engine, cells, refit(singles)))
    finished = []
    for member in members:
        terms = list(member.terms)
        if len(terms) == 1:
            terms = [next(refitted)]
        for _ in range(2 if len(terms) > 1 else 0):
            terms = backfit(engine, cells, terms, lambda term: refit([term])[0])
        finished.append(replace(member, terms=tuple(terms)))
    return finished


KRONECKER = MemberKind(KroneckerSum, _fit, _refit)
