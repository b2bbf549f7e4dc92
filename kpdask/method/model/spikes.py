"""The rule that tells spikes, which the fit leaves out, from real peaks."""

from dataclasses import dataclass
from math import prod

import numpy as np

from kpdask.basics import Box, box_shape
from kpdask.engine.cells import Cells
from kpdask.engine.restaging import cells_on_grid, places_in
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import box_indices
from kpdask.kernels.folds import mix
from kpdask.kernels.spikes import stand_out
from kpdask.kernels.streams import SPARED_SPIKES_KEY

# With more columns than this a row is not read whole, and other columns cannot vouch for a peak.
WIDEST_ROW = 256
# A jump is real if this share of the other columns jump with it, by at least a part of the row's largest jump.
_VOUCHING = 0.25
_COMPARABLE = 0.1
# And by at least this share of its own column's least jump.
_STIRRED = 0.5
# A larger box is not searched for jumps, since it would have to be made dense.
_MOST_DENSE_CELLS = 1 << 24
# How far neighbours are looked for, by the number of axes. More axes offer more of them nearby.
_REACHES = {1: 16, 2: 8, 3: 4}
_SHORTEST_REACH = 2
# Any middling level will do for finding the cells near a jump, so one value in so many gives it.
_MEDIAN_STRIDE = 64


@dataclass(frozen=True)
class SpikeRule:
    """The arrays have an entry, or a pair of low and high, for each group."""

    wild: np.ndarray
    """Values beyond these are cut off from all the others, and are left out wherever they lie."""
    far: np.ndarray
    """A value beyond these needs two neighbours to go with it, and any other needs one."""
    rooted: np.ndarray
    """Skewed amounts vary more where they are large, so their square roots are compared."""
    jump: np.ndarray
    """How far from its neighbours a value must be."""
    halved: bool = False
    """Whether to spare every other one that is not wild, to see if those foretell the rest."""

    def find(self, given: Cells, axes: Axes, box: Box) -> tuple[Picks, np.ndarray, np.ndarray]:
        """The spikes in a box of the regular grid: their indices, their values, and those that they stand out from."""
        shape = given.staged.shape
        may_vouch = axes.column is not None and shape[axes.column] <= WIDEST_ROW
        indices, values, away, company = self.measure(given, axes, box, only_jumps=not may_vouch)
        groups = axes.group_of(indices, shape)
        jumps = np.abs(away) > self.jump[groups]
        is_far = (values < self.far[groups, 0]) | (values > self.far[groups, 1])
        is_wild = (values < self.wild[groups, 0]) | (values > self.wild[groups, 1])
        company_needed = np.where(is_far, 2, 1)
        alone = jumps & (company < company_needed)
        if alone.any() and may_vouch and axes.column is not None:
            row = np.unique(places_in(box, _in_first_column(indices, axes.column)), return_inverse=True)[1]
            size = np.abs(away) / self.jump[groups]
            largest = np.zeros(row.max() + 1)
            np.fmax.at(largest, row, size)
            stirred = size > np.maximum(_STIRRED, _COMPARABLE * largest[row])
            others = np.bincount(row, ~np.isnan(away)) - 1
            vouching = np.bincount(row, stirred)
            vouching_others = np.where(stirred, vouching[row] - 1, vouching[row])
            alone &= vouching_others < np.maximum(1, _VOUCHING * others[row])
        if self.halved:
            alone &= mix(np.ravel_multi_index(indices, axes.working_shape(shape)), SPARED_SPIKES_KEY) % 2 == 0
        found = alone | is_wild
        rooted = np.broadcast_to(self.rooted[groups], values.shape)[found]
        middle = np.where(rooted, (np.sqrt(np.abs(values[found])) - away[found]) ** 2, values[found] - away[found])
        return tuple(index[found] for index in indices), values[found], middle

    def measure(
        self, given: Cells, axes: Axes, box: Box, only_jumps: bool = False
    ) -> tuple[Picks, np.ndarray, np.ndarray, np.ndarray]:
        """The box's cells, their values, how far each stands from its neighbours, and how many go with it."""
        shape = given.staged.shape
        along = [axis for axis, n in enumerate(shape) if axis not in axes.groups and n > 1]
        reach = _REACHES.get(len(along), _SHORTEST_REACH)
        spans = list(box)
        for axis in along:
            length = axes.working_shape(shape)[axis]
            spans[axis] = slice(max(0, box[axis].start - reach), min(length, box[axis].stop + reach))
        around = tuple(spans)
        indices, values = cells_on_grid(given, axes, box_indices(around))
        away = np.full(len(values), np.nan)
        company = np.zeros(len(values), np.uint8)
        if not given.staged.is_sparse and prod(box_shape(around)) <= _MOST_DENSE_CELLS:
            groups = axes.group_of(indices, shape)
            places = places_in(around, indices)
            tame = (values >= self.wild[groups, 0]) & (values <= self.wild[groups, 1])
            dense = np.full(box_shape(around), np.nan)
            formed = np.where(self.rooted[groups], np.sqrt(np.abs(values)), values)
            near = None
            dense.ravel()[places[tame]] = formed[tame]
            if only_jumps and tame.any():
                # Two values that are a jump apart cannot both lie within half a jump of any one level.
                near = places[np.abs(formed - np.median(formed[tame][::_MEDIAN_STRIDE])) > self.jump[groups] / 2]
            away, company = (array.ravel()[places] for array in stand_out(dense, along, reach, near))
        inside = np.all([(i >= s.start) & (i < s.stop) for i, s in zip(indices, box, strict=True)], axis=0)
        return tuple(index[inside] for index in indices), values[inside], away[inside], company[inside]


def _in_first_column(indices: Picks, axis: int) -> Picks:
    return (*indices[:axis], np.zeros_like(indices[axis]), *indices[axis + 1 :])
