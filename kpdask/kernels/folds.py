"""Assign cells to folds by hashing their global position, so that no tiling changes the assignment."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from kpdask.basics import Box, Shape, box_shape
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import strides_of
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.streams import companion_key, halves_key, hole_key
from kpdask.kernels.tiles import Tile, cell_indices, outer_sum

# With fewer holes than this, they are dealt out in a shuffled order, so that every fold gets its share.
_FEW_HOLES = 1 << 16


@inner_kernel
def mix_one(number: int, offset: np.uint64) -> np.uint64:
    """The SplitMix finaliser."""
    mixed = np.uint64(number) + offset
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@inner_kernel
def _fraction(hashed: np.uint64) -> float:
    """A number from 0 up to 1, out of the 53 top bits that a float64 can hold."""
    return np.int64(hashed >> np.uint64(11)) * 2.0**-53


def _offset(seed: int) -> np.uint64:
    """SplitMix's state after `seed` + 1 steps of its golden-ratio increment."""
    return np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)


@kernel
def _mix_all(numbers: np.ndarray, offset: np.uint64) -> None:
    for at in range(len(numbers)):
        numbers[at] = mix_one(numbers[at], offset)


def mix(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A 64-bit hash of each number."""
    mixed = numbers.astype(np.uint64).ravel()
    _mix_all(mixed, _offset(seed))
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
    starts, places, _ = tile
    line_hole, place_hole = holes
    line_size, place_size = sizes
    varies = place_size.min() < place_size.max()
    for line in range(len(starts) - 1):
        last = -1
        fold = np.uint8(0)
        for cell in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            place = places[cell]
            hole = line_hole[line] + place_hole[place]
            size = line_size[line] * place_size[place]
            if hole != last or varies:
                draw = draws[hole] if len(draws) else _fraction(mix_one(hole, offset))
                last = hole
                # Booleans serve as factors here and below, since a branch on a random draw cannot be predicted.
                fold = np.uint8(min(draw * stretch * size + 1, folds)) * np.uint8(draw * stretch < 1)
            assigned[cell] += fold * np.uint8(assigned[cell] == 0)


@dataclass(frozen=True)
class EdgeHoles:
    """For each column of a table: the steps at one end of its series that are held out, and their fold."""

    time: int
    starts: np.ndarray
    stops: np.ndarray
    folds: np.ndarray

    def cover(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        steps = indices[self.time]
        columns = indices[1 - self.time]
        return (steps >= self.starts[columns]) & (steps < self.stops[columns])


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
    companions: tuple[tuple[int, float], ...] = ()
    """For each index along `axis` that stands for itself: another, and in what share of the holes it follows that."""
    offsets: Shape = ()
    """Added to the indices on each axis, so that the holes begin where the gaps do."""
    mirror: Shape = ()
    """Two axes whose indices can be swapped. A cell and its mirror image then share a fold."""
    edges: EdgeHoles | None = None
    spared: int = 0
    """So many last indices along `axis` are in no fold."""

    def assign(self, tile: Tile, box: Box) -> np.ndarray:
        """The fold of each of a tile's cells."""
        if self.mirror:
            return self._dealt_in_pairs(_indices_of(tile, box))
        folds = self._with_companions(tile, box)
        if self.spared:
            folds[_indices_of(tile, box)[self.axis] >= self.shape[self.axis] - self.spared] = 0
        if self.edges is None:
            return folds
        cells = _indices_of(tile, box)
        return np.where(self.edges.cover(cells), self.edges.folds[cells[self.axis]], folds)

    def _with_companions(self, tile: Tile, box: Box) -> np.ndarray:
        indices = self._stood_in(box_indices(box))
        own = self._dealt(tile, indices)
        if not self.companions:
            return own
        leader_by_index, share_by_index = zip(*self.companions, strict=True)
        leaders = np.array(leader_by_index)[indices[self.axis]]
        shares = np.array(share_by_index)[indices[self.axis]]
        local = cell_indices(tile, box_shape(box), slice(0, len(own)))
        cells = [index[at] for index, at in zip(indices, local, strict=True)]
        # One draw for all columns, so that several may follow one leader at once.
        cells[self.axis][:] = 0
        draws = mix(self.hole_numbers(max(self.holes, key=prod), cells), companion_key(self.seed)) * 2.0**-64
        led = self._dealt(tile, [*indices[: self.axis], leaders, *indices[self.axis + 1 :]])
        return np.where(draws <= shares[local[self.axis]], led, own)

    def _dealt(self, tile: Tile, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Each kind of hole claims its share of the cells still free."""
        assigned = np.zeros(len(tile.places), np.uint8)
        own_sizes = np.array(self.sizes)[indices[self.axis]] if self.sizes else 1
        sizes = [np.zeros(len(index)) for index in indices]
        sizes[self.axis] += self.folds / own_sizes
        # The kernel multiplies a line's part by a place's, so the part without the axis is all ones.
        by_line = outer_sum(sizes[:-1])
        by_place = sizes[-1]
        if self.axis == len(indices) - 1:
            by_line = by_line + 1.0
        else:
            by_place = by_place + 1.0
        by_cell = (by_line, by_place)
        for kind, hole in enumerate(self.holes):
            holes = self._grid(hole)
            seed = hole_key(self.seed, kind)
            sides = zip(self._moved(indices), hole, strides_of(holes.counts), strict=True)
            *lines, places = (index // side * stride for index, side, stride in sides)
            draws = _shuffled(len(holes), seed) if len(holes) <= _FEW_HOLES else np.empty(0)
            stretch = sum(self.shares[kind:]) / self.shares[kind]
            _claim(tile, (outer_sum(lines), places), by_cell, draws, _offset(seed), stretch, self.folds, assigned)
        return assigned

    def _dealt_in_pairs(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        assigned = np.zeros(len(cells[0]), np.uint8)
        for kind, hole in enumerate(self.holes):
            draws = mix(self.hole_numbers(hole, cells), hole_key(self.seed, kind)) * 2.0**-64
            draws *= sum(self.shares[kind:]) / self.shares[kind]
            is_claimed = (assigned == 0) & (draws < 1)
            assigned[is_claimed] = 1 + draws[is_claimed] * self.folds
        return assigned

    def cells_per_hole(self, but_along: int | None = None) -> float:
        """On average. With an axis, those of one index on it."""
        cells = [prod(side for axis, side in enumerate(hole) if axis != but_along) for hole in self.holes]
        return float(np.dot(self.shares, cells))

    def halves(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """A split of cells in two that leaves the largest holes whole."""
        holes = self.hole_numbers(max(self.holes, key=prod), self._stood_in(indices))
        return mix(holes, halves_key(self.seed)) % 2 == 0

    def hole_numbers(self, hole: Shape, indices: Sequence[np.ndarray]) -> np.ndarray:
        folded = Axes(mirror=self.mirror).in_one_triangle(tuple(indices))
        numbers = self._grid(hole).number_of(self._moved(folded))
        if self.edges is None:
            return numbers
        return np.where(self.edges.cover(indices), len(self._grid(hole)) + indices[self.axis], numbers)

    def _grid(self, hole: Shape) -> Tiling:
        return Tiling(tuple(self._moved(self.shape)), hole)

    def _moved(self, indices: Sequence[Any]) -> Sequence[Any]:
        return list(map(operator.add, indices, self.offsets)) if any(self.offsets) else indices

    def _stood_in(self, indices: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        replaced = list(indices)
        if self.stand_ins:
            replaced[self.axis] = np.array(self.stand_ins)[indices[self.axis]]
        return replaced


def _indices_of(tile: Tile, box: Box) -> list[np.ndarray]:
    local = cell_indices(tile, box_shape(box), slice(0, len(tile.places)))
    return [index + span.start for index, span in zip(local, box, strict=True)]


@lru_cache(8)
def _shuffled(count: int, seed: int) -> np.ndarray:
    return np.argsort(mix(np.arange(count), seed)) / count
