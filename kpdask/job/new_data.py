"""Apply a model to data that it was not fitted to, and say where they are not of the same kind."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpdask.diagnostics.column_names import first_names, names_along
from kpdask.diagnostics.summary import count_cells, describe_model
from kpdask.engine.core import Engine
from kpdask.errors import InputError, warn
from kpdask.geometry.axes import Axes
from kpdask.io.arrays.stacks import with_variable_axis
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Labels
from kpdask.job.intake import TimedSource
from kpdask.job.named_columns import named_axis
from kpdask.job.options import ApplyOptions
from kpdask.job.results import Fitted
from kpdask.method.auto.prepare.outliers import list_outliers
from kpdask.method.auto.prepare.scaling import adapted
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.settings import PAPER

_CONSEQUENCE = "The fill may be far worse than the stated error. Convert them, or fit a new model."
_NOT_MEASURED = " That is for the data that the model was fitted to: these were not tested."


def open_new_data(fitted: Fitted, source: Any, options: ApplyOptions) -> TimedSource:
    old = fitted.labels
    reading = options.part(ReadOptions)
    if len(old.variables) > 1 and reading.var is None:
        reading = replace(reading, var=fitted.summary["options"]["var"])
    opened = open_source(source, reading)
    if len(old.variables) == 1 and not opened.labels.variables:
        opened = with_variable_axis(opened)
    dims = opened.labels.dims
    is_transposed = dims != old.dims and set(dims) == set(old.dims)
    if len(dims) != len(old.dims) or is_transposed:
        raise InputError(
            f"The model was fitted to dimensions {old.dims}, and {opened.origin} has {dims}. "
            "Give data with the same dimensions in the same order."
        )
    _refuse_moved_columns(old, opened.labels, fitted.prepared.preparation.axes, opened.origin)
    return TimedSource.of(opened, options.regular)


def _refuse_moved_columns(old: Labels, new: Labels, axes: Axes, origin: str) -> None:
    """With another number of columns, nothing that was learned of one column is used."""
    if axes.column is None:
        return
    then = names_along(old, axes.column)
    now = names_along(new, axes.column)
    if len(then) != len(now):
        is_misfit = bool(old.variables or axes.angles)
    elif named_axis(old, axes.time) == axes.column:
        is_misfit = not set(then).isdisjoint(name for name, was in zip(now, then, strict=True) if name != was)
    else:
        is_misfit = then != now and sorted(then) == sorted(now)
    if is_misfit:
        raise InputError(
            f"The model was fitted to the columns {first_names(then)}, and {origin} has {first_names(now)}. "
            "Give the same columns in the same order."
        )


def applied(engine: Engine, fitted: Fitted, new: TimedSource) -> Fitted:
    """The model of `fitted`, with `new` as the data that it completes."""
    old = fitted.prepared
    given, notes, warnings = new.stage(engine, None, follows_time=old.preparation.axes.time is not None)
    preparation, strays = adapted(engine, old.preparation, old.given.staged.shape, given, new.timeline.axes)
    # The paper's least squares follow the data to any level and scale.
    if fitted.ensemble.method != PAPER:
        differences = _differences(fitted, new, strays)
        if differences:
            warning = f"These data differ from those of the model's fit: {'; '.join(differences)}. {_CONSEQUENCE}"
            warn(warning)
            warnings.append(warning)
    restaged = prepare(engine, given, preparation) if fitted.ensemble.members else None
    prepared = Prepared.of(given, preparation, restaged)
    ensemble = fitted.ensemble.transferred(engine, old.cells, prepared.cells)

    summary: dict[str, Any] = fitted.summary | {
        "cells": count_cells(given.staged),
        **describe_model(ensemble),
        "input": None,
        "residual_score": None,
        "notes": notes,
        "warnings": warnings,
        "verdict": fitted.summary["verdict"].removesuffix(_NOT_MEASURED) + _NOT_MEASURED,
    }
    if "preparation" in summary:
        outlier_counts = list_outliers(engine, prepared)[0]
        summary["preparation"] = summary["preparation"] | {"outliers": int(outlier_counts.sum())}
    tables = {name: table for name, table in fitted.tables.items() if name != "outliers"}
    return Fitted(prepared, ensemble, new.labels, summary, tables)


def _differences(fitted: Fitted, new: TimedSource, strays: np.ndarray) -> list[str]:
    """`strays` marks the groups whose values lie far from the fitted ones."""
    axes = fitted.prepared.preparation.axes
    found = []
    if strays.any():
        found.append(f"the level or the spread of {_name_strays(new.labels, axes, strays)} is quite another")
    renamed = _renamed_columns(fitted.labels, new.labels, axes)
    if renamed:
        found.append(f"the columns have other names ({first_names(renamed)})")
    for then, now in zip(fitted.labels.fields, new.labels.fields, strict=False):
        old_unit = str(then.attrs.get("units", ""))
        new_unit = str(now.attrs.get("units", ""))
        if old_unit and new_unit and old_unit != new_unit:
            found.append(f"{now.name} is in {new_unit}, not {old_unit}")
    new_day = new.timeline.axes.day
    if axes.day and new_day and axes.day != new_day:
        found.append(f"a day has {new_day} steps, not {axes.day}")
    return found


def _name_strays(labels: Labels, axes: Axes, strays: np.ndarray) -> str:
    if axes.column is None:
        return "the values"
    is_stray = strays.reshape(axes.columns_in(labels.shape), -1).any(axis=1)
    names = names_along(labels, axes.column)
    return first_names([names[column] for column in np.flatnonzero(is_stray)])


def _renamed_columns(old: Labels, new: Labels, axes: Axes) -> list[str]:
    axis = axes.column
    if axis is None or old.shape[axis] != new.shape[axis]:
        return []
    if named_axis(old, axes.time) != axis or named_axis(new, axes.time) != axis:
        return []
    pairs = zip(names_along(new, axis), names_along(old, axis), strict=True)
    return [f"{name} for {was}" for name, was in pairs if name != was]
