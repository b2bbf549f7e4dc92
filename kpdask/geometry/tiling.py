"""Regular divisions of an index space into boxes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from kpdask.basics import Box, Shape, cached

# A staged tile keeps one table entry for each line and for each position along a line.
_LONGEST_TABLE = 1 << 22
# A chunk of more than this many tiles is cut up, though it must then be decoded more than once.
_HUGE_CHUNK = 4
# An axis with many parts gains one in so many at a time, so that the search for a tile is short.
_GROWTH_PARTS = 16


@dataclass(frozen=True)
class Tiling:
    """Boxes of shape `tile` that cover `shape`, numbered in C order."""

    shape: Shape
    tile: Shape

    @cached
    def counts(self) -> Shape:
        return tuple(-(-n // t) for n, t in zip(self.shape, self.tile, strict=True))

    def __len__(self) -> int:
        return prod(self.counts)

    def __iter__(self) -> Iterator[Box]:
        return (self.box(number) for number in range(len(self)))

    def span(self, axis: int, position: int) -> slice:
        start = position * self.tile[axis]
        return slice(start, min(start + self.tile[axis], self.shape[axis]))

    def box(self, number: int) -> Box:
        position = np.unravel_index(number, self.counts)
        return tuple(self.span(axis, int(at)) for axis, at in enumerate(position))

    def number(self, position: Sequence[int]) -> int:
        number = 0
        for at, count in zip(position, self.counts, strict=True):
            number = number * count + int(at)
        return number

    def number_of(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """The box that holds each listed cell."""
        return np.ravel_multi_index([i // t for i, t in zip(indices, self.tile, strict=True)], self.counts)

    def touching(self, picks: Sequence[np.ndarray]) -> list[int]:
        """The boxes that meet the Cartesian product of the indices picked on each axis."""
        positions = [np.unique(pick // t) for pick, t in zip(picks, self.tile, strict=True)]
        return [self.number(position) for position in product(*positions)]


def box_indices(box: Box) -> tuple[np.ndarray, ...]:
    return tuple(np.arange(span.start, span.stop) for span in box)


def compact_tile(shape: Shape, cells: float, unit: Shape | None = None) -> Shape:
    """A box of at most `cells` cells, as near a cube as multiples of `unit` allow, and at least one unit."""
    unit = unit or (1,) * len(shape)
    parts = [1] * len(shape)

    def extent(axis: int) -> int:
        return min(shape[axis], -(-shape[axis] // (parts[axis] * unit[axis])) * unit[axis])

    while prod(map(extent, range(len(shape)))) > cells:
        divisible = [axis for axis in range(len(shape)) if extent(axis) > unit[axis]]
        if not divisible:
            break
        axis = max(divisible, key=extent)
        parts[axis] += 1 + parts[axis] // _GROWTH_PARTS
    return tuple(map(extent, range(len(shape))))


def tile_spanning(shape: Shape, cells: float, entire: Sequence[int]) -> Shape:
    """A compact box that holds the axes `entire` whole."""
    return compact_tile(shape, cells, tuple(n if axis in entire else 1 for axis, n in enumerate(shape)))


def strip_tile(shape: Shape, cells: float) -> Shape:
    """A box of at most `cells` cells that is cut on the leading axes only, where that is enough."""
    tile = []
    room = max(1, int(cells))
    for n in reversed(shape):
        parts = -(-n // min(n, room))
        tile.append(-(-n // parts))
        room = max(1, room // n)
    return tuple(reversed(tile))


def dense_tile(shape: Shape, chunks: Shape | None, cells: int) -> Shape:
    """The staged tile for a stored array: whole chunks, so that each is decoded once, unless one is huge."""
    if chunks is None:
        return strip_tile(shape, cells)
    chunks = tuple(min(c, n) for c, n in zip(chunks, shape, strict=True))
    if prod(chunks) > _HUGE_CHUNK * cells:
        return strip_tile(chunks, cells)
    return compact_tile(shape, cells, chunks)


def listed_tile(shape: Shape, cells: float) -> Shape:
    """The staged tile for a list of cells, which may span far more cells than are observed."""
    width = strip_tile(shape[-1:], min(cells, _LONGEST_TABLE))
    return strip_tile(shape[:-1], min(cells / width[0], _LONGEST_TABLE)) + width
