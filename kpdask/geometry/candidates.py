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
    roles = [("whole",) if n == 1 else ("none", "whole") if n <= 4 else ("none", "local", "whole") for n in shape]
    for pattern in product(*roles):
        whole = prod(n for n, role in zip(shape, pattern, strict=True) if role == "whole")
        local = pattern.count("local")
        # Flattening either way round gives one matrix. The first axis stays in the grid, so that it may grow.
        if not local and next((r for n, r in zip(shape, pattern, strict=True) if n > 1), "") == "whole":
            continue
        side = max(4, 1 << round(log2(max(1, cells / whole)) / max(1, local)))
        for scale in (1, 4) if local and whole <= 4 else (1,):
            extents = {"none": 1, "local": side * scale, "whole": max(shape)}
            block = tuple(min(n, extents[role]) for n, role in zip(shape, pattern, strict=True))
            # In a matrix, a few whole lines that cannot shift are only low rank again.
            if len(shape) > 2 or not local or may_shift(shape, block):
                yield block


def is_mixed(shape: Shape, block: Shape) -> bool:
    """Whether it is local on some of three or more long axes, and not on others."""
    is_local = [1 < b < n for n, b in zip(shape, block, strict=True) if n > 4]
    return len(is_local) > 2 and len(set(is_local)) > 1


def seasonal_blocks(shape: Shape, seasons: Sequence[int]) -> Iterator[Shape]:
    """A period or two of one axis, such as a day, alone or across all the other axes."""
    for axis, season in enumerate(seasons):
        for period, others in product((season, 2 * season) if season else (), (shape, (1,) * len(shape))):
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
    for periods, other in product((shape[axis], 8), (1, 2, max(shape))):
        block = [min(n, periods if a == axis else 1 if a == axis + 1 else other) for a, n in enumerate(shape)]
        for steps in (1, max(4, 1 << round(log2(max(1, cells / prod(block))))))[other == 2 :]:
            block[axis + 1] = min(steps, shape[axis + 1] // 2)
            yield tuple(block)
