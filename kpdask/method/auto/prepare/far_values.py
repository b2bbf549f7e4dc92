"""A smooth field's extremes often lie far beyond those of a sample. A look at them spares the search of all cells."""

import numpy as np

from kpdask.basics import box_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.method.model.spikes import SpikeRule

# Far values are judged together if they lie in one box of this size, which bounds a task's memory.
_BOX_CELLS = 1_000_000


def may_be_spikes(engine: Engine, given: Cells, rule: SpikeRule, axes: Axes) -> bool:
    """False if no far value is one. Those of columns and of moved steps cannot be picked out without listing all."""
    if axes.groups or axes.steps is not None:
        return True
    if given.staged.is_sparse:
        # Its cells have no neighbours to stand out from.
        return False
    tiles = range(len(given.staged.tiling))
    return any(engine.each("Looking for spikes", _has_far_spike, (rule, axes), tiles, given))


def _has_far_spike(given: Cells, shared: tuple[SpikeRule, Axes], number: int) -> bool:
    rule, axes = shared
    low, high = rule.far[0]
    tile = given.tile(number)
    if not len(tile.values) or (low <= tile.values.min() and tile.values.max() <= high):
        return False
    box = given.staged.tiling.box(number)
    shape = box_shape(box)
    cells = np.flatnonzero((tile.values < low) | (tile.values > high))
    lines = np.searchsorted(tile.starts, cells, side="right") - 1
    local = np.unravel_index(lines * shape[-1] + tile.places[cells], shape)
    parts = Tiling(shape, compact_tile(shape, _BOX_CELLS)).number_of(local)
    indices = np.column_stack(local) + [span.start for span in box]
    for part in np.unique(parts):
        own = indices[parts == part]
        around = tuple(map(slice, own.min(axis=0).tolist(), (own.max(axis=0) + 1).tolist()))
        _, values, _ = rule.find(given, axes, around)
        if ((values < low) | (values > high)).any():
            return True
    return False
