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

# With more columns than this a row is not read whole, and other columns cannot vouch for a peak.
WIDEST_ROW = 256
# A jump is real if this share of the other columns jump with it, by at least a part of the row's largest jump.
_VOUCHING, _COMPARABLE = 0.25, 0.1
_MOST_DENSE_CELLS = 1 << 24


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
        is_far, is_wild = ((values < ends[groups, 0]) | (values > ends[groups, 1]) for ends in (self.far, self.wild))
        alone = jumps & (company <= is_far)
        if alone.any() and may_vouch and axes.column is not None:
            row = np.unique(places_in(box, _in_first_column(indices, axes.column)), return_inverse=True)[1]
            size, largest = np.abs(away) / self.jump[groups], np.zeros(row.max() + 1)
            np.fmax.at(largest, row, size)
            stirred = size > np.maximum(0.5, _COMPARABLE * largest[row])
            others, vouching = np.bincount(row, ~np.isnan(away)) - 1, np.bincount(row, stirred)
            alone &= vouching[row] - stirred < np.maximum(1, _VOUCHING * others[row])
        if self.halved:
            alone &= mix(np.ravel_multi_index(indices, axes.working_shape(shape)), 0) % 2 == 0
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
        reach = {1: 16, 2: 8, 3: 4}.get(len(along), 2)
        sides = enumerate(zip(box, axes.working_shape(shape), strict=True))
        around = tuple(
            slice(max(0, s.start - reach), min(n, s.stop + reach)) if a in along else s for a, (s, n) in sides
        )
        indices, values = cells_on_grid(given, axes, box_indices(around))
        away, company = np.full(len(values), np.nan), np.zeros(len(values), np.uint8)
        if not given.staged.is_sparse and prod(box_shape(around)) <= _MOST_DENSE_CELLS:
            groups, places = axes.group_of(indices, shape), places_in(around, indices)
            tame = (values >= self.wild[groups, 0]) & (values <= self.wild[groups, 1])
            dense = np.full(box_shape(around), np.nan)
            formed, near = np.where(self.rooted[groups], np.sqrt(np.abs(values)), values), None
            dense.ravel()[places[tame]] = formed[tame]
            if only_jumps and tame.any():
                # Two values that are a jump apart cannot both lie within half a jump of any one level.
                near = places[np.abs(formed - np.median(formed[tame][::64])) > self.jump[groups] / 2]
            away, company = (array.ravel()[places] for array in stand_out(dense, along, reach, near))
        inside = np.all([(i >= s.start) & (i < s.stop) for i, s in zip(indices, box, strict=True)], axis=0)
        return tuple(index[inside] for index in indices), values[inside], away[inside], company[inside]


def _in_first_column(indices: Picks, axis: int) -> Picks:
    return (*indices[:axis], np.zeros_like(indices[axis]), *indices[axis + 1 :])
