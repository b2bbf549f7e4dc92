"""The shapes of the gaps, and from them those of the holes that are held out."""

from collections import Counter
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Staged

# A run of gaps counts as a hole if scattered gaps would make it less often than this.
_CHANCE = 0.002
# The held-out cells mimic this many shapes at most, each of which must stand for one hole in so many.
_MOST_HOLE_SHAPES = 4
_RAREST_SHAPE = 20
# A run of gaps with no observed cell at either end, and this share of its window, is taken to span the whole axis.
_SPANNING = 0.8
# A hole of whole rows or slices is kept whole if this many fit.
_FEWEST_WHOLE_HOLES = 24
# Gaps keep to a grid if this many of them, and this share, begin on it.
_FEWEST_STARTS = 6
_IN_STEP = 0.75
# A gap within this share of a period of a whole number of periods counts as that many, if this share of gaps do.
_NEARLY_WHOLE = 0.1
_MOSTLY_WHOLE = 0.5


def measure_holes(
    observed: np.ndarray, gaps: np.ndarray, asked: np.ndarray, staged: Staged, count: int, rng: np.random.Generator
) -> tuple[list[Shape], list[list[int]]]:
    """The extent of the gap around a few `asked` cells, with 1 where chance explains it, and where it starts."""
    starts: list[list[int]] = [[] for _ in gaps.shape]
    if not asked.any():
        return [], starts
    shortest = []
    for axis in range(gaps.ndim):
        seen = np.moveaxis(observed, axis, 0)
        missing = np.moveaxis(gaps, axis, 0)
        stays = np.count_nonzero(seen[:-1] & seen[1:])
        leaves = np.count_nonzero(seen[:-1] & missing[1:])
        rate = (stays + staged.rate) / (stays + leaves + 1)
        lengths = np.arange(1, gaps.shape[axis] + 1)
        chance = (1 + (lengths - 1) * rate) * (1 - rate) ** (lengths - 1)
        shortest.append(1 + np.count_nonzero(chance > _CHANCE))
    holes = []
    for cell in zip(*np.unravel_index(rng.choice(np.flatnonzero(asked), count), gaps.shape), strict=True):
        extents = []
        for axis, at in enumerate(cell):
            line = (*cell[:axis], slice(None), *cell[axis + 1 :])
            ends = np.flatnonzero(observed[line])
            before = ends[ends < at].max(initial=-1)
            after = ends[ends > at].min(initial=gaps.shape[axis])
            run = np.count_nonzero(gaps[line][before + 1 : after])
            is_whole = not len(ends) and run > _SPANNING * gaps.shape[axis]
            extent = staged.shape[axis] if is_whole else run
            extents.append(int(extent) if run >= shortest[axis] else 1)
            if extents[-1] > 1 and before >= 0:
                starts[axis].append(before + 1)
        holes.append(tuple(extents))
    return holes, starts


def measure_uneven_holes(
    observed: np.ndarray, gaps: np.ndarray, time: int, staged: Staged, count: int, rng: np.random.Generator
) -> list[Shape]:
    """On the fine grid of uneven times, most steps lie between rows. So holes are measured in rows, and stretched."""
    is_row = np.moveaxis(observed | gaps, time, 0).reshape(gaps.shape[time], -1).any(axis=1)
    of_rows = gaps.compress(is_row, time)
    holes, _ = measure_holes(observed.compress(is_row, time), of_rows, of_rows, staged, count, rng)
    steps_per_row = len(is_row) / max(1, int(is_row.sum()))
    sides = np.array(holes, int).reshape(-1, gaps.ndim)
    stretched = np.minimum(np.round(sides[:, time] * steps_per_row), staged.shape[time])
    sides[:, time] = np.where(sides[:, time] > 1, stretched, 1)
    return list(map(tuple, sides.tolist()))


def grid_offset(starts: np.ndarray, sides: Shape, length: int) -> int:
    """Days are lost from midnight, and repeated readings from their first. A part of either would tell the rest."""
    side = min((side for side in sides if 1 < side < length), default=1)
    starts = np.unique(starts)
    counts = np.bincount(-starts % side, minlength=1)
    if counts.max() < max(_FEWEST_STARTS, _IN_STEP * len(starts)):
        return 0
    return int(counts.argmax())


def in_whole_periods(holes: list[Shape], axis: int, period: int, rate: float) -> list[Shape]:
    """Where gaps come as whole days, so must the held-out cells: part of a day tells too much of the rest."""
    days = np.array(holes)[:, axis] / period
    is_whole = (days.round() >= 1) & (np.abs(days - days.round()) < _NEARLY_WHOLE)
    if is_whole.mean() < _MOSTLY_WHOLE:
        return holes
    # Lost days join into runs by chance, as a held-out day will join those beside it.
    lengths = np.where(is_whole, np.maximum(np.round(days * rate / (2 - rate)), 1), days) * period
    return [(*hole[:axis], round(length), *hole[axis + 1 :]) for hole, length in zip(holes, lengths, strict=True)]


def capped(hole: Shape, shape: Shape, masked: int, fewest: int) -> Shape:
    """So that the `fewest` fit. Whole rows or slices stay whole, as long as there are enough to hold one out."""
    sides = list(hole)
    room = prod(shape) - masked
    while prod(sides) > max(1, room / fewest):
        partial = [axis for axis, n in enumerate(shape) if 1 < sides[axis] < n]
        if not partial and prod(sides) <= prod(shape) / _FEWEST_WHOLE_HOLES:
            break
        axis = max(partial or range(len(shape)), key=lambda a: sides[a])
        sides[axis] = sides[axis] * 3 // 4
    return tuple(sides)


def typical(holes: list[Shape]) -> tuple[tuple[Shape, ...], tuple[float, ...]]:
    """The most common shapes, each standing for those nearest to it on a log scale."""
    # Sides within one power of four are alike.
    sizes = np.ceil(np.log2(holes) / 2)
    commonest = Counter(map(tuple, sizes)).most_common(_MOST_HOLE_SHAPES)
    centres = np.array([size for size, count in commonest if count >= len(holes) / _RAREST_SHAPE])
    if not len(centres):
        centres = sizes[:1]
    nearest = np.abs(sizes[:, None] - centres).sum(axis=2).argmin(axis=1)
    found = []
    for group in range(len(centres)):
        members = sorted((hole for hole, at in zip(holes, nearest, strict=True) if at == group), key=prod)
        found.append((members[len(members) // 2], len(members) / len(holes)))
    shapes, shares = zip(*sorted(found, key=lambda pair: -prod(pair[0])), strict=True)
    return shapes, shares
