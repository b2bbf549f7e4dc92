"""Say where new data are not of the kind that a model was fitted to."""

from typing import Any

import numpy as np

from kpdask.diagnostics.blind_spots import unobserved_places
from kpdask.diagnostics.column_names import first_names, names_along
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.errors import InputError
from kpdask.geometry.axes import Axes
from kpdask.io.source import Labels
from kpdask.job.alignment import Alignment
from kpdask.job.intake import TimedSource
from kpdask.job.named_columns import named_axis
from kpdask.job.options import OutputOptions
from kpdask.job.results import Fitted
from kpdask.method.outcome import Verdict
from kpdask.method.settings import PAPER

_CONSEQUENCE = "The fill may be far worse than that of the fitted data. Convert them, or fit a new model."
# New data have a warning if their error is so many times the fit's, and is not next to nothing.
# That of a few cells is itself rough, so it must be further off, and that of a handful says nothing.
_FAR_WORSE = 2.0
_FAR_WORSE_ON_FEW = 3.0
_FEWEST_CELLS = 100
_FEWEST_JUDGED = 10
_NEGLIGIBLE_SHARE = 0.01
# The last steps have others on one side alone, which no new fit would mend. On the cloudy cube that costs the least
# factor. A fit under this share of a straight line's error may owe more to the other side, up to the most.
_LEAST_FOR_ONE_SIDE = 1.25
_SHARE_OF_A_LINE = 0.3
_MOST_FOR_ONE_SIDE = 2.5
_ERRORS = ("rmse", "mean_rmse", "linear_rmse")
# The words by which a fit's warning of such places is known.
_NEVER_OBSERVED = "never observed at any"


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


def warnings_of_errors(fitted: Fitted, verdict: Verdict, continues: bool) -> list[str]:
    """`continues` says that the tested steps came after the model's own."""
    summary = fitted.summary
    if "heldout_rmse" not in summary or verdict.cells < _FEWEST_JUDGED:
        return []
    # What deeper gaps add to the error, they would add to a new model's too.
    ratio = _error_ratio(fitted, verdict, continues) / verdict.depth
    if ratio < (_FAR_WORSE if verdict.cells >= _FEWEST_CELLS else _FAR_WORSE_ON_FEW):
        return []
    errors = f"is {verdict.rmse:.3g}, and on those of its fit it was {summary['heldout_rmse']:.3g}"
    if fitted.prepared.preparation.separate:
        errors = f"is {ratio:.1f} times what its fit leads one to expect, over the columns"
    return [f"On these data the model's held-out RMSE {errors}. Unless they merely have more gaps, fit a new model."]


def _error_ratio(fitted: Fitted, verdict: Verdict, continues: bool) -> float:
    """Of the error to that which the fit leads one to expect. Columns with units of their own count one by one."""
    summary = fitted.summary
    if not fitted.prepared.preparation.separate:
        errors = (summary.get(f"heldout_{name}", np.nan) for name in _ERRORS)
        expected = float(_expected_error(*errors, continues=continues))
        return verdict.rmse / expected if expected else 0.0
    table = fitted.tables.get("columns")
    columns = verdict.columns
    if table is not None and columns is not None and table.sizes["column"] == len(columns.rmse):
        by_column = _expected_error(*(table[name].values for name in _ERRORS), continues=continues)
        is_judged = (by_column > 0) & (columns.cells > 0)
        if is_judged.any():
            ratios = columns.rmse[is_judged] / by_column[is_judged]
            return float(np.average(ratios**2, weights=columns.cells[is_judged]) ** 0.5)
    # Other columns have only the share of their mean's error in common with the fitted ones.
    fitted_share = max(1 - summary["heldout_explained"], _NEGLIGIBLE_SHARE**2)
    return float((max(1 - verdict.explained, 0) / fitted_share) ** 0.5)


def _expected_error(rmse: Any, mean_rmse: Any, linear_rmse: Any, *, continues: bool) -> Any:
    expected = np.maximum(rmse, _NEGLIGIBLE_SHARE * mean_rmse)
    if not continues:
        return expected
    return np.clip(
        np.nan_to_num(_SHARE_OF_A_LINE * linear_rmse), _LEAST_FOR_ONE_SIDE * expected, _MOST_FOR_ONE_SIDE * expected
    )


def warnings_of_empty_places(
    engine: Engine, fitted: Fitted, new: TimedSource, given: Cells, options: OutputOptions
) -> list[str]:
    """Of places that the fit left empty or never saw, such as land, and that would now be filled without a word."""
    if options.inside or options.max_gap is not None:
        return []
    summary = fitted.summary
    recorded = summary["options"]
    has_new_mask = bool(given.staged.masked and not summary["cells"]["masked"])
    if summary["cells"]["masked"] and not given.staged.masked:
        return ["The model's fit had a mask, and these data have none, so every place is filled. Pass --mask."]
    if has_new_mask:
        return []
    leaves_places = recorded.get("inside") or recorded.get("max_gap") is not None
    if leaves_places and summary["cells"].get("unfilled"):
        return ["The model's fit left gaps unfilled, by --inside or --max-gap. Here all are filled. Pass it again."]
    has_time = new.timeline.axes.time is not None
    was_warned = any(_NEVER_OBSERVED in warning for warning in summary.get("warnings", ()))
    if was_warned or unobserved_places(engine, given, new.labels, new.timeline.for_runs, has_time, None):
        return [
            f"Some places are {_NEVER_OBSERVED} step that the model was given. They are filled anyway. "
            "If they should stay empty, as land or a dead sensor would, pass --mask."
        ]
    return []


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
