"""A model's estimates at listed cells."""

from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import format_shape
from kpdask.engine.scheduler import compute
from kpdask.errors import InputError
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, compact_tile
from kpdask.graphs import in_graph_once, task
from kpdask.io.source import Labels
from kpdask.io.store.labels import field_names, storable
from kpdask.io.tables.points import locate
from kpdask.job.options import OutputOptions
from kpdask.job.output_rules import output_rules_for
from kpdask.job.results import Fitted
from kpdask.job.timeline import Timeline
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import Filled, OutputRules, fill_points
from kpdask.method.model.prepared import Prepared

# One task takes the points of a region, and this bounds what it reads. A sparse array has larger regions.
_CELLS_PER_REGION = 1_000_000


def predict_points(fitted: Fitted, points: Any, std: bool) -> xr.Dataset:
    labels = fitted.labels
    indices = _indices_of(points, labels.fields[0])
    point_count = indices.shape[1]
    if labels.variables:
        indices = _in_every_variable(indices, len(labels.variables))
    options = OutputOptions(std=std, clip=fitted.summary["options"].get("clip"))
    values, deviations = _estimate(fitted, output_rules_for(labels, Timeline(), options), indices)

    predicted = {}
    for number, variable in enumerate(storable(labels).fields):
        own = slice(number * point_count, (number + 1) * point_count)
        name, _, std_name = field_names(variable.name)
        predicted[name] = ("point", values[own].astype(variable.dtype))
        if std:
            predicted[std_name] = ("point", deviations[own].astype(variable.dtype))
    return xr.Dataset(predicted)


def _indices_of(points: Any, labels: Labels) -> np.ndarray:
    """One row for each axis."""
    if hasattr(points, "keys"):
        return locate(labels, dict(points))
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


def _estimate(fitted: Fitted, rules: OutputRules, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their standard deviations, which are NaN unless the rules ask for them."""
    groups = _group_by_region(fitted, indices)
    model = in_graph_once((fitted.prepared, fitted.ensemble))
    tasks = [task(_predict, rules, tuple(indices[:, group]), after=[model]) for group in groups]
    values = np.full(indices.shape[1], np.nan, fitted.labels.dtype)
    deviations = values.copy()
    for group, filled in zip(groups, compute(tasks, lambda _: None), strict=True):
        values[group] = filled.values
        if rules.std:
            deviations[group] = filled.std
    return values, deviations


def _group_by_region(fitted: Fitted, indices: np.ndarray) -> list[np.ndarray]:
    """Nearby points share the rows that must be read or solved."""
    if indices.shape[1] == 0:
        return []
    shape = fitted.labels.shape
    cells = _CELLS_PER_REGION / fitted.prepared.given.staged.density**0.5
    regions = Tiling(shape, compact_tile(shape, cells)).number_of(list(indices))
    order = np.argsort(regions, kind="stable")
    starts = np.flatnonzero(np.diff(regions[order])) + 1
    return np.split(order, starts)


def _predict(rules: OutputRules, indices: Picks, model: tuple[Prepared, Ensemble]) -> Filled:
    prepared, ensemble = model
    return fill_points(prepared, ensemble, rules, indices)
