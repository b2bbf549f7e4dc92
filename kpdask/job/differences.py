"""Say where new data are not of the kind that a model was fitted to."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kpdask.diagnostics.column_names import first_names, names_along
from kpdask.errors import InputError
from kpdask.geometry.axes import Axes
from kpdask.io.source import Labels
from kpdask.job.alignment import Alignment
from kpdask.job.intake import TimedSource
from kpdask.job.named_columns import named_axis
from kpdask.job.results import Fitted
from kpdask.method.outcome import Verdict
from kpdask.method.settings import PAPER

_CONSEQUENCE = "The fill may be far worse than that of the fitted data. Convert them, or fit a new model."
# New data have a warning if their error is so many times the fit's, on enough cells, and is not next to nothing.
_FAR_WORSE = 2.0
_FEWEST_CELLS = 100
_NEGLIGIBLE_SHARE = 0.01


def refuse_moved_columns(fitted: Fitted, new: TimedSource) -> None:
    """For columns that could not be lined up. With another number of them, nothing that was learned of one is used."""
    axes = fitted.prepared.preparation.axes
    if axes.column is None:
        return
    old = fitted.model_labels
    then = names_along(old, axes.column)
    now = names_along(new.labels, axes.column)
    if len(then) != len(now):
        is_misfit = bool(old.variables or axes.angles)
    elif named_axis(old, axes.time) == axes.column:
        is_misfit = not set(then).isdisjoint(name for name, was in zip(now, then, strict=True) if name != was)
    else:
        is_misfit = then != now and sorted(then) == sorted(now)
    if is_misfit:
        raise InputError(
            f"The model was fitted to the columns {first_names(then)}, and {new.source.origin} has "
            f"{first_names(now)}. Give the same columns in the same order."
        )


def warnings_of_differences(
    fitted: Fitted, moved: Fitted, new: TimedSource, alignment: Alignment, strays: np.ndarray
) -> list[str]:
    """`strays` marks the groups whose values lie far from the fitted ones."""
    warnings = _unknown_labels(moved)
    # The paper's least squares follow the data to any level and scale.
    if fitted.ensemble.method == PAPER:
        return warnings
    axes = fitted.prepared.preparation.axes
    labels = moved.model_labels
    found = []
    if strays.any():
        found.append(f"the level or the spread of {_name_strays(labels, axes, strays)} is quite another")
    if axes.column not in (*alignment.kept, *alignment.foreign):
        renamed = _renamed_columns(fitted.model_labels, labels, axes)
        if renamed:
            found.append(f"the columns have other names ({first_names(renamed)})")
    for then, now in zip(fitted.labels.fields, labels.fields, strict=False):
        old_unit = str(then.attrs.get("units", ""))
        new_unit = str(now.attrs.get("units", ""))
        if old_unit and new_unit and old_unit != new_unit:
            found.append(f"{now.name} is in {new_unit}, not {old_unit}")
    new_day = new.timeline.axes.day
    if axes.day and new_day and axes.day != new_day:
        found.append(f"a day has {new_day} steps, not {axes.day}")
    if new.timeline.is_uneven and axes.time is not None and not axes.tick:
        found.append("their times are irregular, and the model takes them as evenly spaced")
    if found:
        warnings.append(f"These data differ from those of the model's fit: {'; '.join(found)}. {_CONSEQUENCE}")
    return warnings


def warnings_of_errors(summary: Mapping[str, Any], verdict: Verdict) -> list[str]:
    """Errors are compared as shares of the mean's, which columns of any unit have in common."""
    if "heldout_explained" not in summary or verdict.cells < _FEWEST_CELLS:
        return []
    then = max(1 - summary["heldout_explained"], _NEGLIGIBLE_SHARE**2) ** 0.5
    now = max(1 - verdict.explained, 0) ** 0.5
    if now < _FAR_WORSE * then or verdict.rmse < _FAR_WORSE * summary["heldout_rmse"]:
        return []
    return [
        f"On these data the model's held-out RMSE is {verdict.rmse:.3g}, and on those of its fit it was "
        f"{summary['heldout_rmse']:.3g}. Unless they merely have more gaps, fit a new model."
    ]


def _unknown_labels(moved: Fitted) -> list[str]:
    prepared = moved.prepared
    warnings = []
    for axis, known in enumerate(prepared.given.staged.shape):
        if prepared.observed.staged.shape[axis] > known:
            names = names_along(moved.staged_labels, axis, slice(known, None))
            warnings.append(
                f"The model does not know {len(names):,} of the labels along {moved.labels.dims[axis]}: "
                f"{first_names(names)}. Their gaps get the average of the others, and flag 2. "
                "To learn them, fit a new model."
            )
    return warnings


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
