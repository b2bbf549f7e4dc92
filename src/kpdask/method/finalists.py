"""Thorough fits of the configurations that screening favoured, and hybrids of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from kpdask.method.blending import choose_members
from kpdask.method.fitting import THOROUGH, WIDE, Fitter, Judged, Recipe
from kpdask.method.hybrid import pursue, with_local_term
from kpdask.method.screening import Screened, without_outshifted
from kpdask.method.selection import Scored
from kpdask.method.terms import Term
from kpdask.method.variational import Phase

_GROWTH = (Phase(8, rank=8), Phase(8, rank=16), Phase(10, rank=28))
_FURTHER_GROWTH = (Phase(10, rank=48), Phase(10, rank=80))
_ROWS_PER_CLASS, _MOST_CLASSES = 300, 6
_FEW_HOLES = 200
# A quick fit with this many times the best error is too far behind to catch up.
_WITHIN_REACH = 1.5


def least_gain(fitter: Fitter) -> float:
    """What a member must take off the error. Few holes cannot show that, and then averaging is the safer bet."""
    held = fitter.held
    if fitter.is_large:
        return 0.01
    return -0.01 if held.holes < _FEW_HOLES < len(held) / 10 else 0.0005 + 4 / max(1, len(held))


def finalists(fitter: Fitter, selection: Sequence[Scored], screened: list[Screened]) -> list[Judged]:
    settings = fitter.settings
    recipes = [_thorough(fitter, entry) for entry in _entrants(fitter, screened)]
    pool = fitter.engine.in_batches(partial(_perfect, fitter), recipes, [recipe.footprint for recipe in recipes])
    unshifted = [entry for entry in pool if entry.member.terms[0].shifts == 1]
    if settings.terms == 1 or settings.rank or not unshifted:
        return pool
    best = min(entry.error for entry in pool)
    if min(entry.error for entry in unshifted) < 1.25 * best:
        hybrids = pursue(fitter, [scored.configuration for scored in selection])
        pool, unshifted = pool + hybrids, unshifted + hybrids
    if local := [entry for entry in screened if entry.shifted and fitter.held.has_skill(entry.error)]:
        base = min(unshifted, key=lambda entry: entry.error).member.terms
        # The smallest good block, which is the least able to mimic the other terms.
        good = [entry for entry in local if entry.error < 1.3 * min(other.error for other in local)]
        nearby = min((entry.configuration for entry in good), key=lambda c: c.columns)
        pool += with_local_term(fitter, base, nearby, min(entry.error for entry in pool))
    return [entry for entry in pool if len(entry.member.terms) <= (settings.terms or np.inf)]


def _entrants(fitter: Fitter, screened: list[Screened]) -> list[Screened]:
    """Those that complement each other in a blend, and a few that might with a higher rank."""
    held, terms = fitter.held, fitter.settings.terms
    if terms is None:
        screened = without_outshifted(screened)
    most = terms or (3 if fitter.is_large else 5)
    gain = -np.inf if terms else max(0.002, least_gain(fitter))
    entries = [screened[at] for at in choose_members(held.values, [e.estimate for e in screened], most, gain)]
    useful = sorted((entry for entry in screened if held.has_skill(entry.error)), key=lambda entry: entry.error)
    close = [entry for entry in useful if entry.error < _WITHIN_REACH * useful[0].error]
    entries += [entry for entry in close if entry.shifted][:1] + [entry for entry in close if not entry.shifted][:1]
    entries += close[:most] if least_gain(fitter) < 0 else []
    return list({id(entry): entry for entry in entries}.values())[: most + 1]


def _thorough(fitter: Fitter, entry: Screened) -> Recipe:
    if entry.shifted:
        return Recipe(entry.configuration, fitter.shifts, _GROWTH, THOROUGH)
    phases: tuple[Phase, ...] = _GROWTH
    if fitter.is_large:
        phases = (
            Phase(8, rank=entry.rank + 2),
            *(replace(p, only_if_full=True) for p in _GROWTH if p.rank > entry.rank + 2),
        )
    return Recipe(entry.configuration, 1, (*phases, Phase(20)), THOROUGH)


def _perfect(fitter: Fitter, recipes: list[Recipe]) -> list[Judged]:
    """Fit each recipe, try each refinement on top, and keep whatever predicts best."""
    best = fitter.judge([[term] for term in fitter.fit(recipes)])
    for refine in (_with_higher_rank, _with_more_rows, _with_classes):
        refined = {at: recipe for at, entry in enumerate(best) if (recipe := refine(fitter, entry.member.terms[0]))}
        judged = fitter.judge([[term] for term in fitter.fit(list(refined.values()))])
        for at, entry in zip(refined, judged, strict=True):
            best[at] = entry if entry.error < best[at].error * 0.999 else best[at]
    return best


def _with_higher_rank(fitter: Fitter, term: Term) -> Recipe | None:
    """Only for long rows: with short ones the cost, cubic in the rank, buys next to nothing."""
    cells_per_row = fitter.cells.staged.observed / term.configuration.rows
    if term.shifts == 1 and term.factors.rank >= _GROWTH[-1].rank - 1 and cells_per_row > 3 * term.factors.rank:
        return Recipe.continuing(term, *_FURTHER_GROWTH, sample=THOROUGH)
    return None


def _with_more_rows(fitter: Fitter, term: Term) -> Recipe | None:
    if term.shifts == 1 and fitter.is_sampled(term.configuration, THOROUGH):
        return Recipe.continuing(term, Phase(4, rank=term.factors.rank + 2), sample=WIDE)
    return None


def _with_classes(fitter: Fitter, term: Term) -> Recipe | None:
    rows = sum(prod(part.shape) for part in fitter.rows_for(term.configuration, term.shifts, THOROUGH))
    classes = min(_MOST_CLASSES, rows // _ROWS_PER_CLASS)
    if classes < 2 or term.factors.rank > _GROWTH[-1].rank + 2 or (term.shifts == 1 and fitter.is_large):
        return None
    return Recipe.continuing(term, Phase(12, classes=classes))
