"""The neighbour prior as a member: its windows, their coarse levels, and its form in the result store."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Box, Shape, box_shape, cached, within
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.surroundings import gaps_among
from kpdask.geometry.windows import Windows
from kpdask.kernels.depths import FAR, spread_in_frames
from kpdask.kernels.levels import add_to_boxes
from kpdask.kernels.multigrid import Precision, most_probable
from kpdask.method.members.neighbours.depth import LAGS, Depths, distances
from kpdask.method.members.neighbours.frames import BOX, Frames, Stack, boxes_of
from kpdask.method.members.neighbours.lone_gaps import PatchKriging
from kpdask.method.members.windowed import FEWEST_WINDOW_CELLS, Windowed, faded, kept_part, store_pieces
from kpdask.method.model.member import Estimate, Query, Saved, saved_axis, whole_numbers

# A window's rim takes from the coarse level the waves that are longer than about four boxes.
_COARSE_ROUGHNESS = (2 * np.pi / (4 * BOX)) ** 2
# A box with this share of gaps is likely to lie in a hole.
_CROWDED = 0.25
# The rim is the outermost of so many parts of the halo, well away from what a window keeps.
_RIM_PARTS = 3
_NUMBERS = ("sealed", "by_patches", "window_cells", "iterations", "trial_steps", "has_holes", "coarse_cells")
_ARRAY_SHAPES = {"terms": (2, 3), "links": (4,), "drift": (2,), "variograms": (2, len(LAGS)), "powers": (4,)}


@dataclass(frozen=True, kw_only=True)
class NeighbourPrior(Windowed):
    """The most probable values under a Gaussian prior that ties each cell to its neighbours in a frame and in time.

    A hole that is wider than a window is bridged by the same prior on the means of boxes, and so on upwards.
    """

    kind: ClassVar[str] = "neighbours"

    frames: Frames
    precision: Precision
    """Beside an observed cell's weight of one."""
    sealed: bool
    """Whether nothing passes through masked cells."""
    depths: Depths
    trial_steps: int = 0
    """Those of the stacks on which it was learned. Earlier releases did not note them."""
    coarse_cells: int | None = None
    """The most in a window of a coarse level, if those are to be smaller."""
    by_patches: bool = False
    """Whether lone gaps are kriged from their neighbours, so that only windows with holes need solving."""
    coarse: str = ""
    """The name on the shelf of the first coarse level's means and depths."""
    has_holes: bool = True
    """If all gaps are lone ones, there is no coarse level, and they need no window solved ahead."""

    @property
    def label(self) -> str:
        return "neighbours in space" if self.frames.time is None else "neighbours in space and time"

    @cached
    def levels(self) -> list[Windows]:
        coarse_cells = min(self.window_cells, self.coarse_cells or self.window_cells)
        return self.frames.levels(self.shape, self.window_cells, coarse_cells)

    @property
    def windows(self) -> Windows:
        return self.levels[0]

    @cached
    def patch(self) -> PatchKriging:
        return PatchKriging.of(self.frames, self.precision, self.sealed)

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        if not self.by_patches:
            return super().estimate(cells, query)
        indices = tuple(map(query.along, range(len(self.shape))))
        mean, variance = self.patch.krige(cells, indices, self.fold)
        rest = np.isnan(variance)
        seen = np.ones(query.size, np.uint8)
        variance *= self.depths.of_a_lone_gap(self.frames.time is not None)
        if query.crossed and query.gaps_only:
            is_wanted = gaps_among(cells, query.indices).ravel()
            mean[~is_wanted] = 0
            variance[~is_wanted] = 1
            rest = rest & is_wanted
        if 2 * np.count_nonzero(rest) > query.size:
            solved = super().estimate(cells, query._replace(with_variance=True))
            mean[rest] = solved.mean[rest]
            variance[rest] = solved.variance[rest]
            seen[rest] = solved.seen[rest]
        elif rest.any():
            listed = Query(tuple(index[rest] for index in indices))
            mean[rest], variance[rest], seen[rest] = super().estimate(cells, listed)
        return Estimate(mean, variance if query.with_variance else variance[:0], seen)

    @property
    def skips_windows(self) -> bool:
        return self.by_patches

    def is_needed(self, cells: Cells, box: Box) -> bool:
        if not self.by_patches:
            return True
        stack = self.frames.stacked(gaps_among(cells, tuple(map(np.unique, self.windows.indices(box)))))
        step, line, place = np.unravel_index(np.flatnonzero(stack), stack.shape)
        boxes = np.ravel_multi_index((step, line // BOX, place // BOX), stack.shape)
        return bool(np.unique(boxes, return_counts=True)[1].max(initial=0) > _CROWDED * BOX**2)

    def solved_ahead(self, engine: Engine, cells: Cells, gaps_only: bool, with_variance: bool = True) -> Self:
        if gaps_only and not self.has_holes:
            return self
        # Beside patches, a window is always asked for its variances too.
        return super().solved_ahead(engine, cells, gaps_only, with_variance or self.by_patches)

    def solve(self, cells: Cells, box: Box, level: int = 0, boxes: str = "") -> list[np.ndarray]:
        """A coarse level, whose data `boxes` names, gives depths in place of variances."""
        stack = self._read(cells, level, boxes, box)
        distance = distances(stack.weight)
        self._hold_rim(cells, level, box, stack, distance)
        parts = self._most_probable(level, stack), self._doubt(level, stack, distance)
        return [self.frames.unstacked(part, len(box)) for part in parts]

    def means(self, cells: Cells, box: Box) -> np.ndarray:
        stack = self._read(cells, 0, "", box)
        self._hold_rim(cells, 0, box, stack, None)
        mean = self._most_probable(0, stack) if stack.weight.any() else np.full_like(stack.values, np.nan)
        return self.frames.unstacked(mean, len(box))

    def variances(self, cells: Cells, box: Box) -> np.ndarray:
        stack = self._read(cells, 0, "", box)
        distance = distances(stack.weight)
        self._hold_rim(cells, 0, box, stack, distance)
        return self.frames.unstacked(self._doubt(0, stack, distance), len(box))

    def _most_probable(self, level: int, stack: Stack) -> np.ndarray:
        if not stack.weight.any():
            return stack.values
        precision = self._precision_on(level)
        if not level:
            precision = self._precision_over(len(stack.values))
        return most_probable(precision, *stack, self.iterations)

    def _doubt(self, level: int, stack: Stack, distance: np.ndarray) -> np.ndarray:
        if not stack.weight.any():
            # A coarse level that has no depth holds no rim.
            return np.full_like(distance, 0 if level else np.inf)
        spread_in_frames(distance)
        return distance if level else self.depths.variance(distance)

    def _precision_over(self, steps: int) -> Precision:
        """The mean of more steps holds less of what passes, so the odds of a lasting pattern grow with them."""
        if steps <= self.trial_steps or not self.trial_steps:
            return self.precision
        lasting = self.precision.lasting
        odds = lasting / (1 - lasting) * steps / self.trial_steps
        return self.precision._replace(lasting=odds / (1 + odds))

    def _read(self, cells: Cells, level: int, boxes: str, box: Box) -> Stack:
        picks = self.levels[level].indices(box)
        if not level:
            return self.frames.read(cells, picks, self.fold, self.sealed)
        piece = partial(cells.shelf.get, boxes)
        found = faded(boxes_of(self.levels[level - 1]), piece, Query(picks, crossed=True), layers=3)
        values, weight, is_open = (np.ascontiguousarray(self.frames.stacked(x.reshape(box_shape(box)))) for x in found)
        return Stack(values, weight, is_open.max(axis=0) > 0)

    def _hold_rim(self, cells: Cells, level: int, box: Box, stack: Stack, distance: np.ndarray | None) -> None:
        """Where a window's edge cuts through a hole, the coarse level stands in for what lies beyond."""
        if not self.coarse:
            return
        windows = self.levels[level]
        precision = self._precision_on(level)
        in_frame, in_time = precision.stiffness(_COARSE_ROUGHNESS)
        hold = in_frame if self.frames.time is None else in_frame + in_time
        for axis, (cut, span) in enumerate(zip(windows.cuts, box, strict=True)):
            if not cut.halo:
                continue
            width = max(1, cut.halo // _RIM_PARTS)
            edges = {span.start: span.start > 0, span.stop - width: span.stop < cut.length}
            for start, is_cut in edges.items():
                if not (is_cut or cut.wraps):
                    continue
                rim = (*box[:axis], slice(start, start + width), *box[axis + 1 :])
                mean, depth = self._from_coarse(cells, level, rim)
                part = within(rim, box)
                values = self.frames.unstacked(stack.values, len(box))[part]
                weight = self.frames.unstacked(stack.weight, len(box))[part]
                is_deep = (weight == 0) & (depth > 0)
                np.copyto(values, mean, where=is_deep)
                weight[is_deep] = hold
                if distance is not None:
                    in_cells = np.minimum(depth * windows.cuts[self.frames.plane[0]].unit, FAR)
                    np.copyto(self.frames.unstacked(distance, len(box))[part], in_cells, where=is_deep)

    def _from_coarse(self, cells: Cells, level: int, box: Box) -> np.ndarray:
        """Its means and depths at the cells of a box, by linear interpolation between the boxes' centres."""
        fine, coarse = self.levels[level : level + 2]
        places = []
        ends = []
        for index, cut, coarse_cut in zip(fine.indices(box), fine.cuts, coarse.cuts, strict=True):
            place = (index + 0.5) / cut.unit - 0.5
            beside = np.array([np.floor(place), np.ceil(place)], int)
            places.append(place)
            ends.append(beside % coarse_cut.length if coarse_cut.wraps else beside.clip(0, coarse_cut.length - 1))
        query = Query(tuple(map(np.unique, ends)), crossed=True)
        found = faded(coarse, partial(cells.shelf.get, self.coarse), query).reshape(2, *query.shape)
        for axis, (at, pair, picks) in enumerate(zip(places, ends, query.indices, strict=True), 1):
            low = found.take(np.searchsorted(picks, pair[0]), axis)
            high = found.take(np.searchsorted(picks, pair[1]), axis)
            share = (at % 1).astype(np.float32).reshape(-1, *[1] * (len(box) - axis))
            found = low + (high - low) * share
        return found

    def _precision_on(self, level: int) -> Precision:
        precision = self.precision
        time = self.frames.time
        for windows in self.levels[:level]:
            side = windows.cuts[self.frames.plane[0]].unit
            precision = precision.coarsened(side, side**2, 1 if time is None else windows.cuts[time].unit)
        return precision

    def _box_means(self, cells: Cells, level: int, boxes: str, number: int) -> np.ndarray:
        """One core's part of the next level's data: values, weights, and what is open."""
        windows = self.levels[level]
        values, weight, is_open = self._read(cells, level, boxes, windows.core(number))
        units = tuple(1 if axis is None else windows.cuts[axis].unit for axis in (self.frames.time, *self.frames.plane))
        total, weight = _box_sums(values, weight, units)
        opened = is_open[None].astype(np.float32)
        is_open = np.broadcast_to(_box_sums(opened, opened, units)[0], weight.shape)
        # The mean of a few cells says only so much of their box, however exact they are.
        most = self._precision_on(level + 1).spring(self.frames.time is not None)
        parts = total / np.maximum(weight, 1e-30), weight * most / (weight + most), is_open
        return np.array([self.frames.unstacked(part, len(self.shape)) for part in parts], np.float32)

    def with_coarse_level(self, engine: Engine, cells: Cells, level: int = 0, boxes: str = "") -> Self:
        if level + 1 == len(self.levels):
            return replace(self, coarse="")
        boxes = store_pieces(engine, self.levels[level], partial(self._box_means, cells, level, boxes))
        above = self.with_coarse_level(engine, cells, level + 1, boxes)
        windows = self.levels[level + 1]
        solve = partial(above.solve, cells, level=level + 1, boxes=boxes)
        return replace(self, coarse=store_pieces(engine, windows, partial(kept_part, windows, solve)))

    def misfit(self, shape: Shape) -> str:
        return ""

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        return self.on_all_of(engine, new).solved_ahead(engine, new, gaps_only=True)

    def on_all_of(self, engine: Engine, cells: Cells) -> Self:
        """With no fold left out, and with all that its windows need to be solved."""
        shape = cells.staged.shape
        wraps = tuple(axis for axis in self.frames.wraps if shape[axis] == self.shape[axis])
        moved = replace(self, shape=shape, frames=replace(self.frames, wraps=wraps), fold=0, solved="", coarse="")
        has_holes = True
        if self.by_patches and len(moved.levels) > 1:
            has_holes = any(engine.each("Looking for holes", _has_hole, moved, range(len(moved.windows)), cells))
        moved = replace(moved, has_holes=has_holes, lacks_variances=False)
        return moved.with_coarse_level(engine, cells) if has_holes else moved

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        name = next(names)
        precision = self.precision
        record = {key: getattr(self, key) for key in _NUMBERS}
        record |= {"name": name, "lasting": precision.lasting, **vars(self.frames)}
        arrays = *precision[:3], self.depths.variograms, self.depths.powers
        pieces = {f"{name}_coarse": (self.coarse, len(self.levels[1]))} if self.coarse else {}
        return Saved(record, {f"{name}_{key}": x for key, x in zip(_ARRAY_SHAPES, arrays, strict=True)}, pieces)

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        name = record["name"]
        frames = Frames(*(saved_axis(record, key, shape) for key in ("time", "plane", "wraps")))
        terms, links, drift, variograms, powers = found = [arrays[f"{name}_{key}"] for key in _ARRAY_SHAPES]
        axes = [axis for axis in (frames.time, *frames.plane) if axis is not None]
        if (
            [each.shape for each in found] != list(_ARRAY_SHAPES.values())
            or (len(frames.plane), len(set(axes))) != (2, len(axes))
            or not set(frames.wraps) <= set(frames.plane)
            or not (terms.min() > 0 and links.min() > 0 and 0 <= record["lasting"] < 1)
        ):
            raise ValueError("a neighbour prior does not fit its array")
        precision = Precision(terms, links, drift, record["lasting"])
        depths = Depths(variograms, powers)
        record = {"trial_steps": 0, "has_holes": True, "coarse_cells": None, **record}
        whole_numbers(record, "trial_steps", 0)
        if record["coarse_cells"] is not None:
            whole_numbers(record, "coarse_cells", FEWEST_WINDOW_CELLS)
        numbers = {key: record[key] for key in _NUMBERS}
        member = cls(shape=shape, frames=frames, precision=precision, depths=depths, **numbers)
        if len(member.levels) > 1 and member.has_holes:
            return replace(member, coarse=f"{name}_coarse")
        return member


def _has_hole(cells: Cells, member: NeighbourPrior, number: int) -> bool:
    return member.is_needed(cells, member.windows.core(number))


def _box_sums(values: np.ndarray, weight: np.ndarray, units: Shape) -> np.ndarray:
    counts = -(-np.array(values.shape) // units)
    sums = np.zeros((2, *counts), np.float32)
    add_to_boxes(values, weight, units, sums)
    return sums
