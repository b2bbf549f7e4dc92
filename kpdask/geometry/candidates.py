"""Which block shapes are worth trying."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import isqrt, log2, prod

from kpdask.basics import Shape
from kpdask.geometry.configuration import Configuration

# A shifted block is solved again for every output chunk, from a margin of its own size around the chunk.
LARGEST_SHIFTED_BLOCK = 4096
_LONGEST_SHIFTED_SIDE = 512
# An axis this short, such as an image's colours, is taken whole or not at all.
_SHORT_AXIS = 4
_SHORTEST_LOCAL_SIDE = 4
# Blocks that span no more than a short axis are also tried with their local sides this many times as long.
_LARGER_SCALE = 4
# What a folded block holds: this many periods if not all, and this much of another axis if neither one index nor all.
_FEW_PERIODS = 8
_FEW_INDICES = 2

# How an axis takes part in a block.
_NONE = "none"
_LOCAL = "local"
_WHOLE = "whole"


def divisors(n: int) -> list[int]:
    small = [d for d in range(1, isqrt(n) + 1) if n % d == 0]
    return sorted({*small, *(n // d for d in small)})


def block_sides(n: int, always_pad: bool) -> list[int]:
    """Divisors of the axis, and powers of two, which overhang its end, if asked or if divisors are few."""
    sides = divisors(n)
    if always_pad or len(sides) < log2(n) / 2 + 1:
        return sorted({*sides, *(1 << k for k in range(n.bit_length()))})
    return sides


def default_min_side(shape: Shape) -> float:
    # The allowance keeps an exact cube root from being lost to rounding.
    return prod(shape) ** (1 / 3) - 1e-9


def configurations(shape: Shape, sides: Sequence[Sequence[int]], min_side: float) -> list[Configuration]:
    every = (Configuration.of(shape, block) for block in product(*sides))
    return [configuration for configuration in every if configuration.short_side >= min_side]


def may_shift(shape: Shape, block: Shape) -> bool:
    moving = [b for n, b in zip(shape, block, strict=True) if 1 < b < n]
    return bool(moving) and prod(block) <= LARGEST_SHIFTED_BLOCK and max(moving) <= _LONGEST_SHIFTED_SIDE


def starting_blocks(shape: Shape, cells: float) -> Iterator[Shape]:
    """Blocks of about `cells` cells in which each axis takes part not at all, locally, or as a whole.

    Those with no local axis are ordinary low-rank completions, one for each way to flatten the array.
    """
    for pattern in product(*map(_roles, shape)):
        whole = prod(n for n, role in zip(shape, pattern, strict=True) if role == _WHOLE)
        local = pattern.count(_LOCAL)
        long_roles = [role for n, role in zip(shape, pattern, strict=True) if n > 1]
        # Flattening either way round gives one matrix. The first axis stays in the grid, so that it may grow.
        if not local and long_roles[:1] == [_WHOLE]:
            continue
        side = _local_side(cells / whole, max(1, local))
        scales = (1, _LARGER_SCALE) if local and whole <= _SHORT_AXIS else (1,)
        for scale in scales:
            extents = {_NONE: 1, _LOCAL: side * scale, _WHOLE: max(shape)}
            block = tuple(min(n, extents[role]) for n, role in zip(shape, pattern, strict=True))
            # In a matrix, a few whole lines that cannot shift are only low rank again.
            if len(shape) > 2 or not local or may_shift(shape, block):
                yield block


def _roles(length: int) -> tuple[str, ...]:
    if length == 1:
        return (_WHOLE,)
    if length <= _SHORT_AXIS:
        return (_NONE, _WHOLE)
    return (_NONE, _LOCAL, _WHOLE)


def _local_side(cells: float, axes: int) -> int:
    """The power of two that, on so many axes, makes about `cells` cells."""
    return max(_SHORTEST_LOCAL_SIDE, 1 << round(log2(max(1, cells)) / axes))


def is_mixed(shape: Shape, block: Shape) -> bool:
    """Whether it is local on some of three or more long axes, and not on others."""
    is_local = [1 < b < n for n, b in zip(shape, block, strict=True) if n > _SHORT_AXIS]
    return len(is_local) > 2 and len(set(is_local)) > 1


def seasonal_blocks(shape: Shape, seasons: Sequence[int]) -> Iterator[Shape]:
    """A period or two of one axis, such as a day, alone or across all the other axes."""
    for axis, season in enumerate(seasons):
        if not season:
            continue
        for period, others in product((season, 2 * season), (shape, (1,) * len(shape))):
            yield (*others[:axis], period, *others[axis + 1 :])


def neighbouring_blocks(shape: Shape, block: Shape) -> Iterator[Shape]:
    """The block doubled or halved, on all its local axes together and then on each axis alone."""
    local = [axis for axis, (n, b) in enumerate(zip(shape, block, strict=True)) if 1 < b < n]
    for axes in [local, *([axis] for axis in range(len(shape)))]:
        for factor in (2, 0.5):
            sides = (round(b * factor) if axis in axes else b for axis, b in enumerate(block))
            yield tuple(min(n, max(1, side)) for n, side in zip(shape, sides, strict=True))


@dataclass(frozen=True)
class Scored:
    configuration: Configuration
    score: float


def spans_periods(shape: Shape, axis: int, block: Shape) -> bool:
    """Whether a block of an array that is folded at `axis` is one that the unfolded array lacks, even transposed."""
    is_local = any(1 < b < n for b, n in zip(block, shape, strict=True))
    return is_local and block[axis] > 1 and block[axis + 1] < shape[axis + 1]


def folded_blocks(shape: Shape, axis: int, cells: float) -> Iterator[Shape]:
    """Blocks that hold a stretch of a few periods or of all, and of the other axes nothing, a little or all."""
    for periods, other in product((shape[axis], _FEW_PERIODS), (1, _FEW_INDICES, max(shape))):
        block = [min(n, other) for n in shape]
        block[axis] = min(shape[axis], periods)
        block[axis + 1] = 1
        stretch = _local_side(cells / prod(block), 1)
        stretches = (stretch,) if other == _FEW_INDICES else (1, stretch)
        for steps in stretches:
            block[axis + 1] = min(steps, shape[axis + 1] // 2)
            yield tuple(block)
