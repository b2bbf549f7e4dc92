"""Assign cells to folds by hashing their global position, so that no tiling changes the assignment."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from kpdask.basics import Box, Shape
from kpdask.geometry.panels import strides_of
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.tiles import Tile, outer_sum

# With fewer holes than this, they are dealt out in a shuffled order, so that every fold gets its share.
_FEW_HOLES = 1 << 16


@inner_kernel
def _mixed(number: int, offset: np.uint64) -> np.uint64:
    """The SplitMix finaliser."""
    mixed = np.uint64(number) + offset
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def _offset(seed: int) -> np.uint64:
    return np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)


@kernel
def _mix_all(numbers: np.ndarray, offset: np.uint64) -> None:
    for at in range(len(numbers)):
        numbers[at] = _mixed(numbers[at], offset)


def mix(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A 64-bit hash of each number."""
    _mix_all(mixed := numbers.astype(np.uint64).ravel(), _offset(seed))
    return mixed.reshape(numbers.shape)


@kernel
def _claim(
    tile: Tile,
    holes: tuple[np.ndarray, np.ndarray],
    sizes: tuple[np.ndarray, np.ndarray],
    draws: np.ndarray,
    offset: np.uint64,
    stretch: float,
    folds: int,
    assigned: np.ndarray,
) -> None:
    """Give folds to the free cells whose holes draw them. `holes` and `sizes` each have a part by line and by place."""
    (starts, places, _), (line_hole, place_hole), (line_size, place_size) = tile, holes, sizes
    varies = place_size.min() < place_size.max()
    for line in range(len(starts) - 1):
        last, fold = -1, np.uint8(0)
        for cell in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            place = places[cell]
            hole, size = line_hole[line] + place_hole[place], line_size[line] * place_size[place]
            if hole != last or varies:
                draw = draws[hole] if len(draws) else np.int64(_mixed(hole, offset) >> np.uint64(11)) * 2.0**-53
                last, fold = hole, np.uint8(min(draw * stretch * size + 1, folds)) * np.uint8(draw * stretch < 1)
            assigned[cell] += fold * np.uint8(assigned[cell] == 0)


@dataclass(frozen=True)
class FoldRule:
    """Folds 1 to `folds`, each made of holes of the given shapes in the given proportions."""

    shape: Shape
    folds: int
    holes: tuple[Shape, ...]
    shares: tuple[float, ...]
    seed: int
    axis: int = 0
    stand_ins: tuple[int, ...] = ()
    """For each index along `axis`, the one whose folds it shares."""
    sizes: tuple[float, ...] = ()
    """For each index along `axis`, the size of its first fold beside the usual one."""

    def assign(self, tile: Tile, box: Box) -> np.ndarray:
        """The fold of each of a tile's cells. Each kind of hole claims its share of the cells still free."""
        assigned, indices = np.zeros(len(tile.places), np.uint8), self._stood_in(box_indices(box))
        sizes = [np.zeros(len(index)) for index in indices]
        sizes[self.axis] += self.folds / (np.array(self.sizes)[indices[self.axis]] if self.sizes else 1)
        is_last = self.axis == len(box) - 1
        by_cell = (outer_sum(sizes[:-1]) + float(is_last), sizes[-1] + (not is_last))
        for kind, hole in enumerate(self.holes):
            holes, seed = Tiling(self.shape, hole), self.seed * 64 + kind
            *lines, places = (i // n * s for i, n, s in zip(indices, hole, strides_of(holes.counts), strict=True))
            draws = _shuffled(len(holes), seed) if len(holes) <= _FEW_HOLES else np.empty(0)
            stretch = sum(self.shares[kind:]) / self.shares[kind]
            _claim(tile, (outer_sum(lines), places), by_cell, draws, _offset(seed), stretch, self.folds, assigned)
        return assigned

    def cells_per_hole(self, but_along: int | None = None) -> float:
        """On average. With an axis, those of one index on it."""
        return float(
            np.dot(self.shares, [prod(n for a, n in enumerate(hole) if a != but_along) for hole in self.holes])
        )

    def halves(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """A split of cells in two that leaves the largest holes whole."""
        return mix(Tiling(self.shape, max(self.holes, key=prod)).number_of(self._stood_in(indices)), self.seed) % 2 == 0

    def _stood_in(self, indices: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        stand_ins = np.array(self.stand_ins)
        return [stand_ins[i] if a == self.axis and len(stand_ins) else i for a, i in enumerate(indices)]


@lru_cache(8)
def _shuffled(count: int, seed: int) -> np.ndarray:
    return np.argsort(mix(np.arange(count), seed)) / count
