"""Tiles that are made from other tiles: the same cells on another grid, in other units, or without some."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from kpdask.basics import Box, Shape, box_shape, whole
from kpdask.engine.cells import FOLDS, TILE_PIECES, Cells, Staged
from kpdask.engine.core import Engine
from kpdask.engine.shelves import Grouped
from kpdask.engine.staging import TILES, Record, summarise_tiles, tile_record
from kpdask.geometry.axes import Axes
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, box_indices, listed_tile
from kpdask.kernels.tiles import Tile, pack_listed

DROPPED = "dropped"

# A few new rows have a tiny tile, which would cut the fitted columns into as tiny pieces.
_SMALLEST_TILE_CELLS = 50_000


class Remade(NamedTuple):
    tile: Tile
    mask: np.ndarray | None
    dropped: np.ndarray
    """The places in the tile, in C order, of cells that were left out on purpose."""


@dataclass(frozen=True)
class Restaged:
    staged: Staged
    tiles: str
    folds: str
    """Where those are in the work directory."""

    def cells(self, source: Cells) -> Cells:
        return Cells(Grouped(source.shelf, self.tiles, (*TILE_PIECES, DROPPED)), self.staged, folds=self.folds)


def restage(
    engine: Engine, source: Cells, tiling: Tiling, remake: Callable[[Cells, Any, Box], Remade], rule: Any
) -> Restaged:
    """Write remake(source, rule, box) for each box. `rule` may be large; it goes by reference."""
    tiles = engine.journal.fresh_name(TILES)
    folds = engine.journal.fresh_name(FOLDS)
    summaries = engine.store("Preparing", tiles, _remake_tile, rule, len(tiling), source, tiling, remake)
    return Restaged(summarise_tiles(tiling, summaries, "The input"), tiles, folds)


def _remake_tile(source: Cells, tiling: Tiling, remake: Callable[..., Remade], rule: Any, number: int) -> Record:
    tile, mask, dropped = remake(source, rule, tiling.box(number))
    parts, summary = tile_record(tiling.box(number), "The input", tile, mask)
    return parts | {DROPPED: dropped}, summary


def cells_on_grid(source: Cells, axes: Axes, picks: Picks) -> tuple[Picks, np.ndarray]:
    """As `Cells.as_read`, with steps in place of the indices along time, in `picks` and in what it returns."""
    wanted = list(picks)
    if axes.steps is not None and axes.time is not None:
        wanted[axes.time] = np.flatnonzero(np.isin(axes.steps, picks[axes.time]))
    indices, values = source.as_read(tuple(wanted))
    return axes.on_grid(indices), values


def allowed_on_grid(source: Cells, axes: Axes, picks: Picks) -> np.ndarray | None:
    """The mask. An absent step takes that of the step before it."""
    if not source.staged.masked:
        return None
    return source.allowed(axes.off_grid(picks))


def packed(box: Box, indices: Picks, values: np.ndarray) -> Tile:
    return pack_listed(places_in(box, indices), values, box_shape(box))


def places_in(box: Box, indices: Picks) -> np.ndarray:
    return np.ravel_multi_index([i - span.start for i, span in zip(indices, box, strict=True)], box_shape(box))


def regrid(engine: Engine, source: Cells, axes: Axes, window: Box | None = None) -> Restaged:
    """The cells as they were read, on the regular grid of steps, or on a window of it."""
    window = window or whole(axes.regular_shape(source.staged.shape))
    shape = box_shape(window)
    origin = tuple(span.start for span in window)
    tiling = Tiling(shape, tuple(map(min, source.staged.tiling.tile, shape)))
    return restage(engine, source, tiling, _regridded, (axes, origin))


def _regridded(source: Cells, rule: tuple[Axes, Shape], box: Box) -> Remade:
    axes, origin = rule
    box = tuple(slice(span.start + start, span.stop + start) for span, start in zip(box, origin, strict=True))
    tile = packed(box, *cells_on_grid(source, axes, box_indices(box)))
    return Remade(tile, allowed_on_grid(source, axes, box_indices(box)), np.empty(0, np.int64))


def with_last_axis(engine: Engine, source: Cells) -> Restaged:
    """The cells as they were read, with a further axis of length one."""
    tiling = source.staged.tiling
    return restage(engine, source, Tiling((*tiling.shape, 1), (*tiling.tile, 1)), _with_last_axis, None)


def _with_last_axis(source: Cells, _: None, box: Box) -> Remade:
    picks = box_indices(box[:-1])
    indices, values = source.as_read(picks)
    mask = source.allowed(picks)[..., None] if source.staged.masked else None
    return Remade(packed(box, (*indices, np.zeros_like(indices[0])), values), mask, np.empty(0, np.int64))


def reorder(engine: Engine, source: Cells, sources: Numbering) -> Cells:
    """The cells as they were read, where each index takes those of its source, if it has one."""
    if not sources:
        return source
    orders = [sources.along(axis) for axis in range(len(source.staged.shape))]
    shape = tuple(n if order is None else len(order) for n, order in zip(source.staged.shape, orders, strict=True))
    tiling = Tiling(shape, listed_tile(shape, max(prod(source.staged.tiling.tile), _SMALLEST_TILE_CELLS)))
    return restage(engine, source, tiling, _reordered, sources).cells(source)


def _reordered(source: Cells, sources: Numbering, box: Box) -> Remade:
    wanted = [sources.to_shown(axis, index) for axis, index in enumerate(box_indices(box))]
    indices, values = source.as_read(tuple(np.sort(index[index != ABSENT]) for index in wanted))
    placed = tuple(sources.to_staged(axis, index) for axis, index in enumerate(indices))
    mask = source.allowed(tuple(wanted)) if source.staged.masked else None
    return Remade(packed(box, placed, values), mask, np.empty(0, np.int64))
