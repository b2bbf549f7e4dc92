"""A model's estimates at listed cells."""

from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import format_shape
from kpdask.engine.scheduler import compute
from kpdask.errors import InputError, warn
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import in_graph_once, task
from kpdask.io.source import Labels
from kpdask.io.store.labels import field_names, storable
from kpdask.io.tables.points import locate
from kpdask.job.alignment import has_own_units, knows_indices
from kpdask.job.nights.past import Reach
from kpdask.job.options import OutputOptions
from kpdask.job.output_rules import output_rules_for
from kpdask.job.results import Fitted
from kpdask.job.reuse import HeldModel, over_steps
from kpdask.job.timeline import Timeline, timeline_of
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import Filled, OutputRules
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.renumbered import fill_renumbered_points

# One task takes the points of a region, and this bounds what it reads. A sparse array has larger regions.
_CELLS_PER_REGION = 1_000_000
# So that the steps around a stretch are a small part of its cost.
_MARGINS_PER_STRETCH = 8


def predict_points(model: HeldModel, points: Any, std: bool, flags: bool) -> xr.Dataset:
    return predict_indices(model, _indices_of(points, model), std, flags)


def open_dims(fitted: Fitted) -> list[str]:
    """Those on which a label that the model does not know may stand for one more like the others."""
    labels = fitted.model_labels.fields[0]
    time = timeline_of(labels).axes.time
    dims = []
    for axis, dim in enumerate(labels.dims):
        kind = fitted.labels.coords[dim].dtype.kind if dim in fitted.labels.coords.indexes else "i"
        are_ids = kind in "OSUT" or (kind in "iu" and knows_indices(fitted, axis))
        if are_ids and axis != time and not has_own_units(fitted, axis) and len(labels.dims) > 1:
            dims.append(dim)
    return dims


def predict_indices(model: HeldModel, indices: np.ndarray, std: bool, flags: bool) -> xr.Dataset:
    """`indices` has a row for each axis, with ABSENT for a label that the model does not know."""
    if model.archive is None or model.past is None or not indices.size:
        return _predict_with(model.fitted, indices, std, flags)
    # The steps that the fit does not describe are solved a stretch at a time.
    axis = model.past.axis
    reach = Reach.of(model.fitted, axis, max_gap=None)
    stretches = indices[axis] // (reach.fitted_steps if reach.is_fixed else _MARGINS_PER_STRETCH * reach.margin)
    is_fitted = (indices[axis] < model.fitted.labels.shape[axis]) & model.fit_has_its_cells
    stretches[is_fitted | (indices[axis] >= model.past.length)] = ABSENT
    parts = []
    for stretch in np.unique(stretches):
        own = indices[:, stretches == stretch]
        fitted = model.fitted
        if stretch != ABSENT:
            fitted = over_steps(model, slice(int(own[axis].min()), int(own[axis].max()) + 1))
        parts.append(_predict_with(fitted, own, std, flags))
    return xr.concat(parts, "point").isel(point=np.argsort(np.argsort(stretches, kind="stable")))


def _predict_with(fitted: Fitted, indices: np.ndarray, std: bool, flags: bool) -> xr.Dataset:
    labels = fitted.labels
    point_count = indices.shape[1]
    indices = np.array([fitted.prepared.numbering.to_staged(*on_axis) for on_axis in enumerate(indices)])
    _warn_of_unknown(indices, fitted.model_labels.fields[0])
    if labels.variables:
        indices = _in_every_variable(indices, len(labels.variables))
    options = OutputOptions(std=std, clip=fitted.summary["options"].get("clip"))
    filled = _estimate(fitted, output_rules_for(fitted.staged_labels, Timeline(), options), indices)

    predicted = {}
    for number, variable in enumerate(storable(labels).fields):
        own = slice(number * point_count, (number + 1) * point_count)
        name, flag_name, std_name = field_names(variable.name)
        predicted[name] = ("point", filled.values[own].astype(variable.dtype))
        if filled.std is not None:
            predicted[std_name] = ("point", filled.std[own].astype(variable.dtype))
        if flags:
            predicted[flag_name] = ("point", filled.flags[own])
    return xr.Dataset(predicted)


def _warn_of_unknown(indices: np.ndarray, labels: Labels) -> None:
    is_unknown = (indices == ABSENT) | (indices >= np.array(labels.shape)[:, None])
    count = np.count_nonzero(is_unknown.any(axis=0))
    if not count:
        return
    counts = zip(labels.dims, np.count_nonzero(is_unknown, axis=1), strict=True)
    where = ", ".join(f"{number:,} along {dim}" for dim, number in counts if number)
    warn(
        f"{count:,} of the {indices.shape[1]:,} points have a label that the model does not know ({where}). "
        "They get the average over the labels that it knows, and flag 2."
    )


def _indices_of(points: Any, model: HeldModel) -> np.ndarray:
    """One row for each axis."""
    labels = model.labels.fields[0]
    if hasattr(points, "keys"):
        return locate(labels, dict(points), open_dims(model.fitted))
    ndim = len(labels.shape)
    positions = np.asarray(points)
    if positions.ndim == 1 and (ndim == 1 or len(positions) in (0, ndim)):
        positions = positions.reshape(-1, ndim)
    are_whole = positions.size == 0 or positions.dtype.kind in "iu"
    if positions.ndim != 2 or positions.shape[1] != ndim or not are_whole:
        raise InputError(
            f"points must be whole numbers of shape (n, {ndim}), or labels by dimension, not "
            f"{positions.dtype} of shape {positions.shape}."
        )
    is_outside = ((positions < 0) | (positions >= labels.shape)).any(axis=1)
    if is_outside.any():
        first = tuple(positions[is_outside][0].tolist())
        raise InputError(f"The point {first} is outside the {format_shape(labels.shape)} array. Count from 0.")
    return positions.T.astype(np.int64)


def _in_every_variable(indices: np.ndarray, variable_count: int) -> np.ndarray:
    """All the points in the first variable, then all in the second, and so on."""
    variables = np.repeat(np.arange(variable_count), indices.shape[1])
    return np.vstack([np.tile(indices, variable_count), variables])


def _estimate(fitted: Fitted, rules: OutputRules, indices: np.ndarray) -> Filled:
    groups = _group_by_region(fitted, indices)
    model = in_graph_once((fitted.prepared, fitted.ensemble))
    tasks = [task(_predict, rules, tuple(indices[:, group]), after=[model]) for group in groups]
    values = np.empty(indices.shape[1], fitted.labels.dtype)
    filled = Filled(values, np.empty(len(values), np.uint8), np.empty_like(values) if rules.std else None)
    for group, found in zip(groups, compute(tasks, lambda _: None), strict=True):
        for out, part in zip(filled, found, strict=True):
            if out is not None:
                out[group] = part
    return filled


def _group_by_region(fitted: Fitted, indices: np.ndarray) -> list[np.ndarray]:
    """Nearby points share the rows that must be read or solved."""
    if indices.shape[1] == 0:
        return []
    shape = fitted.prepared.observed.staged.shape
    cells = _CELLS_PER_REGION / fitted.prepared.given.staged.density**0.5
    regions = Tiling(shape, compact_tile(shape, cells)).number_of(list(np.maximum(indices, 0)))
    order = np.argsort(regions, kind="stable")
    starts = np.flatnonzero(np.diff(regions[order])) + 1
    return np.split(order, starts)


def _predict(rules: OutputRules, indices: Picks, model: tuple[Prepared, Ensemble]) -> Filled:
    prepared, ensemble = model
    return fill_renumbered_points(prepared, ensemble, rules, indices)
