"""Thorough fits, by the exact solver, of the configurations that screening favoured."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf, prod

from kpdask.geometry.plan import solves_exactly
from kpdask.method.effort import Phase
from kpdask.method.members.kronecker.fitter import BEHIND, FAR_BEHIND, Fitter, Request
from kpdask.method.members.kronecker.screening import Screened, quick_request, without_outshifted
from kpdask.method.members.kronecker.smooth_remainder import with_local_term
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.kronecker.term import Term
from kpdask.method.model.selection import choose_members, least_gain
from kpdask.method.model.training import Candidate

_Sums = list[Candidate[KroneckerSum]]

# A quick fit with this many times the best error is too far behind to catch up.
_WITHIN_REACH = 1.5
# The finalists when all quick fits lag behind another kind, and what each must add to a blend of quick fits.
_FINALISTS_IF_BEHIND = 3
_LEAST_GAIN = 0.002
# A refinement is kept if it leaves no more than this share of the error.
_BETTER = 0.999
# The rank is raised by this factor while the rows have this many cells for each component, and it pays so much.
_RANK_GROWTH = 1.7
_CELLS_PER_COMPONENT = 3
_PAYING = 0.99
_GROWTH_SWEEPS = 10
# More rows or classes may need this many components that the fit did not, and take these sweeps.
_SPARE_FOR_ROWS = 2
_SPARE_FOR_CLASSES = 3
_ROW_SWEEPS = 4
_CLASS_SWEEPS = 12
_ROWS_PER_CLASS = 300
# Classes guard against wild rows, of which a few holes may hold none. So a tie within 10 / holes goes to them.
_DOUBT_HOLES = 10
_MOST_DOUBT = 0.05
# Any local block within this factor of the best will do for a smooth remainder.
_GOOD_ENOUGH = 1.3


def finalists(fitter: Fitter, screened: list[Screened], has_a_sum: bool) -> _Sums:
    """Unless the pursuit `has_a_sum`, there is at least one, since a model always has a term."""
    if has_a_sum and not fitter.settings.terms:
        screened = [entry for entry in screened if fitter.held.has_skill(entry.error)]
    if not screened:
        return []
    if not fitter.are_hopeless(screened) or fitter.settings.terms:
        return perfected(fitter, promising(fitter, screened))
    if has_a_sum:
        return []
    best = min(screened, key=_error)
    (term,) = fitter.fit([quick_request(fitter, best.configuration, best.shifted)])
    return [Candidate(KroneckerSum((term,)), best.estimate, best.error)]


def with_covariances(fitter: Fitter, term: Term) -> _Sums:
    """A pursued term, taken further by the exact solver."""
    if not fitter.effort.covariance_sweeps:
        return []
    phase = Phase(fitter.effort.covariance_sweeps, rank=term.factors.rank + _SPARE_FOR_ROWS)
    return fitter.judge([fitter.fit([fitter.continuing(term, phase)])])


def local_hybrids(fitter: Fitter, pool: _Sums, screened: list[Screened]) -> _Sums:
    """The best sum of aligned terms, with a shifted term for what it leaves."""
    settings = fitter.settings
    local = [entry for entry in screened if entry.shifted and fitter.held.has_skill(entry.error)]
    bases = [entry for entry in pool if all(_is_plain(fitter, term) for term in entry.member.terms)]
    # In a large table it would cost several passes, and the members that follow time stand in for it.
    is_covered = fitter.axes.column is not None and fitter.rivals and fitter.dwarfs(fitter.effort.series_cells)
    if (
        not (local and bases and fitter.effort.local_rounds)
        or settings.rank
        or is_covered
        or fitter.are_hopeless(screened)
    ):
        return []
    base = min(bases, key=_error).member.terms
    if len(base) >= (settings.terms or inf):
        return []
    # The smallest good block, which is the least able to mimic the other terms.
    good = [entry.configuration for entry in local if entry.error < _GOOD_ENOUGH * min(map(_error, local))]
    nearby = min(good, key=lambda configuration: configuration.columns)
    return with_local_term(fitter, base, nearby, min(map(_error, [*pool, *fitter.rivals])))


def _is_plain(fitter: Fitter, term: Term) -> bool:
    return term.shifts == 1 and solves_exactly(term.configuration.columns, term.factors.rank)


def _error(fit: Screened | Candidate) -> float:
    return fit.error


def perfected(fitter: Fitter, entries: list[Screened]) -> _Sums:
    requests = [_thorough(fitter, entry) for entry in entries]
    return fitter.engine.in_batches(partial(_perfect, fitter), requests, [request.footprint for request in requests])


def promising(fitter: Fitter, screened: list[Screened]) -> list[Screened]:
    """Those that add to a blend with each other and the other kinds, and a few that might with a higher rank."""
    held = fitter.held
    terms = fitter.settings.terms
    lag = fitter.lag_of(screened)
    if terms is None:
        screened = without_outshifted(screened)
    best = min(screened, key=_error)
    most = terms or _most_finalists(fitter, lag, len(screened))
    gain = -inf if terms else max(_LEAST_GAIN, least_gain(fitter))
    # Only rivals that are well ahead take part, since thorough fits will overtake the others.
    rivals = [rival.estimate for rival in fitter.rivals if rival.error * BEHIND < best.error and not terms]
    places = most + 1 if rivals else most
    chosen = choose_members(held.values, [entry.estimate for entry in screened] + rivals, places, gain)
    entries = [best, *(screened[number] for number in chosen if number < len(screened))]
    useful = sorted((entry for entry in screened if held.has_skill(entry.error)), key=_error)
    close = [entry for entry in useful if entry.error < _WITHIN_REACH * useful[0].error]
    entries += [entry for entry in close if entry.shifted][:1]
    entries += [entry for entry in close if not entry.shifted][:1]
    if least_gain(fitter) < 0:
        entries += close[:most]
    distinct = list({id(entry): entry for entry in entries}.values())
    return distinct[: most + 1] if lag <= BEHIND else distinct[:most]


def _most_finalists(fitter: Fitter, lag: float, screened: int) -> int:
    if lag > FAR_BEHIND:
        return 1
    return min(fitter.effort.finalists, _FINALISTS_IF_BEHIND if lag > BEHIND else screened)


def _thorough(fitter: Fitter, entry: Screened) -> Request:
    effort = fitter.effort
    if entry.shifted:
        return Request(entry.configuration, effort.shifts, effort.growth, effort.thorough)
    return Request(entry.configuration, 1, effort.unshifted_phases(entry.rank), effort.thorough)


def _perfect(fitter: Fitter, requests: list[Request]) -> _Sums:
    """Fit each request, try each refinement on top, and keep whatever predicts best."""
    best = fitter.judge([[term] for term in fitter.fit(requests)])

    def refine(refinement: Callable[[Fitter, Term], Request | None], numbers: Sequence[int], bar: float) -> list[int]:
        """Gives those that came out with under `bar` times their error."""
        wanted = {number: refinement(fitter, best[number].member.terms[0]) for number in numbers}
        refined = {number: request for number, request in wanted.items() if request is not None}
        judged = dict(zip(refined, fitter.judge([[term] for term in fitter.fit(list(refined.values()))]), strict=True))
        improved = [number for number, entry in judged.items() if entry.error < bar * best[number].error]
        for number in improved:
            best[number] = judged[number]
        return improved

    growing = list(range(len(best)))
    while growing:
        before = list(best)
        improved = refine(_with_higher_rank, growing, _BETTER)
        growing = [number for number in improved if best[number].error < _PAYING * before[number].error]
    refine(_with_more_rows, range(len(best)), _BETTER)
    doubt = min(_MOST_DOUBT, _DOUBT_HOLES / fitter.held.holes)
    refine(_with_classes, _worth_classes(fitter, best), _BETTER + doubt)
    return best


def _worth_classes(fitter: Fitter, fits: _Sums) -> Sequence[int]:
    """Classes cost more than the fit itself, so they go to the best and to those that add most to it."""
    if fitter.settings.terms or fitter.folds_for_holes > 1:
        return range(len(fits))
    return choose_members(fitter.held.values, [entry.estimate for entry in fits], fitter.effort.classed, -inf)


def _with_higher_rank(fitter: Fitter, term: Term) -> Request | None:
    """Only for long rows: with short ones the cost, cubic in the rank, buys next to nothing."""
    rank = term.factors.rank
    higher = round(_RANK_GROWTH * rank)
    has_used_its_rank = rank >= fitter.effort.growth[-1].rank - 1
    has_long_rows = fitter.cells.staged.observed > _CELLS_PER_COMPONENT * rank * term.configuration.rows
    if fitter.settings.rank or not (has_used_its_rank and has_long_rows):
        return None
    if not solves_exactly(term.configuration.columns, higher):
        return None
    return fitter.continuing(term, Phase(_GROWTH_SWEEPS, rank=higher), sample=fitter.effort.thorough)


def _with_more_rows(fitter: Fitter, term: Term) -> Request | None:
    if term.shifts > 1 or not fitter.is_sampled(term.configuration, fitter.effort.thorough):
        return None
    phase = Phase(_ROW_SWEEPS, rank=term.factors.rank + _SPARE_FOR_ROWS)
    return fitter.continuing(term, phase, sample=fitter.effort.wide)


def _with_classes(fitter: Fitter, term: Term) -> Request | None:
    effort = fitter.effort
    rows = sum(prod(part.shape) for part in fitter.rows_for(term.configuration, term.shifts, effort.thorough))
    most = effort.most_classes if term.shifts > 1 else effort.most_unshifted_classes
    classes = min(most, rows // _ROWS_PER_CLASS)
    usual_rank = effort.growth[-1].rank
    # Every class costs a factorisation for each row, which is too dear at a higher rank.
    if classes < 2 or term.factors.rank > usual_rank + _SPARE_FOR_ROWS:
        return None
    rank = min(term.factors.rank + _SPARE_FOR_CLASSES, usual_rank)
    return fitter.continuing(term, Phase(_CLASS_SWEEPS, rank=rank, classes=classes))
