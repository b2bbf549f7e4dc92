"""The cells that the members see: on a regular grid, in like units, and without spikes."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Self

import numpy as np

from kpdask.basics import Box, Shape, box_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.dropping import Dropped, drop
from kpdask.engine.restaging import DROPPED, Remade, Restaged, allowed_on_grid, cells_on_grid, places_in, restage
from kpdask.engine.scratch import Shelf
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.geometry.panels import Picks, picked, strides_of
from kpdask.geometry.tiling import Tiling, box_indices, compact_tile, listed_tile, tile_spanning
from kpdask.kernels.tiles import Tile, pack_listed, without_places
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.spikes import WIDEST_ROW
from kpdask.method.model.symmetry import told_by_mirror

# Tiles are kept small, since finding spikes takes several arrays of their size.
# They grow where fewer than one cell in so many is observed.
_TILE_CELLS = 1_000_000
_SPARSE_PARTS = 20
# Finding where a stretch of a line begins takes as long as reading many cells, so lines are cut no shorter.
_LINE_CELLS = 1024
# A mask is dense, however sparse the cells.
_MOST_MASKED_CELLS = 20_000_000


@dataclass(frozen=True)
class Prepared:
    given: Cells
    preparation: Preparation
    cells: Cells
    numbering: Numbering = field(default_factory=Numbering)
    """From the observed cells to the result."""
    with_unknown: Cells | None = None
    """The given cells, and after them those of any labels that the model does not know."""

    @classmethod
    def of(cls, given: Cells, preparation: Preparation, restaged: Restaged | Dropped | None) -> Self:
        if isinstance(restaged, Restaged):
            return cls(given, preparation, restaged.cells(given))
        centre = float(preparation.level[0])
        scale = float(preparation.scale[0]) or 1.0
        scaled = replace(given, centre=centre, scale=scale)
        return cls(given, preparation, scaled if restaged is None else restaged.cells(scaled))

    @property
    def observed(self) -> Cells:
        return self.with_unknown or self.given

    @property
    def is_restaged(self) -> bool:
        return self.cells.shelf is not self.given.shelf


def prepare(engine: Engine, given: Cells, preparation: Preparation) -> Restaged | Dropped | None:
    """Write the prepared tiles, unless the given ones will do."""
    if preparation.keeps_tiles:
        return None
    if preparation.keeps_places and not preparation.axes.groups:
        return drop(engine, given, _spikes_in, preparation)
    return restage(engine, given, prepared_tiling(given, preparation), prepared_tile, preparation)


def prepared_tiling(given: Cells, preparation: Preparation) -> Tiling:
    axes = preparation.axes
    staged = given.staged
    shape = axes.working_shape(staged.shape)
    has_further_columns = axes.angles or axes.predictors
    whole_rows = axes.groups[:1] if has_further_columns or axes.columns_in(staged.shape) <= WIDEST_ROW else ()
    cells = min(prod(staged.tiling.tile), _TILE_CELLS / min(1, _SPARSE_PARTS * staged.density))
    needs_mask = staged.masked or preparation.has_constants
    if needs_mask:
        cells = min(cells, _MOST_MASKED_CELLS)
    is_dense = cells <= _MOST_MASKED_CELLS
    tile = tile_spanning(shape, cells, whole_rows) if is_dense or whole_rows else listed_tile(shape, cells)
    return Tiling(shape, tile)


def _spikes_in(given: Cells, preparation: Preparation, tile: Box) -> Picks:
    assert preparation.spikes is not None
    shape = box_shape(tile)
    cells = _TILE_CELLS / min(1, _SPARSE_PARTS * given.staged.density)
    unit = (*[1] * (len(shape) - 1), _LINE_CELLS)
    found = []
    for part in Tiling(shape, compact_tile(shape, cells, unit)):
        box = tuple(slice(t.start + p.start, t.start + p.stop) for t, p in zip(tile, part, strict=True))
        found.append(preparation.spikes.left_out(given, preparation.axes, box))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def prepared_tile(given: Cells, preparation: Preparation, box: Box, dropped: np.ndarray | None = None) -> Remade:
    """`dropped` gives the places of the spikes, where they are known already."""
    axes = preparation.axes
    shape = given.staged.shape
    real = _without_further_columns(box, axes.column, shape)
    if dropped is None:
        spikes = preparation.spikes
        dropped = np.unique(places_in(box, spikes.left_out(given, axes, real))) if spikes else np.empty(0, np.int64)
    if preparation.keeps_places:
        return _without_spikes(Prepared.of(given, preparation, None).cells, box, np.sort(dropped))
    indices, values = cells_on_grid(given, axes, box_indices(real))
    if axes.mirror:
        indices, values = _with_mirror_images(given, preparation, real, indices, values)
    groups = np.broadcast_to(axes.group_of(indices, shape), values.shape)
    places = places_in(box, indices)
    formed = preparation.forward(values, groups)
    if preparation.trend is not None:
        formed = preparation.trend.taken_off(given.shelf, axes, indices, formed)
    kept = (preparation.scale[groups] > 0) & ~np.isnan(formed) & ~np.isin(places, dropped)
    if preparation.diagonal is not None:
        kept &= ~axes.on_diagonal(indices)
    all_places = [places[kept]]
    all_values = [formed[kept]]
    picks = list(box_indices(real))
    for number, angle in enumerate(axes.angles):
        assert axes.column is not None
        here = kept & (indices[axes.column] == angle)
        to_cosine = (shape[axes.column] + number - angle) * strides_of(box_shape(box))[axes.column]
        all_places.append(places[here] + to_cosine)
        all_values.append(preparation.cosine(values[here], groups[here]))
        picks[axes.column] = np.append(picks[axes.column], angle)
    predictor_places, predictor_values = _predictor_cells(given, preparation, box)
    all_places += predictor_places
    all_values += predictor_values
    tile = pack_listed(np.concatenate(all_places), np.concatenate(all_values).astype(np.float32), box_shape(box))
    mask = allowed_on_grid(given, axes, tuple(picks))
    if preparation.has_constants:
        # Masked, so that nothing takes them for gaps.
        varies = preparation.scale[axes.group_of(np.ix_(*picks), shape)] > 0
        if preparation.diagonal is not None:
            varies = varies & ~axes.on_diagonal(np.ix_(*picks))
        mask = np.broadcast_to(varies if mask is None else varies & mask, tuple(map(len, picks)))
    if axes.predictors:
        mask = _with_predictor_columns(mask, preparation, box)
    return Remade(tile, mask, np.sort(dropped))


def _predictor_cells(given: Cells, preparation: Preparation, box: Box) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The places and the values in each predictor's column. Its gaps stay gaps, and so do absent steps."""
    axes = preparation.axes
    trend = preparation.trend
    places: list[np.ndarray] = []
    values: list[np.ndarray] = []
    if trend is None or axes.column is None:
        return places, values
    for column, number in enumerate(trend.joined, box[axes.column].stop - axes.predictors):
        if number == ABSENT:
            continue
        picks = list(box_indices(box))
        picks[axes.column] = np.array([column])
        if axes.steps is not None and axes.time is not None:
            picks[axes.time] = np.intersect1d(picks[axes.time], axes.steps)
        indices = picked(tuple(picks), np.arange(prod(map(len, picks))))
        forms, doubt = trend.effects[number].layers.at(given.shelf, axes.off_grid(indices))
        is_observed = np.broadcast_to(doubt == 0, forms[0].shape)
        places.append(places_in(box, indices)[is_observed])
        values.append(forms[0][is_observed])
    return places, values


def _with_predictor_columns(mask: np.ndarray | None, preparation: Preparation, box: Box) -> np.ndarray | None:
    """`mask` is that of the other columns."""
    assert preparation.trend is not None
    column = preparation.axes.column
    assert column is not None
    is_there = np.array(preparation.trend.joined) != ABSENT
    if mask is None and is_there.all():
        return None
    widened = np.ones(box_shape(box), bool)
    by_column = np.moveaxis(widened, column, -1)
    by_column[..., -len(is_there) :] = is_there
    if mask is not None:
        by_column[..., : -len(is_there)] = np.moveaxis(mask, column, -1)
    return widened


def _with_mirror_images(
    given: Cells, preparation: Preparation, box: Box, indices: Picks, values: np.ndarray
) -> tuple[Picks, np.ndarray]:
    more_indices, more_values = told_by_mirror(given, preparation.axes, box, indices)
    is_tame = np.ones(len(more_values), bool)
    if preparation.spikes:
        is_tame = ~preparation.spikes.is_wild(more_values, preparation.axes.group_of(more_indices, given.staged.shape))
    joined = (np.append(own, more[is_tame]) for own, more in zip(indices, more_indices, strict=True))
    return tuple(joined), np.append(values, more_values[is_tame])


def _without_spikes(scaled: Cells, box: Box, dropped: np.ndarray) -> Remade:
    """Where one centre and one scale will do, the cells keep their order and need not be listed."""
    picks = box_indices(box)
    lines = scaled.lines(picks)
    tile = without_places(Tile(lines.starts.astype(np.uint32), lines.columns, lines.values), len(picks[-1]), dropped)
    return Remade(tile, scaled.allowed(picks) if scaled.staged.masked else None, dropped)


def _without_further_columns(box: Box, column: int | None, shape: Shape) -> Box:
    """The part of the box that the given array of this shape has."""
    spans = list(box)
    if column is not None:
        spans[column] = slice(box[column].start, min(box[column].stop, shape[column]))
    return tuple(spans)


def prepared_again(
    shelf: Shelf, given: Cells, preparation: Preparation, tiling: Tiling, number: int
) -> tuple[Tile, np.ndarray | None]:
    """A saved model's prepared tile and its mask, from the given cells, which are all that it keeps."""
    dropped = shelf.get(DROPPED, number) if preparation.spikes else None
    remade = prepared_tile(given, preparation, tiling.box(number), dropped)
    return remade.tile, remade.mask
