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
    old, reading = fitted.labels, options.part(ReadOptions)
    if len(old.variables) > 1 and reading.var is None:
        reading = replace(reading, var=fitted.summary["options"]["var"])
    opened = open_source(source, reading)
    if len(old.variables) == 1 and not opened.labels.variables:
        opened = with_variable_axis(opened)
    dims = opened.labels.dims
    if len(dims) != len(old.dims) or (dims != old.dims and set(dims) == set(old.dims)):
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
    then, now = (names_along(labels, axes.column) for labels in (old, new))
    if len(then) != len(now):
        is_misfit = bool(old.variables or axes.angles)
    elif named_axis(old, axes.time) == axes.column:
        is_misfit = bool(set(then) & {name for name, was in zip(now, then, strict=True) if name != was})
    else:
        is_misfit = then != now and sorted(then) == sorted(now)
    if is_misfit:
        raise InputError(
            f"The model was fitted to the columns {first_names(then)}, and {origin} has {first_names(now)}. "
            "Give the same columns in the same order."
        )


def applied(engine: Engine, fitted: Fitted, intake: TimedSource) -> Fitted:
    old = fitted.prepared
    given, notes, concerns = intake.stage(engine, None, follows_time=old.preparation.axes.time is not None)
    preparation, strays = adapted(engine, old.preparation, old.given.staged.shape, given, intake.timeline.axes)
    # The paper's least squares follow the data to any level and scale.
    differences = _differences(fitted, intake, strays) if fitted.ensemble.method != PAPER else []
    if differences:
        warn(concern := f"These data differ from those of the model's fit: {'; '.join(differences)}. {_CONSEQUENCE}")
        concerns = [*concerns, concern]
    prepared = Prepared.of(given, preparation, prepare(engine, given, preparation) if fitted.ensemble.members else None)
    ensemble = fitted.ensemble.transferred(engine, old.cells, prepared.cells)
    summary: dict[str, Any] = {"cells": count_cells(given.staged), **describe_model(ensemble), "input": None}
    summary |= {"notes": notes, "warnings": concerns}
    summary["verdict"] = fitted.summary["verdict"].removesuffix(_NOT_MEASURED) + _NOT_MEASURED
    if "preparation" in fitted.summary:
        outliers = int(list_outliers(engine, prepared)[0].sum())
        summary["preparation"] = fitted.summary["preparation"] | {"outliers": outliers}
    tables = {name: table for name, table in fitted.tables.items() if name != "outliers"}
    return Fitted(prepared, ensemble, intake.labels, fitted.summary | summary, tables)


def _differences(fitted: Fitted, intake: TimedSource, strays: np.ndarray) -> list[str]:
    """`strays` marks the groups whose values lie far from the fitted ones."""
    old, new, axes = fitted.labels, intake.labels, fitted.prepared.preparation.axes
    found, axis = [], axes.column
    if strays.any():
        columns = np.flatnonzero(strays.reshape(axes.columns_in(new.shape), -1).any(axis=1))
        names = "the values" if axis is None else first_names(np.array(names_along(new, axis))[columns])
        found.append(f"the level or the spread of {names} is quite another")
    if axis is not None and named_axis(old, axes.time) == axis == named_axis(new, axes.time):
        pairs = zip(names_along(new, axis), names_along(old, axis), strict=False)
        renamed = [f"{name} for {was}" for name, was in pairs if name != was]
        if renamed and old.shape[axis] == new.shape[axis]:
            found.append(f"the columns have other names ({first_names(renamed)})")
    for then, now in zip(old.fields, new.fields, strict=False):
        was, unit = (str(each.attrs.get("units", "")) for each in (then, now))
        found += [f"{now.name} is in {unit}, not {was}"] * bool(was and unit and was != unit)
    if 0 != axes.day != (day := intake.timeline.axes.day) != 0:
        found.append(f"a day has {day} steps, not {axes.day}")
    return found
