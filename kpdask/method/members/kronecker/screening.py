"""Find the block shapes that predict held-out cells, by quick fits of many."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

from kpdask.basics import Shape
from kpdask.geometry.candidates import (
    Scored,
    default_min_side,
    is_mixed,
    may_shift,
    neighbouring_blocks,
    seasonal_blocks,
    spans_periods,
    starting_blocks,
)
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.plan import solves_exactly
from kpdask.method.members.kronecker.fitter import Fitter, Request
from kpdask.method.model.member import Estimate
from kpdask.method.model.selection import choose_members

# Enough to fix the few strongest components of a block.
_OBSERVED_PER_STARTING_BLOCK = 20
# The blocks that are followed up are among so many members of a blend, each of which gains this share.
_FOLLOWED_UP = 3
_LEAST_GAIN = 0.01
# So many of the criterion's leaders are tried whatever their shape.
_ANY_LEADERS = 2
# Rows that are nearly all empty teach nothing, and in a sparse array they far outnumber the cells. A few cost little.
_MOST_ROWS_PER_CELL = 2
_FEW_ROWS = 1000


@dataclass(frozen=True)
class Screened:
    """A quick fit's predictions. Its factors are not kept: together they could fill the driver."""

    configuration: Configuration
    shifted: bool
    label: str
    rank: int
    estimate: Estimate
    error: float


def screen(fitter: Fitter, selection: Sequence[Scored] | None) -> list[Screened]:
    """Try the criterion's leaders, ordinary low rank and local blocks, then the neighbours of those that help.

    With no `selection`, only local blocks are tried.
    """
    shape = fitter.cells.staged.shape
    blocks = fitter.settings.blocks or starting_blocks(shape, cells_per_starting_block(fitter))
    if selection is None:
        return screen_blocks(fitter, [block for block in blocks if may_shift(shape, block)])
    leaders = _leaders(fitter, selection)
    if not fitter.settings.blocks:
        leaders += [Configuration.of(shape, block) for block in seasonal_blocks(shape, fitter.seasons)]
    return screen_blocks(fitter, blocks, leaders=leaders)


def cells_per_starting_block(fitter: Fitter) -> float:
    return _OBSERVED_PER_STARTING_BLOCK / fitter.cells.staged.rate


def screen_blocks(
    fitter: Fitter, blocks: Iterable[Shape], folded: int | None = None, leaders: Sequence[Configuration] = ()
) -> list[Screened]:
    """The `leaders` are tried unshifted. On an array that is `folded` at an axis, only blocks that span periods are."""
    effort = fitter.effort
    shape = fitter.cells.staged.shape
    tried: dict[tuple[Configuration, bool], Screened] = {}

    def attempt(wanted: Iterable[tuple[Configuration, bool]], most: int | None = None) -> None:
        fresh = [pair for pair in dict.fromkeys(wanted) if pair not in tried and _is_worthwhile(fitter, *pair)]
        fresh = [pair for pair in fresh if folded is None or spans_periods(shape, folded, pair[0].block)][:most]
        requests = [quick_request(fitter, *pair) for pair in fresh]
        found = fitter.engine.in_batches(partial(_try, fitter), requests, [request.footprint for request in requests])
        tried.update(zip(fresh, found, strict=True))

    blocks = list(blocks)
    unshifted = [(configuration, False) for configuration in leaders]
    if fitter.rivals and effort.member_gain:
        # Of folded blocks, the extremes go first: one series over all periods, and all series over a few.
        first = (
            [block for block in blocks if not is_mixed(shape, block)] if folded is None else [blocks[1], *blocks[-2:]]
        )
        attempt(unshifted + [_natural(shape, block) for block in first])
        if fitter.are_hopeless(list(tried.values())):
            return list(tried.values())
    attempt(unshifted + [_natural(shape, block) for block in blocks])
    climbs = effort.climbs if tried and not fitter.settings.blocks else 0
    for _ in range(climbs):
        if fitter.lag_of(tried.values()) > effort.climbing_lag:
            break
        around = _blocks_to_follow_up(fitter, list(tried.values()))
        attempt((_natural(shape, block) for block in around), effort.neighbours_per_climb)
    rival = _best_shiftable(list(tried.values()))
    if rival is not None:
        attempt([_natural(shape, rival.configuration.block)])
    return list(tried.values())


def _blocks_to_follow_up(fitter: Fitter, screened: list[Screened]) -> list[Shape]:
    chosen = choose_members(fitter.held.values, [entry.estimate for entry in screened], _FOLLOWED_UP, _LEAST_GAIN)
    leading = [screened[number] for number in chosen if screened[number].shifted]
    # The best local block is always followed up: a better size may overtake the leaders.
    local = [entry for entry in screened if entry.shifted and fitter.held.has_skill(entry.error)]
    leading += sorted(local, key=lambda entry: entry.error)[:1]
    shape = fitter.cells.staged.shape
    return [block for entry in leading for block in neighbouring_blocks(shape, entry.configuration.block)]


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
    settings = fitter.settings
    least_side = default_min_side(fitter.cells.staged.shape)
    balanced = [scored for scored in selection if scored.configuration.short_side >= least_side]
    leaders = list(selection if settings.blocks else selection[: settings.terms or 0])
    for group in (selection[:_ANY_LEADERS], balanced[: fitter.effort.balanced_leaders]):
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
    settings = fitter.settings
    staged = fitter.cells.staged
    if configuration.short_side < (settings.rank or 1):
        return False
    if settings.rank and not solves_exactly(configuration.columns, settings.rank):
        return False
    if settings.blocks:
        return True
    if not fitter.axes.admits(configuration.block, staged.shape):
        return False
    if configuration.short_side < (settings.min_side or (1 if shifted else 2)):
        return False
    if_unmasked = staged.rate * prod(staged.shape)
    return configuration.rows <= max(_MOST_ROWS_PER_CELL * if_unmasked, _FEW_ROWS)


def _try(fitter: Fitter, requests: list[Request]) -> list[Screened]:
    terms = fitter.fit(requests)
    judged = fitter.judge([[term] for term in terms])
    return [
        Screened(
            term.configuration, term.shifts > 1, entry.member.label, term.factors.rank, entry.estimate, entry.error
        )
        for term, entry in zip(terms, judged, strict=True)
    ]
