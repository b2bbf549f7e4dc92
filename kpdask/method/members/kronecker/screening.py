"""Find the block shapes that predict held-out cells, by quick fits of many."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

from kpdask.basics import Shape
from kpdask.geometry.candidates import (
    Scored,
    block_sides,
    configurations,
    default_min_side,
    is_mixed,
    may_shift,
    neighbouring_blocks,
    seasonal_blocks,
    spans_periods,
    starting_blocks,
)
from kpdask.geometry.configuration import Configuration
from kpdask.kernels import streams
from kpdask.method.criterion import candidates_for, criterion_cells, sample_scores
from kpdask.method.members.kronecker.fitter import Fitter, Request
from kpdask.method.model.member import Estimate
from kpdask.method.model.selection import choose_members

_SMALLEST_SIDE = 4
_EVERY_SIDE_OF_A_SERIES = 128
_OBSERVED_PER_STARTING_BLOCK = 20


@dataclass(frozen=True)
class Screened:
    """A quick fit's predictions. Its factors are not kept: together they could fill the driver."""

    configuration: Configuration
    shifted: bool
    label: str
    rank: int
    estimate: Estimate
    error: float


def shortlist(fitter: Fitter) -> list[Scored]:
    """The configurations that lead on the criterion, scored on samples. Among many, it climbs axis by axis."""
    engine, settings, effort = fitter.engine, fitter.settings, fitter.effort
    cells = criterion_cells(fitter.cells, settings.criterion)
    shape, observed = cells.staged.shape, cells.staged.observed
    sides = [sorted({*block_sides(n, True), *found}) for n, found in zip(shape, fitter.periods, strict=True)]
    if sum(n > 1 for n in shape) == 1:
        sides = [
            sorted({*each, *range(1, min(n, _EVERY_SIDE_OF_A_SERIES))}) for n, each in zip(shape, sides, strict=True)
        ]
    every = candidates_for(shape, settings)
    if not settings.blocks:
        every = configurations(shape, sides, settings.min_side or _SMALLEST_SIDE) or every
    every = [c for c in every if c.short_side >= (settings.rank or 1)]
    scores: dict[Configuration, float] = {}

    def score(candidates: Iterable[Configuration], size: float) -> list[Configuration]:
        fresh = [c for c in candidates if c not in scores]
        scores.update(zip(fresh, sample_scores(engine, cells, settings, fresh, size, fitter.fold), strict=True))
        ranked = sorted(scores, key=lambda c: (-round(scores[c], 7), c.block))
        # Tiny short sides explain much of any smooth array, and must not crowd the balanced ones out.
        balanced = [c for c in ranked if c.short_side >= default_min_side(shape) or settings.blocks]
        kept = {*balanced[: effort.shortlist - 4], *[c for c in ranked if c not in balanced][:4]}
        return [c for c in ranked if c in kept or settings.blocks]

    # The criterion sees one product, which can hardly lead where another kind leaves so little.
    is_outdone = any(rival.error < effort.little_left * fitter.held.error(0.0) for rival in fitter.rivals)
    size, most = effort.criterion_cells / 2, effort.most_scored // (3 if is_outdone else 1)
    if len(every) <= most:
        best = score(every, size)
    else:
        best = score(
            [every[at] for at in settings.random(streams.SCORED_CANDIDATES).permutation(len(every))[: most // 2]], size
        )
        for _ in range(min(effort.climbs, 1) if is_outdone else len(shape) + 1):
            leaders = [best[0], max(best, key=lambda c: (c.short_side >= default_min_side(shape), scores[c]))]
            best = score([c for c in every if any(_axes_apart(c, leader) == 1 for leader in leaders)], size)
    if observed > size:
        scores.clear()
        best = score(best, (4 if is_outdone else 16) * size)
    total = cells.scale * observed**0.5
    return [Scored(c, float(total * scores[c])) for c in best]


def _axes_apart(left: Configuration, right: Configuration) -> int:
    return sum(a != b for a, b in zip(left.block, right.block, strict=True))


def screen(fitter: Fitter, selection: Sequence[Scored]) -> list[Screened]:
    """Try the criterion's leaders, ordinary low rank and local blocks, then the neighbours of those that help."""
    settings, staged = fitter.settings, fitter.cells.staged
    leaders = _leaders(fitter, selection)
    if not settings.blocks:
        leaders += [Configuration.of(staged.shape, block) for block in seasonal_blocks(staged.shape, fitter.seasons)]
    blocks = settings.blocks or starting_blocks(staged.shape, cells_per_starting_block(fitter))
    return screen_blocks(fitter, blocks, leaders=leaders)


def cells_per_starting_block(fitter: Fitter) -> float:
    return _OBSERVED_PER_STARTING_BLOCK / fitter.cells.staged.rate


def screen_blocks(
    fitter: Fitter, blocks: Iterable[Shape], folded: int | None = None, leaders: Sequence[Configuration] = ()
) -> list[Screened]:
    """The `leaders` are tried unshifted. On an array that is `folded` at an axis, only blocks that span periods are."""
    settings, effort, shape = fitter.settings, fitter.effort, fitter.cells.staged.shape
    tried: dict[tuple[Configuration, bool], Screened] = {}

    def attempt(wanted: Iterable[tuple[Configuration, bool]], most: int | None = None) -> None:
        fresh = [pair for pair in dict.fromkeys(wanted) if pair not in tried and _is_worthwhile(fitter, *pair)]
        fresh = [pair for pair in fresh if folded is None or spans_periods(shape, folded, pair[0].block)][:most]
        requests = [quick_request(fitter, *pair) for pair in fresh]
        found = fitter.engine.in_batches(partial(_try, fitter), requests, [request.footprint for request in requests])
        tried.update(zip(fresh, found, strict=True))

    blocks = list(blocks)
    # Of folded blocks, the extremes go first: one series over all periods, and all series over a few.
    first = [block for block in blocks if not is_mixed(shape, block)] if folded is None else [blocks[1], *blocks[-2:]]
    if fitter.rivals and effort.member_gain:
        attempt([*((c, False) for c in leaders), *(_natural(shape, block) for block in first)])
        if fitter.are_hopeless(list(tried.values())):
            return list(tried.values())
    attempt([*((c, False) for c in leaders), *(_natural(shape, block) for block in blocks)])
    for _ in range(0 if settings.blocks or not tried else effort.climbs):
        if fitter.lag_of(pool := list(tried.values())) > effort.climbing_lag:
            break
        chosen = choose_members(fitter.held.values, [entry.estimate for entry in pool], 3, 0.01)
        local = [entry for entry in pool if entry.shifted and fitter.held.has_skill(entry.error)]
        # The best local block is always followed up: a better size may overtake the leaders.
        leading = [pool[at] for at in chosen if pool[at].shifted] + sorted(local, key=lambda entry: entry.error)[:1]
        around = [list(neighbouring_blocks(shape, entry.configuration.block)) for entry in leading]
        attempt((_natural(shape, block) for blocks in around for block in blocks), effort.neighbours_per_climb)
    if rival := _best_shiftable(list(tried.values())):
        attempt([_natural(shape, rival.configuration.block)])
    return list(tried.values())


def quick_request(fitter: Fitter, configuration: Configuration, shifted: bool) -> Request:
    effort = fitter.effort
    return Request(
        configuration,
        effort.quick_shifts if shifted else 1,
        effort.screening_phases(configuration.columns),
        effort.quick,
    )


def _leaders(fitter: Fitter, selection: Sequence[Scored]) -> list[Configuration]:
    """The best by the criterion, and the best of the balanced. In a large array, each may cost a full pass."""
    settings, least_side = fitter.settings, default_min_side(fitter.cells.staged.shape)
    balanced = [scored for scored in selection if scored.configuration.short_side >= least_side]
    leaders = list(selection if settings.blocks else selection[: settings.terms or 0])
    for group in (selection[:2], balanced[: fitter.effort.balanced_leaders]):
        leaders += [scored for scored in group if scored.score >= fitter.effort.leader_share * group[0].score]
    return [scored.configuration for scored in leaders]


def _best_shiftable(screened: list[Screened]) -> Screened | None:
    unshifted = (e for e in screened if not e.shifted and may_shift(e.configuration.shape, e.configuration.block))
    return min(unshifted, key=lambda entry: entry.error, default=None)


def without_outshifted(screened: list[Screened]) -> list[Screened]:
    """If the best small block does better shifted, its alignment means nothing, and nor does that of the others."""
    best = _best_shiftable(screened)
    twins = (e for e in screened if best and e.configuration.block == best.configuration.block and e.error < best.error)
    if not any(twins):
        return screened
    return [e for e in screened if e.shifted or not may_shift(e.configuration.shape, e.configuration.block)]


def _natural(shape: Shape, block: Shape) -> tuple[Configuration, bool]:
    """Shifted if the block is small enough for that."""
    if may_shift(shape, block):
        return replace(Configuration.of(shape, block), rows_are_blocks=True), True
    return Configuration.of(shape, block), False


def _is_worthwhile(fitter: Fitter, configuration: Configuration, shifted: bool) -> bool:
    settings, staged = fitter.settings, fitter.cells.staged
    if configuration.short_side < (settings.rank or 1):
        return False
    if settings.blocks:
        return True
    if configuration.short_side < (settings.min_side or (1 if shifted else 2)):
        return False
    # Rows that are nearly all empty teach nothing, and in a sparse array they far outnumber the cells.
    return configuration.rows <= max(
        2 * staged.observed * prod(staged.shape) / (prod(staged.shape) - staged.masked), 1000
    )


def _try(fitter: Fitter, requests: list[Request]) -> list[Screened]:
    terms = fitter.fit(requests)
    judged = fitter.judge([[term] for term in terms])
    return [
        Screened(
            term.configuration, term.shifts > 1, entry.member.label, term.factors.rank, entry.estimate, entry.error
        )
        for term, entry in zip(terms, judged, strict=True)
    ]
