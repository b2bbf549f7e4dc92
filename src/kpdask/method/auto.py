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
from kpdask.geometry.tiling import Tiling
from kpdask.kernels.folds import FoldRule
from kpdask.method.blending import choose_members, learn_gain, learn_weights
from kpdask.method.ensemble import Ensemble, Member, blend, calibrate
from kpdask.method.fitting import QUICK, THOROUGH, VALIDATION_FOLD, WHOLE, Fitter, Judged, Recipe, describe
from kpdask.method.hybrid import backfit, pursue
from kpdask.method.outcome import Outcome, Trial
from kpdask.method.passes import store_rows, write_residual
from kpdask.method.screening import Screened, screen, shortlist
from kpdask.method.selection import Scored, criterion_cells
from kpdask.method.settings import AUTO, DEBIASED, Settings
from kpdask.method.survey import survey
from kpdask.method.terms import Estimate, Term
from kpdask.method.validation import HeldOut, hold_out
from kpdask.method.variational import Phase

# Above this many cells the output pass, not the search, sets the time, so each member must earn more.
_LARGE = 8_000_000
_FEW_HOLES = 200
_GROWTH = (Phase(8, rank=8), Phase(8, rank=16), Phase(10, rank=28))
_FURTHER_GROWTH = (Phase(10, rank=48), Phase(10, rank=80))
_ROWS_PER_CLASS, _MOST_CLASSES = 300, 6


def fit_auto(engine: Engine, cells: Cells, settings: Settings) -> Outcome:
    cells, step = criterion_cells(cells, DEBIASED), engine.journal.step
    staged = cells.staged
    ensemble = Ensemble(
        AUTO, (), cells.centre, cells.scale, staged.mean, fallback_variance=float(staged.deviation > 0)
    )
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
    screened = step(partial(screen, fitter, selection))
    log.info("Screened %d configurations", len(screened))
    trials = [Trial("screening", entry.label, entry.rank, 1, entry.error) for entry in screened]
    if not screened:
        return Outcome(ensemble, selection, trials, len(held), held.error(0.0), held.error(0.0), [])
    pool = step(partial(_finalists, fitter, selection, screened))
    trials += [_trial("finalists", entry.member.terms, 1, entry.error) for entry in pool]

    chosen = _choose(fitter, pool)
    estimates = [entry.estimate for entry in chosen]
    for count, entry in enumerate(chosen, 1):
        error = _cross_fitted_error(held, estimates[:count])
        trials.append(_trial("blend", entry.member.terms, count, error))
    weights, gain = _weigh(held, estimates, np.ones(len(held), bool))
    members = [replace(entry.member, weight=weight) for entry, weight in zip(chosen, weights, strict=True)]
    ensemble = replace(ensemble, members=tuple(members), gain=gain)
    ensemble = replace(ensemble, calibration=calibrate(held.values, ensemble.combine(estimates)))
    log.info("Fitting to all observed cells: %s", "; ".join(describe(member.terms) for member in members))
    members = step(partial(_refit_on_all, replace(fitter, fold=0), members))
    return Outcome(
        replace(ensemble, members=tuple(members)), selection, trials, len(held), error, held.error(0.0), []
    )


def _trial(stage: str, terms: Sequence[Term], count: int, error: float) -> Trial:
    return Trial(stage, describe(terms), sum(term.factors.rank for term in terms), count, error)


def _is_large(fitter: Fitter) -> bool:
    return prod(fitter.cells.staged.shape) > _LARGE


def _holes(held: HeldOut) -> float:
    """About how many independent pieces of evidence the held-out cells are."""
    rule = held.rule
    counts = [len(np.unique(Tiling(rule.shape, hole).number_of(held.indices))) for hole in rule.holes]
    return 1 / sum(
        share**2 / max(1.0, count * share) for share, count in zip(rule.shares, counts, strict=True)
    )


def _least_gain(fitter: Fitter) -> float:
    """What a member must take off the error. Few holes cannot show that, and then averaging is the safer bet."""
    if _is_large(fitter):
        return 0.01
    return (
        -0.01
        if _holes(fitter.held) < _FEW_HOLES < len(fitter.held) / 10
        else 0.0005 + 4 / max(1, len(fitter.held))
    )


def _finalists(fitter: Fitter, selection: Sequence[Scored], screened: list[Screened]) -> list[Judged]:
    """Thorough fits of the configurations that complement each other, and hybrids of them."""
    held, settings, large = fitter.held, fitter.settings, _is_large(fitter)
    most = settings.terms or (3 if large else 5)
    least_gain = -np.inf if settings.terms else max(0.002, _least_gain(fitter))
    entries = [
        screened[at] for at in choose_members(held.values, [e.estimate for e in screened], most, least_gain)
    ]
    useful = sorted((e for e in screened if e.error < 0.98 * held.error(0.0)), key=lambda e: e.error)
    # Either kind may gain much from a higher rank, and few holes cannot tell close rivals apart.
    extra = [next((e for e in useful if e.shifted == kind), None) for kind in (True, False)]
    extra = [e for e in extra if e and e.error < 1.5 * useful[0].error]
    extra += [e for e in useful[:most] if _least_gain(fitter) < 0 and e.error < 1.5 * useful[0].error]
    entries = list({id(entry): entry for entry in entries + extra}.values())[: most + 1]
    recipes = [_thorough(fitter, entry) for entry in entries]
    pool = fitter.engine.in_batches(
        partial(_perfect, fitter), recipes, [recipe.footprint for recipe in recipes]
    )
    if settings.terms == 1 or settings.rank:
        return pool
    best = min(entry.error for entry in pool)
    unshifted = [entry for entry in pool if entry.member.terms[0].shifts == 1]
    if unshifted and min(entry.error for entry in unshifted) < 1.25 * best:
        hybrids = pursue(fitter, [scored.configuration for scored in selection])
        pool, unshifted = pool + hybrids, unshifted + hybrids
    if unshifted:
        pool += _with_local_residual(fitter, min(unshifted, key=lambda entry: entry.error), screened)
    return [entry for entry in pool if len(entry.member.terms) <= (settings.terms or np.inf)]


def _shifts(fitter: Fitter) -> int:
    return 8 if _is_large(fitter) else 32


def _thorough(fitter: Fitter, entry: Screened) -> Recipe:
    if entry.shifted:
        return Recipe(entry.configuration, _shifts(fitter), _GROWTH, THOROUGH)
    return Recipe(entry.configuration, 1, (*_GROWTH, Phase(20)), THOROUGH)


def _perfect(fitter: Fitter, recipes: list[Recipe]) -> list[Judged]:
    """Fit each recipe, try each refinement on top, and keep whatever predicts best."""
    best = fitter.judge([[term] for term in fitter.fit(recipes)])
    for refine in (_with_higher_rank, _with_all_rows, _with_classes):
        refined = {
            at: recipe for at, entry in enumerate(best) if (recipe := refine(fitter, entry.member.terms[0]))
        }
        judged = fitter.judge([[term] for term in fitter.fit(list(refined.values()))])
        for at, entry in zip(refined, judged, strict=True):
            best[at] = entry if entry.error < best[at].error * 0.999 else best[at]
    return best


def _continued(term: Term, *phases: Phase) -> Recipe:
    return Recipe(
        term.configuration,
        term.shifts,
        phases,
        THOROUGH if term.shifts > 1 else WHOLE,
        term,
        term.column,
    )


def _with_higher_rank(fitter: Fitter, term: Term) -> Recipe | None:
    """Only for long rows: with short ones the cost, cubic in the rank, buys next to nothing."""
    cells_per_row = fitter.cells.staged.observed / term.configuration.rows
    if (
        term.shifts == 1
        and term.factors.rank >= _GROWTH[-1].rank - 1
        and cells_per_row > 3 * term.factors.rank
    ):
        return replace(_continued(term, *_FURTHER_GROWTH), sample=THOROUGH)
    return None


def _with_all_rows(fitter: Fitter, term: Term) -> Recipe | None:
    if term.shifts == 1 and fitter.rows_for(term.configuration, 1, THOROUGH)[0].picks is not None:
        return _continued(term, Phase(4, rank=term.factors.rank + 2))
    return None


def _with_classes(fitter: Fitter, term: Term) -> Recipe | None:
    rows = sum(prod(part.shape) for part in fitter.rows_for(term.configuration, term.shifts, THOROUGH))
    classes = min(_MOST_CLASSES, rows // _ROWS_PER_CLASS)
    if classes < 2 or term.factors.rank > _GROWTH[-1].rank + 2 or (term.shifts == 1 and _is_large(fitter)):
        return None
    return _continued(term, Phase(12, classes=classes))


def _with_local_residual(fitter: Fitter, base: Judged, screened: list[Screened]) -> list[Judged]:
    """A global pattern often leaves smooth anomalies, which a local block can add."""
    local = [entry for entry in screened if entry.shifted and entry.error < 0.98 * fitter.held.error(0.0)]
    if not local:
        return []
    terms = list(base.member.terms)
    terms[-1:] = terms[-1:] if terms[-1].stored else store_rows(fitter.engine, fitter.cells, terms[-1:])
    column = write_residual(fitter.engine, fitter.cells, terms)
    configuration = min(local, key=lambda entry: entry.error).configuration
    added = fitter.fit([Recipe(configuration, _shifts(fitter), _GROWTH[:2], QUICK, column=column)])
    return [entry for entry in fitter.judge([terms + added]) if entry.error < 0.98 * base.error]


def _choose(fitter: Fitter, pool: list[Judged]) -> list[Judged]:
    terms, estimates = fitter.settings.terms, [entry.estimate for entry in pool]
    if terms is None:
        most, least_gain = 3 if _is_large(fitter) else 6, _least_gain(fitter)
        return [pool[at] for at in choose_members(fitter.held.values, estimates, most, least_gain)]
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
    holes = _holes(held) * np.count_nonzero(where) / max(1, len(held))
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
    def recipe(term: Term) -> Recipe:
        return _continued(term, Phase(3 if _is_large(fitter) else 15 if term.shifts == 1 else 8))

    engine, cells = fitter.engine, fitter.cells
    singles = [member.terms[0] for member in members if len(member.terms) == 1]
    refitted = iter(store_rows(engine, cells, fitter.fit([recipe(term) for term in singles])))
    finished = []
    for member in members:
        terms = list(member.terms)
        if len(terms) == 1:
            terms = [next(refitted)]
        for _ in range(min(2, sum(term.shifts == 1 for term in terms)) if len(terms) > 1 else 0):
            terms = backfit(engine, cells, terms, lambda term: fitter.fit([recipe(term)])[0])
        finished.append(replace(member, terms=tuple(terms)))
    return finished
