"""The default method: screen many block shapes, fit the best thoroughly, and blend them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.geometry.configuration import format_shape
from kpdask.kernels.folds import FoldRule
from kpdask.method.blending import choose_members, learn_gain, learn_weights
from kpdask.method.ensemble import Ensemble, Member, blend, calibrated
from kpdask.method.finalists import finalists, least_gain
from kpdask.method.fitting import EVERYTHING, LARGEST, VALIDATION_FOLD, Fitter, Judged, Recipe, describe
from kpdask.method.hybrid import backfit
from kpdask.method.outcome import Outcome, Trial
from kpdask.method.passes import store_rows
from kpdask.method.screening import screen, shortlist
from kpdask.method.selection import criterion_cells
from kpdask.method.settings import AUTO, DEBIASED, Settings
from kpdask.method.survey import survey
from kpdask.method.terms import Estimate, Term
from kpdask.method.validation import HeldOut, hold_out
from kpdask.method.variational import Phase


def fit_auto(engine: Engine, cells: Cells, settings: Settings) -> Outcome:
    cells, step = criterion_cells(cells, DEBIASED), engine.journal.step
    staged = cells.staged
    ensemble = Ensemble(AUTO, (), cells.centre, cells.scale, staged.mean, fallback_variance=float(staged.deviation > 0))
    if not staged.deviation:
        return Outcome(ensemble, [], [], 0, 0.0, 0.0, [])
    found = step(partial(survey, engine, cells, settings))
    scattered = prod(found.holes[0]) == 1
    folds = settings.folds or (10 if scattered and staged.observed > 2000 else 6)
    rule = FoldRule(staged.shape, folds, found.holes, found.shares, settings.seed)
    held = step(partial(hold_out, engine, cells, settings, rule, VALIDATION_FOLD))
    log.info("Holding out 1 in %d cells, in holes of %s", folds, ", ".join(map(format_shape, found.holes)))
    fitter = Fitter(engine, cells, settings, held, VALIDATION_FOLD)

    selection = step(partial(shortlist, engine, cells, settings, found.periods, VALIDATION_FOLD))
    screened = step(partial(screen, fitter, selection, found.seasons))
    log.info("Screened %d configurations", len(screened))
    trials = [Trial("screening", entry.label, entry.rank, 1, entry.error) for entry in screened]
    if not screened:
        return Outcome(ensemble, selection, trials, len(held), held.error(0.0), held.error(0.0), [])
    pool = step(partial(finalists, fitter, selection, screened))
    trials += [_trial("finalists", entry.member.terms, 1, entry.error) for entry in pool]

    chosen = _choose(fitter, pool)
    estimates = [entry.estimate for entry in chosen]
    for count, entry in enumerate(chosen, 1):
        error = _cross_fitted_error(held, estimates[:count])
        trials.append(_trial("blend", entry.member.terms, count, error))
    weights, gain = _weigh(held, estimates, np.ones(len(held), bool))
    members = [replace(entry.member, weight=weight) for entry, weight in zip(chosen, weights, strict=True)]
    ensemble = replace(ensemble, members=tuple(members), gain=gain)
    ensemble = calibrated(ensemble, held.values, ensemble.combine(estimates))
    log.info("Fitting to all observed cells: %s", "; ".join(describe(member.terms) for member in members))
    members = step(partial(_refit_on_all, replace(fitter, fold=0), members))
    return Outcome(
        replace(ensemble, members=tuple(members)),
        selection,
        trials,
        len(held),
        error,
        held.error(0.0),
        [],
        found.oversized,
    )


def _trial(stage: str, terms: Sequence[Term], count: int, error: float) -> Trial:
    return Trial(stage, describe(terms), sum(term.factors.rank for term in terms), count, error)


def _choose(fitter: Fitter, pool: list[Judged]) -> list[Judged]:
    terms, estimates = fitter.settings.terms, [entry.estimate for entry in pool]
    if terms is None:
        most, gain = 3 if fitter.is_large else 6, least_gain(fitter)
        return [pool[at] for at in choose_members(fitter.held.values, estimates, most, gain)]
    chosen: list[Judged] = []
    for at in choose_members(fitter.held.values, estimates, terms, -np.inf):
        if sum(len(entry.member.terms) for entry in [*chosen, pool[at]]) <= terms:
            chosen.append(pool[at])
    return chosen


def _weigh(held: HeldOut, estimates: Sequence[Estimate], where: np.ndarray) -> tuple[list[float], float]:
    values, parts = (
        held.values[where],
        [Estimate(*(array[where] for array in estimate)) for estimate in estimates],
    )
    holes = held.holes * np.count_nonzero(where) / max(1, len(held))
    weights = learn_weights(values, parts, holes)
    return weights, learn_gain(values, blend(parts, weights).mean, holes)


def _cross_fitted_error(held: HeldOut, estimates: Sequence[Estimate]) -> float:
    """Each half of the held-out cells is predicted with weights that were learned on the other half."""
    first, predicted = held.rule.halves(held.indices), np.zeros(len(held))
    for half in (first, ~first):
        weights, gain = _weigh(held, estimates, ~half)
        predicted[half] = gain * blend(estimates, weights).mean[half]
    return held.error(predicted)


def _refit_on_all(fitter: Fitter, members: list[Member]) -> list[Member]:
    def refit(terms: list[Term]) -> list[Term]:
        sweeps = (2 if fitter.is_large else 15 if term.shifts == 1 else 8 for term in terms)
        terms = fitter.fit([Recipe.continuing(term, Phase(n)) for term, n in zip(terms, sweeps, strict=True)])
        # Even the largest sample can miss a column, such as a sensor that ran only briefly.
        sampled = [at for at, t in enumerate(terms) if t.shifts == 1 and fitter.is_sampled(t.configuration, LARGEST)]
        polished = fitter.fit([Recipe.continuing(terms[at], Phase(2), sample=EVERYTHING) for at in sampled])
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
