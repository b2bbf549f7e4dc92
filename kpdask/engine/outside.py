"""Find the gaps that no observed cells enclose, and keep a bit for each cell in the work directory.

A gap of a series is outside before the first value and after the last. A gap of a raster is outside if other gaps join
it to the edge. In a series of rasters it must be both, so a cloud that passes over the edge is inside.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import ndimage, sparse

from kpdask.basics import Box, Shape, box_shape
from kpdask.engine.cells import MASK, Cells
from kpdask.engine.core import Engine
from kpdask.engine.scratch import WHOLE, Parts, Scratch, Shelf
from kpdask.engine.shelves import Grouped
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, box_indices, compact_tile

_OUTSIDE = "outside"
_ENDS = "outside-ends"
_SIDES = "outside-sides"
_REACHED = "outside-reached"
OUTSIDE_PIECES = f"{_OUTSIDE}:{MASK}"
"""What a shelf must find for `are_outside`."""

# A task holds a few arrays of this many cells.
_TILE_CELLS = 1 << 21
# A patch of gaps is known by its tile's number, above this many bits for its own number in the tile.
_PATCH_BITS = 32
# Stands for what lies beyond the raster's edge. No patch has this key, since they count from 1.
_BEYOND = 0


@dataclass(frozen=True)
class Enclosure:
    """The directions in which observed cells can enclose a gap."""

    series: Axes | None = None
    raster: Shape = ()
    """No axis, or two."""
    wraps: Shape = ()
    """Those of the raster's axes that close a circle, and so have no edge."""

    def __bool__(self) -> bool:
        return self.series is not None or bool(self.raster)


def mark_outside(engine: Engine, cells: Cells, enclosure: Enclosure) -> None:
    title = "Finding the outside"
    tiling = _tiling_of(cells)
    scratch = engine.scratch
    if enclosure.series is not None:
        engine.store(title, _ENDS, _find_ends, enclosure, len(_sites(tiling, enclosure.series)), cells)
    if enclosure.raster:
        stacks = _collapsed(tiling, enclosure.raster)
        engine.store(title, _SIDES, _find_sides, enclosure, len(tiling), cells)
        engine.store(title, _REACHED, _find_reached, enclosure, len(stacks), scratch, tiling)
    engine.store(title, _OUTSIDE, _mark_tile, enclosure, len(tiling), scratch, cells)


def are_outside(shelf: Shelf, cells: Cells, picks: Picks) -> np.ndarray:
    """For the Cartesian product of `picks`, once `mark_outside` has run. The bits are read as those of a mask are."""
    staged = replace(cells.staged, tiling=_tiling_of(cells), masked=1)
    return Cells(Grouped(shelf, _OUTSIDE, (MASK,)), staged).allowed(picks)


def _tiling_of(cells: Cells) -> Tiling:
    shape = cells.staged.shape
    return Tiling(shape, compact_tile(shape, _TILE_CELLS))


def _collapsed(tiling: Tiling, axes: Shape) -> Tiling:
    """Each of its boxes joins all the tiles along these axes."""
    extents = [tiling.shape[axis] if axis in axes else extent for axis, extent in enumerate(tiling.tile)]
    return Tiling(tiling.shape, tuple(extents))


def _sites(tiling: Tiling, series: Axes) -> Tiling:
    assert series.time is not None
    return _collapsed(tiling, (series.time,))


def _holder_of(box: Box, collapsed: Tiling) -> int:
    (number,) = collapsed.number_of([np.array([span.start]) for span in box])
    return int(number)


def _steps_of(series: Axes, cells: Cells) -> np.ndarray:
    assert series.time is not None
    if series.steps is None:
        return np.arange(cells.staged.shape[series.time])
    return series.steps


def _find_ends(cells: Cells, enclosure: Enclosure, number: int) -> tuple[Parts, None]:
    """The first and the last step at which each series of a box has a value."""
    series = enclosure.series
    assert series is not None and series.time is not None
    box = _sites(_tiling_of(cells), series).box(number)
    steps = _steps_of(series, cells)
    first = _least_observed(cells, box, series.time, steps)
    last = -_least_observed(cells, box, series.time, -steps)
    return {"first": first, "last": last}, None


def _least_observed(cells: Cells, box: Box, time: int, ranks: np.ndarray) -> np.ndarray:
    """For each series, the least of the `ranks` along time at which it has a value. It reads no further than that."""
    picks = list(box_indices(box))
    sites = [1 if axis == time else length for axis, length in enumerate(box_shape(box))]
    never = np.iinfo(np.int64).max
    least = np.full(sites, never)
    order = np.argsort(ranks)
    batch = max(1, _TILE_CELLS // prod(sites))
    for start in range(0, len(order), batch):
        picks[time] = np.sort(order[start : start + batch])
        is_observed = ~np.isnan(cells.dense(tuple(picks)))
        at_cells = np.broadcast_to(ranks[np.ix_(*picks)[time]], is_observed.shape)
        least = np.minimum(least, at_cells.min(axis=time, keepdims=True, initial=never, where=is_observed))
        if least.max() < never:
            break
    return least


def _gaps_in(cells: Cells, box: Box) -> np.ndarray:
    """A masked cell is none, so a mask can enclose gaps."""
    picks = box_indices(box)
    return np.isnan(cells.dense(picks)) & cells.allowed(picks)


def _patches_of(is_gap: np.ndarray, raster: Shape) -> np.ndarray:
    """Numbers from 1 for the gaps that touch along the raster's axes, and 0 for other cells."""
    touching = np.zeros((3,) * is_gap.ndim, bool)
    for along in raster:
        touching[tuple(slice(None) if axis == along else 1 for axis in range(is_gap.ndim))] = True
    patches, _ = ndimage.label(is_gap, touching)
    return patches


def _find_sides(cells: Cells, enclosure: Enclosure, number: int) -> tuple[Parts, None]:
    """The patches on a tile's four sides."""
    patches = _patches_of(_gaps_in(cells, _tiling_of(cells).box(number)), enclosure.raster)
    return {str(axis): np.stack([patches.take(0, axis), patches.take(-1, axis)]) for axis in enclosure.raster}, None


def _find_reached(scratch: Scratch, tiling: Tiling, enclosure: Enclosure, stack: int) -> tuple[Parts, None]:
    """The keys of the patches that are joined to the edge, in rising order, among the tiles of some whole rasters."""
    box = _collapsed(tiling, enclosure.raster).box(stack)
    links = [np.full((2, 1), _BEYOND)]
    for number in tiling.touching(box_indices(box)):
        for axis in enclosure.raster:
            links += _links_along(scratch, tiling, number, axis, axis in enclosure.wraps)
    joined = np.concatenate(links, axis=1)
    keys, nodes = np.unique(joined, return_inverse=True)
    graph = sparse.coo_array((np.ones(joined.shape[1], bool), tuple(nodes.reshape(2, -1))), (len(keys), len(keys)))
    _, parts = sparse.csgraph.connected_components(graph, directed=False)
    return {WHOLE: keys[parts == parts[keys == _BEYOND]]}, None


def _links_along(scratch: Scratch, tiling: Tiling, number: int, axis: int, wraps: bool) -> Iterator[np.ndarray]:
    """Pairs of keys: of a tile's patches, and of the next tile's or the edge that they touch."""
    position = [int(at) for at in np.unravel_index(number, tiling.counts)]
    is_first = position[axis] == 0
    is_last = position[axis] == tiling.counts[axis] - 1
    near, far = scratch.get(f"{_SIDES}:{axis}", number).reshape(2, -1)
    if is_first and not wraps:
        yield _links_to_the_edge(number, near)
    if is_last and not wraps:
        yield _links_to_the_edge(number, far)
        return
    position[axis] = (position[axis] + 1) % tiling.counts[axis]
    following = tiling.number(position)
    facing, _ = scratch.get(f"{_SIDES}:{axis}", following).reshape(2, -1)
    touch = (far > 0) & (facing > 0)
    yield np.unique([_keys(number, far[touch]), _keys(following, facing[touch])], axis=1)


def _links_to_the_edge(number: int, side: np.ndarray) -> np.ndarray:
    keys = _keys(number, np.unique(side[side > 0]))
    return np.stack([keys, np.full_like(keys, _BEYOND)])


def _keys(number: int, patches: np.ndarray) -> np.ndarray:
    return (number << _PATCH_BITS) + patches.astype(np.int64)


def _mark_tile(scratch: Scratch, cells: Cells, enclosure: Enclosure, number: int) -> tuple[Parts, None]:
    tiling = _tiling_of(cells)
    box = tiling.box(number)
    is_outside = _gaps_in(cells, box)
    if enclosure.raster:
        reached = scratch.get(_REACHED, _holder_of(box, _collapsed(tiling, enclosure.raster)))
        own = reached[(reached >> _PATCH_BITS) == number] - (number << _PATCH_BITS)
        is_outside &= np.isin(_patches_of(is_outside, enclosure.raster), own, kind="table")
    series = enclosure.series
    if series is not None:
        assert series.time is not None
        holder = _holder_of(box, _sites(tiling, series))
        sites = [1 if axis == series.time else length for axis, length in enumerate(box_shape(box))]
        first = scratch.get(f"{_ENDS}:first", holder).reshape(sites)
        last = scratch.get(f"{_ENDS}:last", holder).reshape(sites)
        steps = _steps_of(series, cells)[np.ix_(*box_indices(box))[series.time]]
        is_outside &= (steps < first) | (steps > last)
    return {MASK: np.packbits(is_outside)}, None
