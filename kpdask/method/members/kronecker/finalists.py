"""Thorough fits of the configurations that screening favoured, and hybrids of them."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from kpdask.geometry.candidates import Scored
from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.fitter import BEHIND, FAR_BEHIND, Fitter, Request
from kpdask.method.members.kronecker.hybrids import pursue, with_local_term
from kpdask.method.members.kronecker.screening import Screened, quick_request, without_outshifted
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.selection import choose_members, least_gain
from kpdask.method.model.training import Candidate

_ROWS_PER_CLASS = 300
_DOUBT_HOLES, _MOST_DOUBT = 10, 0.05
# A quick fit with this many times the best error is too far behind to catch up.
_WITHIN_REACH = 1.5


def finalists(fitter: Fitter, selection: Sequence[Scored], screened: list[Screened]) -> list[Candidate[KroneckerSum]]:
    if fitter.are_hopeless(screened):
        best = min(screened, key=lambda entry: entry.error)
        (term,) = fitter.fit([quick_request(fitter, best.configuration, best.shifted)])
        return [Candidate(KroneckerSum((term,)), best.estimate, best.error)]
    settings, pool = fitter.settings, perfected(fitter, promising(fitter, screened))
    unshifted = [entry for entry in pool if entry.member.terms[0].shifts == 1]
    if settings.terms == 1 or settings.rank or not unshifted:
        return pool
    least = min(entry.error for entry in (*pool, *fitter.rivals))
    if min(entry.error for entry in unshifted) < 1.25 * least:
        hybrids = pursue(fitter, [scored.configuration for scored in selection], least)
        pool, unshifted = pool + hybrids, unshifted + hybrids
    local = [entry for entry in screened if entry.shifted and fitter.held.has_skill(entry.error)]
    # In a large table it would cost several passes, and the members that follow time stand in for it.
    is_covered = fitter.axes.column is not None and fitter.rivals and fitter.dwarfs(fitter.effort.series_cells)
    if local and fitter.effort.local_rounds and not is_covered:
        base = min(unshifted, key=lambda entry: entry.error).member.terms
        # The smallest good block, which is the least able to mimic the other terms.
        good = [entry for entry in local if entry.error < 1.3 * min(other.error for other in local)]
        nearby = min((entry.configuration for entry in good), key=lambda c: c.columns)
        pool += with_local_term(fitter, base, nearby, min(entry.error for entry in (*pool, *fitter.rivals)))
    return [entry for entry in pool if len(entry.member.terms) <= (settings.terms or np.inf)]


def perfected(fitter: Fitter, entries: list[Screened]) -> list[Candidate[KroneckerSum]]:
    requests = [_thorough(fitter, entry) for entry in entries]
    return fitter.engine.in_batches(partial(_perfect, fitter), requests, [request.footprint for request in requests])


def promising(fitter: Fitter, screened: list[Screened]) -> list[Screened]:
    """Those that add to a blend with each other and the other kinds, and a few that might with a higher rank."""
    held, terms, lag = fitter.held, fitter.settings.terms, fitter.lag_of(screened)
    if terms is None:
        screened = without_outshifted(screened)
    most = terms or min(fitter.effort.finalists, 1 if lag > FAR_BEHIND else 3 if lag > BEHIND else len(screened))
    gain = -np.inf if terms else max(0.002, least_gain(fitter))
    # Only rivals that are well ahead take part, since thorough fits will overtake the others.
    rivals = [rival.estimate for rival in fitter.rivals if rival.error * BEHIND < min(e.error for e in screened)]
    chosen = choose_members(held.values, [e.estimate for e in screened] + rivals, most + bool(rivals), gain)
    entries = [min(screened, key=lambda entry: entry.error), *(screened[at] for at in chosen if at < len(screened))]
    useful = sorted((entry for entry in screened if held.has_skill(entry.error)), key=lambda entry: entry.error)
    close = [entry for entry in useful if entry.error < _WITHIN_REACH * useful[0].error]
    entries += [entry for entry in close if entry.shifted][:1] + [entry for entry in close if not entry.shifted][:1]
    entries += close[:most] if least_gain(fitter) < 0 else []
    return list({id(entry): entry for entry in entries}.values())[: most + (lag <= BEHIND)]


def _thorough(fitter: Fitter, entry: Screened) -> Request:
    effort = fitter.effort
    if entry.shifted:
        return Request(entry.configuration, effort.shifts, effort.growth, effort.thorough)
    return Request(entry.configuration, 1, effort.unshifted_phases(entry.rank), effort.thorough)


def _perfect(fitter: Fitter, requests: list[Request]) -> list[Candidate[KroneckerSum]]:
    """Fit each request, try each refinement on top, and keep whatever predicts best."""
    best = fitter.judge([[term] for term in fitter.fit(requests)])
    # Classes guard against wild rows, of which a few holes may happen to hold none, so a near tie goes to them.
    doubt = min(_MOST_DOUBT, _DOUBT_HOLES / fitter.held.holes)
    for refine, allowance in ((_with_higher_rank, 0), (_with_more_rows, 0), (_with_classes, doubt)):
        numbers = _worth_classes(fitter, best) if refine is _with_classes else range(len(best))
        refined = {at: request for at in numbers if (request := refine(fitter, best[at].member.terms[0]))}
        judged = fitter.judge([[term] for term in fitter.fit(list(refined.values()))])
        for at, entry in zip(refined, judged, strict=True):
            best[at] = entry if entry.error < best[at].error * (0.999 + allowance) else best[at]
    return best


def _worth_classes(fitter: Fitter, fits: list[Candidate[KroneckerSum]]) -> Sequence[int]:
    """Classes cost more than the fit itself, so they go to the best and to those that add most to it."""
    if fitter.settings.terms or fitter.folds_for_holes > 1:
        return range(len(fits))
    return choose_members(fitter.held.values, [entry.estimate for entry in fits], fitter.effort.classed, -np.inf)


def _with_higher_rank(fitter: Fitter, term: Term) -> Request | None:
    """Only for long rows: with short ones the cost, cubic in the rank, buys next to nothing."""
    cells_per_row = fitter.cells.staged.observed / term.configuration.rows
    if (
        term.shifts == 1
        and term.factors.rank >= fitter.effort.growth[-1].rank - 1
        and cells_per_row > 3 * term.factors.rank
    ):
        return fitter.continuing(term, *fitter.effort.further_growth, sample=fitter.effort.thorough)
    return None


def _with_more_rows(fitter: Fitter, term: Term) -> Request | None:
    if term.shifts == 1 and fitter.is_sampled(term.configuration, fitter.effort.thorough):
        return fitter.continuing(term, Phase(4, rank=term.factors.rank + 2), sample=fitter.effort.wide)
    return None


def _with_classes(fitter: Fitter, term: Term) -> Request | None:
    rows = sum(prod(part.shape) for part in fitter.rows_for(term.configuration, term.shifts, fitter.effort.thorough))
    most = fitter.effort.most_classes if term.shifts > 1 else fitter.effort.most_unshifted_classes
    classes = min(most, rows // _ROWS_PER_CLASS)
    if classes < 2 or term.factors.rank > fitter.effort.growth[-1].rank + 2:
        return None
    # A class may need components that the rows as a whole did not.
    rank = min(term.factors.rank + 3, fitter.effort.growth[-1].rank)
    return fitter.continuing(term, Phase(12, rank=rank, classes=classes))
