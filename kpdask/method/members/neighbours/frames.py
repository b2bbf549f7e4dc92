"""An array as stacks of frames, and the levels of windows in which it is solved."""

from dataclasses import dataclass, replace
from math import isqrt, prod
from typing import NamedTuple

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.panels import Picks
from kpdask.geometry.windows import Cuts, Windows
from kpdask.kernels.levels import split_gaps

BOX = 8
"""The side of the boxes that are the next level's cells."""
# The sides of a window along time and within a frame compare as this, since holes are wider than they last.
_FLATNESS = 4
# A halo is solved twice over, so it is kept to so many cells or steps, and to one part in so many of a window's side.
_MOST_HALO = 96
_MOST_HALO_STEPS = 3
_FRAME_HALO_PARTS = 12
_STACK_HALO_PARTS = 20
_TIME_HALO_PARTS = 5
# A long window has a longer halo in time all the same.
_LONG_TIME_HALO_PARTS = 16


class Stack(NamedTuple):
    """By step, line and place."""

    values: np.ndarray
    """Zero at the gaps."""
    weight: np.ndarray
    is_open: np.ndarray
    """One frame: false where the mask leaves out every step."""


@dataclass(frozen=True)
class Frames:
    """Each index on any other axis has a stack of its own."""

    time: int | None
    plane: tuple[int, int]
    wraps: tuple[int, ...] = ()

    def stacked(self, dense: np.ndarray) -> np.ndarray:
        """For a box that has one index on each other axis."""
        own = self.plane if self.time is None else (self.time, *self.plane)
        moved = np.moveaxis(dense, own, range(-len(own), 0))
        return moved.reshape(-1, *moved.shape[-2:])

    def unstacked(self, stack: np.ndarray, ndim: int) -> np.ndarray:
        own = self.plane if self.time is None else (self.time, *self.plane)
        lengths = (*[1] * (ndim - len(own)), *stack.shape[-len(own) :])
        return np.moveaxis(stack.reshape(lengths), range(-len(own), 0), own)

    def read(self, cells: Cells, picks: Picks, fold: int, sealed: bool = True) -> Stack:
        """Observed cells have weight one. `picks` may be in any order, and repeat. Unless `sealed`, all is open."""
        distinct, places = zip(*(np.unique(pick, return_inverse=True) for pick in picks), strict=True)
        dense = cells.dense(distinct, fold)
        for axis in self.wraps:
            dense = dense.take(places[axis], axis)
        values = np.ascontiguousarray(self.stacked(dense))
        weight = np.empty_like(values)
        split_gaps(values, weight)
        is_open = np.ones(values.shape[1:], bool)
        if sealed:
            is_open = self.stacked(cells.allowed(picks)).max(axis=0)
        return Stack(values, weight, is_open)

    def levels(self, shape: Shape, cells: int, coarse_cells: int) -> list[Windows]:
        """Each has boxes of the one before as its cells, along the axes whose `unit` says so. The last is uncut."""
        levels = [self._cut(shape, cells)]
        while any(cut.unit > 1 for cut in levels[-1].cuts):
            levels.append(self._cut(tuple(cut.length for cut in boxes_of(levels[-1]).cuts), coarse_cells))
        return levels

    def _cut(self, shape: Shape, cells: int) -> Windows:
        """Windows of about `cells` cells. Frames are coarsened until they fit one, and only then is time."""
        steps = 1 if self.time is None else shape[self.time]
        narrow, wide = sorted(self.plane, key=lambda axis: shape[axis])
        room = cells // steps
        if steps > 1:
            room = max(room, round((_FLATNESS * cells) ** (2 / 3)))
        halo_parts = _FRAME_HALO_PARTS if steps == 1 else _STACK_HALO_PARTS
        sides = {narrow: min(shape[narrow], isqrt(room))}
        sides[wide] = min(shape[wide], room // sides[narrow])
        cuts = [Cuts(n, n) for n in shape]
        is_split = any(side < shape[axis] for axis, side in sides.items())
        for axis, side in sides.items():
            halo = min(_MOST_HALO, isqrt(room) // halo_parts)
            cuts[axis] = Cuts.of(shape[axis], side, halo, BOX if is_split else 1, axis in self.wraps)
        if self.time is not None:
            side = max(1, cells // prod(sides.values()))
            unit = BOX if side < steps and not is_split else 1
            halo = max(min(_MOST_HALO_STEPS, side // _TIME_HALO_PARTS), side // _LONG_TIME_HALO_PARTS)
            cuts[self.time] = Cuts.of(steps, side, halo, unit)
        return Windows(tuple(cuts))


def boxes_of(windows: Windows) -> Windows:
    """The same cores, with boxes as their cells."""
    return Windows(tuple(replace(cut, length=-(-cut.length // cut.unit), halo=0, unit=1) for cut in windows.cuts))
