"""The shapes of the gaps, and from them those of the holes that are held out."""

from collections import Counter
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Staged

# A run of gaps counts as a hole if scattered gaps would make it less often than this.
_CHANCE = 0.002
_MOST_HOLE_SHAPES = 4
# A hole is shrunk until this many fit in the array, so that a fold is not one or two of them.
_FEWEST_HOLES = 200
_FEWEST_STARTS, _IN_STEP = 6, 0.75
_NEARLY_WHOLE = 0.1


def measure_holes(
    observed: np.ndarray, gaps: np.ndarray, staged: Staged, count: int, rng: np.random.Generator
) -> tuple[list[Shape], list[list[int]]]:
    """The extent of the gap around each of a few gap cells, with 1 where chance explains it, and where it starts."""
    starts: list[list[int]] = [[] for _ in gaps.shape]
    if not gaps.any():
        return [], starts
    shortest = []
    for axis in range(gaps.ndim):
        seen, missing = np.moveaxis(observed, axis, 0), np.moveaxis(gaps, axis, 0)
        stays, leaves = np.count_nonzero(seen[:-1] & seen[1:]), np.count_nonzero(seen[:-1] & missing[1:])
        rate = (stays + staged.rate) / (stays + leaves + 1)
        lengths = np.arange(1, gaps.shape[axis] + 1)
        chance = (1 + (lengths - 1) * rate) * (1 - rate) ** (lengths - 1)
        shortest.append(1 + np.count_nonzero(chance > _CHANCE))
    holes = []
    for cell in zip(*np.unravel_index(rng.choice(np.flatnonzero(gaps), count), gaps.shape), strict=True):
        extents = []
        for axis, at in enumerate(cell):
            line = (*cell[:axis], slice(None), *cell[axis + 1 :])
            ends = np.flatnonzero(observed[line])
            before, after = ends[ends < at].max(initial=-1), ends[ends > at].min(initial=gaps.shape[axis])
            run = np.count_nonzero(gaps[line][before + 1 : after])
            is_whole = not len(ends) and run > 0.8 * gaps.shape[axis]
            extent = staged.shape[axis] if is_whole else run
            extents.append(int(extent) if run >= shortest[axis] else 1)
            starts[axis] += [before + 1] * bool(extents[-1] > 1 and before >= 0)
        holes.append(tuple(extents))
    return holes, starts


def grid_offset(starts: np.ndarray, sides: Shape, length: int) -> int:
    """Days are lost from midnight, and repeated readings from their first. A part of either would tell the rest."""
    side, starts = min((side for side in sides if 1 < side < length), default=1), np.unique(starts)
    counts = np.bincount(-starts % side, minlength=1)
    return int(counts.argmax()) if counts.max() >= max(_FEWEST_STARTS, _IN_STEP * len(starts)) else 0


def in_whole_periods(holes: list[Shape], axis: int, period: int, rate: float) -> list[Shape]:
    """Where gaps come as whole days, so must the held-out cells: part of a day tells too much of the rest."""
    days = np.array(holes)[:, axis] / period
    is_whole = (days > 0.5) & (np.abs(days - days.round()) < _NEARLY_WHOLE)
    if is_whole.mean() < 0.5:
        return holes
    # Lost days join into runs by chance, as a held-out day will join those beside it.
    lengths = np.where(is_whole, np.maximum(np.round(days * rate / (2 - rate)), 1), days) * period
    return [(*hole[:axis], round(length), *hole[axis + 1 :]) for hole, length in zip(holes, lengths, strict=True)]


def capped(hole: Shape, shape: Shape, masked: int) -> Shape:
    """Whole rows or slices stay whole, as long as there are enough of them to hold one out."""
    sides, room = list(hole), prod(shape) - masked
    while prod(sides) > max(1, room / _FEWEST_HOLES):
        partial = [axis for axis, n in enumerate(shape) if 1 < sides[axis] < n]
        if not partial and prod(sides) <= prod(shape) / 24:
            break
        axis = max(partial or range(len(shape)), key=lambda a: sides[a])
        sides[axis] = sides[axis] * 3 // 4
    return tuple(sides)


def typical(holes: list[Shape]) -> tuple[tuple[Shape, ...], tuple[float, ...]]:
    """The most common shapes, each standing for those nearest to it on a log scale."""
    logs = np.log2(holes)
    groups = Counter(map(tuple, np.ceil(logs / 2)))
    centres = np.array([key for key, count in groups.most_common(_MOST_HOLE_SHAPES) if count >= len(holes) / 20])
    centres = centres if len(centres) else np.ceil(logs[:1] / 2)
    nearest = np.abs(np.ceil(logs / 2)[:, None] - centres).sum(axis=2).argmin(axis=1)
    found = []
    for group in range(len(centres)):
        members = sorted((hole for hole, at in zip(holes, nearest, strict=True) if at == group), key=prod)
        found.append((members[len(members) // 2], len(members) / len(holes)))
    shapes, shares = zip(*sorted(found, key=lambda pair: -prod(pair[0])), strict=True)
    return shapes, shares
