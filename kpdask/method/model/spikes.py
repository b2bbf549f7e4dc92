"""The rule that tells spikes, which the fit leaves out, from real peaks."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.basics import Box, box_shape, within
from kpdask.engine.cells import Cells
from kpdask.engine.restaging import cells_on_grid, places_in
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, picked
from kpdask.geometry.tiling import box_indices
from kpdask.kernels.folds import mix
from kpdask.kernels.spikes import lacking_company, stand_out, within_reach
from kpdask.kernels.streams import SPARED_SPIKES_KEY
from kpdask.method.model.frozen import FrozenRule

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
# Two values that are a jump apart cannot both lie within half a jump of any one level, so only cells near those beyond
# are measured. Any middling level will do, so one value in so many gives it, and shows how many lie beyond.
_SAMPLE_STRIDE = 64
# In a smooth field most values are that far from any one level. Past this share of the cells, it is quicker to rule out
# those that have company.
_MANY_EXTREMES = 0.02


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
    frozen: FrozenRule | None = None

    def is_wild(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return (values < self.wild[groups, 0]) | (values > self.wild[groups, 1])

    def left_out(self, given: Cells, axes: Axes, box: Box) -> Picks:
        """The spikes in a box of the regular grid, and the readings of stuck sensors. A cell may come twice."""
        spikes, _, _ = self.find(given, axes, box)
        if self.frozen is None:
            return spikes
        return tuple(map(np.append, spikes, self.frozen.find(given, axes, box)))

    def find(self, given: Cells, axes: Axes, box: Box) -> tuple[Picks, np.ndarray, np.ndarray]:
        """The spikes in a box of the regular grid: their indices, their values, and those that they stand out from."""
        shape = given.staged.shape
        may_vouch = axes.column is not None and shape[axes.column] <= WIDEST_ROW
        indices, values, away, company = self.measure(given, axes, box, only_jumps=not may_vouch)
        groups = axes.group_of(indices, shape)
        jumps = np.abs(away) > self.jump[groups]
        is_far = (values < self.far[groups, 0]) | (values > self.far[groups, 1])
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
        found = alone | self.is_wild(values, groups)
        rooted = np.broadcast_to(self.rooted[groups], values.shape)[found]
        middle = np.where(rooted, (np.sqrt(np.abs(values[found])) - away[found]) ** 2, values[found] - away[found])
        return tuple(index[found] for index in indices), values[found], middle

    def measure(
        self, given: Cells, axes: Axes, box: Box, only_jumps: bool = False
    ) -> tuple[Picks, np.ndarray, np.ndarray, np.ndarray]:
        """The box's cells, their values, how far each stands from its neighbours, and how many go with it.

        With `only_jumps`, cells that cannot be spikes may be left out, or unmeasured.
        """
        shape = given.staged.shape
        along = [axis for axis, n in enumerate(shape) if axis not in axes.groups and n > 1]
        reach = _REACHES.get(len(along), _SHORTEST_REACH)
        spans = list(box)
        for axis in along:
            length = axes.working_shape(shape)[axis]
            spans[axis] = slice(max(0, box[axis].start - reach), min(length, box[axis].stop + reach))
        around = tuple(spans)
        may_be_dense = not given.staged.is_sparse and prod(box_shape(around)) <= _MOST_DENSE_CELLS
        if only_jumps and may_be_dense and not axes.groups and axes.steps is None:
            indices, values, away, company = self._near_jumps(given, around, within(box, around), along, reach)
        else:
            indices, values = cells_on_grid(given, axes, box_indices(around))
            away = np.full(len(values), np.nan)
            company = np.zeros(len(values), np.uint8)
            if may_be_dense:
                groups = axes.group_of(indices, shape)
                places = places_in(around, indices)
                tame = ~self.is_wild(values, groups)
                dense = np.full(box_shape(around), np.nan)
                formed = np.where(self.rooted[groups], np.sqrt(np.abs(values)), values)
                dense.ravel()[places[tame]] = formed[tame]
                wanted = np.ones(len(values), bool)
                if only_jumps and tame.any():
                    is_extreme = np.abs(formed - np.median(formed[tame][::_SAMPLE_STRIDE])) > self.jump[groups] / 2
                    wanted = within_reach(dense.shape, along, reach, places[is_extreme])[places]
                away[wanted], company[wanted] = stand_out(dense, along, reach, places[wanted])
        inside = np.all([(i >= s.start) & (i < s.stop) for i, s in zip(indices, box, strict=True)], axis=0)
        return tuple(index[inside] for index in indices), values[inside], away[inside], company[inside]

    def _near_jumps(
        self, given: Cells, around: Box, core: Box, along: list[int], reach: int
    ) -> tuple[Picks, np.ndarray, np.ndarray, np.ndarray]:
        """With one group and no steps to move, the cells can be judged without being listed."""
        staged = given.staged
        level = staged.mean
        unit = staged.deviation
        has_wild = staged.low < self.wild[0, 0] or staged.high > self.wild[0, 1]
        if has_wild:
            # Beside their mean, all other values might round to one.
            level = self.far[0].mean()
            unit = np.ptp(self.far[0])
        centre = 0.0 if self.rooted[0] else level
        picks = box_indices(around)
        scaled = replace(given, centre=centre, scale=unit).dense(picks)
        formed = scaled
        formed_unit = unit
        wild = np.empty(0, np.int64)
        if has_wild:
            low, high = (self.wild[0] - centre) / unit
            is_wild = (scaled < low) | (scaled > high)
            wild = np.flatnonzero(is_wild)
            formed = np.where(is_wild, np.float32(np.nan), scaled)
        if self.rooted[0]:
            formed = np.sqrt(np.abs(formed))
            formed_unit = unit**0.5
        middle = np.float32(abs(level / unit) ** 0.5 if self.rooted[0] else 0)
        places = np.append(_may_jump(formed, core, along, reach, middle, np.float32(self.jump[0] / formed_unit)), wild)
        away, company = stand_out(formed, along, reach, places)
        values = scaled.ravel()[places].astype(np.float64) * unit + centre
        return picked(picks, places), values, away * formed_unit, company


def _may_jump(
    dense: np.ndarray, core: Box, along: list[int], reach: int, middle: np.float32, jump: np.float32
) -> np.ndarray:
    """The flat places of observed cells, among which are all spikes of the `core`."""
    sample = dense.ravel()[::_SAMPLE_STRIDE]
    if np.count_nonzero(np.abs(sample - middle) > jump / 2) > _MANY_EXTREMES * len(sample):
        return lacking_company(dense, core, along, jump)
    extremes = np.flatnonzero((dense > middle + jump / 2) | (dense < middle - jump / 2))
    places = np.flatnonzero(within_reach(dense.shape, along, reach, extremes))
    return places[~np.isnan(dense.ravel()[places])]


def _in_first_column(indices: Picks, axis: int) -> Picks:
    return (*indices[:axis], np.zeros_like(indices[axis]), *indices[axis + 1 :])
