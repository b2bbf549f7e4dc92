"""Stage the predictors, which are coordinates of the labels, and fill their gaps with stand-ins."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from math import ceil, prod
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr
from dask.delayed import Delayed

from kpdask.basics import Box, box_shape, whole, within
from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.restaging import Restaged
from kpdask.engine.scratch import WHOLE, Parts, Scratch
from kpdask.engine.staging import TILES, summarise_tiles, tile_record
from kpdask.geometry.numbering import ABSENT, Numbering
from kpdask.geometry.tiling import Tiling, box_indices, compact_tile, dense_tile
from kpdask.graphs import task
from kpdask.io.arrays.variable import held
from kpdask.io.source import Labels
from kpdask.job.checks import checked_settings
from kpdask.job.metadata import metadata_for
from kpdask.job.results import Fitted
from kpdask.job.staged_marks import mark_warnings
from kpdask.job.timeline import timeline_of
from kpdask.kernels.tiles import pack_dense
from kpdask.method.auto.fit import fit_auto
from kpdask.method.auto.predictors.traits import traits_of
from kpdask.method.effort import LOW
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, fill_box
from kpdask.method.model.layers import Layers, Traits
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.settings import NONE, MethodOptions

# Small enough that a few points read little, and large enough to be worth a file.
_TILE_CELLS = 500_000
# Smoothing reaches so many deviations.
_REACH = 2.5
# Where observed cells have less than about this share of its weight, it gives way to the stand-in.
_STAND_IN_WEIGHT = 0.02
# In deviations of the predictor. A stand-in is known by having some doubt.
_LEAST_DOUBT = 1e-6

_StandInModel = tuple[Preparation, Ensemble]


class StagedPredictor(NamedTuple):
    layers: Layers
    warnings: list[str]
    """Of how it was read."""
    mean: float | None


def stage_predictors(
    engine: Engine, given: Cells, labels: Labels, names: Iterable[str], seed: int
) -> tuple[list[Layers], list[str]]:
    """For a fit to `given`, which has these labels. With warnings of how they were read."""
    all_layers = []
    warnings = []
    for name in names:
        layers, found, _ = engine.journal.step(partial(_stage, engine, given, labels, name, None, Numbering(), seed))
        all_layers.append(layers)
        warnings += found
    return all_layers, warnings


def restage_predictor(
    engine: Engine, given: Cells, labels: Labels, fitted: Layers, sources: Numbering, seed: int
) -> StagedPredictor:
    """For new data, read as the fit's were. Each index of `given` takes the values of its source in the labels."""
    stage = partial(_stage, engine, given, labels, fitted.predictor, fitted.traits, sources, seed)
    return StagedPredictor(*engine.journal.step(stage))


def _stage(
    engine: Engine, given: Cells, labels: Labels, name: str, traits: Traits | None, sources: Numbering, seed: int
) -> tuple[Layers, list[str], float | None]:
    """The fields of a `StagedPredictor`, as a checkpoint can hold them."""
    variable, own = _in_order_of_cells(labels, name, sources)
    axes = tuple(map(labels.dims.index, own.dims))
    cells = _staged_cells(engine, given, variable, len(axes) == len(labels.fields[0].dims))
    warnings = [f"The predictor {name} has no value, so it says nothing of the gaps."]
    if cells is not None:
        warnings = mark_warnings(engine, cells, own)
    options = MethodOptions(effort=LOW, seed=seed, transform=NONE, keep_outliers=True)
    if traits is None:
        traits = Traits()
        if cells is not None and cells.staged.deviation:
            settings = checked_settings(own.shape, options)
            (traits,) = engine.each("Sampling", traits_of, len(labels.shape), [axes], cells, settings)

    gaps = prod(own.shape) - (0 if cells is None else cells.staged.observed + cells.staged.masked)
    tiling = Tiling(own.shape, compact_tile(own.shape, _TILE_CELLS))
    layers = Layers(name, traits, axes, tiling, engine.journal.fresh_name("layers"), gaps)
    if traits.scale:
        prepared = None
        model = None
        if gaps and cells is not None:
            prepared, model = _fit_stand_ins(engine, cells, own, options)
        engine.store("Preparing a predictor", layers.pieces, _make_piece, model, len(tiling), cells, prepared, layers)
    return layers, warnings, None if cells is None else cells.staged.mean


def _in_order_of_cells(labels: Labels, name: str, sources: Numbering) -> tuple[xr.Variable, Labels]:
    """The predictor with its axes and its indices in the order of the data's, and labels for it alone."""
    variable = labels.coords.variables[name].to_base_variable()
    if not variable.dims:
        variable = variable.set_dims({labels.dims[0]: labels.shape[0]})
    dims = tuple(dim for dim in labels.dims if dim in variable.dims)
    variable = variable.transpose(*dims)
    coords = {dim: labels.coords.variables[dim] for dim in dims if dim in labels.coords.variables}
    for dim in dims:
        order = sources.along(labels.dims.index(dim))
        if order is not None:
            variable = variable.isel({dim: order}).where(xr.Variable(dim, order != ABSENT))
            coords.pop(dim, None)
    return variable, Labels(name, dims, variable.shape, np.dtype(np.float64), xr.Dataset(coords=coords))


def _staged_cells(engine: Engine, given: Cells, variable: xr.Variable, is_on_all_axes: bool) -> Cells | None:
    """None if it has no value. On all axes it takes the data's mask, under which it needs no stand-ins."""
    masking = given if is_on_all_axes and given.staged.masked else None
    stored = held(variable.data)
    tiling = Tiling(variable.shape, dense_tile(variable.shape, stored.chunks, engine.budget.tile_cells))
    tiles = engine.journal.fresh_name(TILES)

    def make(number: int) -> Delayed:
        box = tiling.box(number)
        return task(_put_tile, engine.scratch, tiles, number, box, masking, after=[stored.piece(np.asarray, box)])

    summaries = engine.in_waves("Staging a predictor", len(tiling), make, in_order=True)
    if not any(observed for observed, *_ in summaries):
        return None
    staged = summarise_tiles(tiling, summaries, "A predictor")
    return Restaged(staged, tiles, engine.journal.fresh_name(FOLDS)).cells(given)


def _put_tile(
    scratch: Scratch, tiles: str, number: int, box: Box, masking: Cells | None, values: np.ndarray
) -> list[float]:
    """An infinite value, such as the logarithm of no rain, is a gap."""
    finite = np.where(np.isfinite(values), values, np.float32(np.nan))
    allowed = None
    if masking is not None:
        all_variables = whole(masking.staged.shape[len(box) :])
        by_variable = masking.allowed(box_indices(box + all_variables)).reshape(*finite.shape, -1)
        allowed = np.asarray(by_variable.any(axis=-1))
    parts, summary = tile_record(box, "A predictor", pack_dense(finite, allowed), allowed)
    scratch.put(tiles, number, parts)
    return summary


def _fit_stand_ins(engine: Engine, cells: Cells, labels: Labels, options: MethodOptions) -> tuple[Cells, _StandInModel]:
    """Its prepared cells, and a quick fit to them alone."""
    log.info("Finding stand-ins for the gaps of %s", labels.name)
    metadata = metadata_for(labels, timeline_of(labels), options)
    outcome = engine.journal.step(partial(fit_auto, engine, cells, checked_settings(labels.shape, options), metadata))
    prepared = Prepared.of(cells, outcome.preparation, outcome.restaged)
    fitted = Fitted(prepared, outcome.ensemble, labels, {}, {}).ready_for(engine, OutputRules("float64", std=True))
    return fitted.prepared.cells, (outcome.preparation, fitted.ensemble)


def _make_piece(
    cells: Cells | None, prepared: Cells | None, layers: Layers, model: _StandInModel | None, number: int
) -> tuple[Parts, None]:
    traits = layers.traits
    box = layers.tiling.box(number)
    piece = np.zeros((layers.depth, *box_shape(box)), np.float32)
    if cells is None:
        piece[-1] = 1
        return {WHOLE: piece.ravel()}, None
    standardised = replace(cells, centre=traits.centre, scale=traits.scale)
    values = standardised.dense(box_indices(box))
    piece[0] = np.nan_to_num(values)
    is_gap = np.isnan(values) & cells.allowed(box_indices(box))
    if prepared is not None and model is not None and is_gap.any():
        preparation, ensemble = model
        rules = OutputRules("float64", std=True, snaps=traits.is_class)
        filled = fill_box(Prepared(cells, preparation, prepared), ensemble, rules, box)
        assert filled.std is not None
        piece[0][is_gap] = (filled.values[is_gap] - traits.centre) / traits.scale
        piece[-1][is_gap] = np.maximum(filled.std[is_gap] / traits.scale, _LEAST_DOUBT)
    if traits.widths:
        piece[1] = _smoothed(standardised, box, [traits.widths[axis] for axis in layers.axes], piece[0])
    return {WHOLE: piece.ravel()}, None


def _smoothed(cells: Cells, box: Box, widths: list[float], with_stand_ins: np.ndarray) -> np.ndarray:
    radii = [ceil(_REACH * width) for width in widths]
    sides = zip(box, radii, cells.staged.shape, strict=True)
    around = tuple(
        slice(max(0, span.start - radius), min(length, span.stop + radius)) for span, radius, length in sides
    )
    values = cells.dense(box_indices(around))
    smooth = partial(scipy.ndimage.gaussian_filter, sigma=widths, radius=radii, mode="constant")
    sums = smooth(np.nan_to_num(values))[within(box, around)]
    weights = smooth(np.isfinite(values).astype(np.float32))[within(box, around)]
    return (sums + _STAND_IN_WEIGHT * with_stand_ins) / (weights + _STAND_IN_WEIGHT)
