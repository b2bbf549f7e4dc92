"""How good a fill is, in words and column by column, and what the user should be warned of."""

import numpy as np
import xarray as xr

from kpdask.diagnostics.column_names import listed_names, names_along
from kpdask.engine.cells import Staged
from kpdask.io.source import Labels
from kpdask.method.model.baseline import LABELS
from kpdask.method.model.training import EFFORT, MEMORY, RANK
from kpdask.method.model.validation import LEAST_SKILL
from kpdask.method.outcome import ColumnErrors, Outcome
from kpdask.method.settings import TRANSFORMS

# What may be said of a column.
GOOD = ""
CONSTANT = "constant"
UNCHECKED = "unchecked"
NO_BETTER = "no better than its mean"
WORSE = "worse than a line"

# With less held out, a column's error says too little to judge it by.
_FEWEST_CELLS = 10
_FEWEST_HOLES = 3
# A fill may have this many times a rival's RMSE, so that a near tie is no warning.
_TOLERATED_RATIO = 1.1
# As a share of the mean's RMSE. Errors that differ by less are alike, even where the rival is exact.
_NEGLIGIBLE_ERROR = 1e-3
# A fill that leaves more of the mean's squared error has hardly helped.
_MOST_UNEXPLAINED = 0.9
# A column is good only if its RMSE would pass when raised by this many standard errors.
_STANDARD_ERRORS = 1.5
# A greater share might be printed as 100.0%.
_MOST_STATED_SHARE = 0.999
# Below these, the caveats would lengthen the verdict and hardly change its meaning.
_NOTABLE_DEPTH = 1.05
_NOTABLE_OVERSIZED_SHARE = 0.2

_COLUMN_WARNINGS = {
    WORSE: "These columns are filled worse than by linear interpolation: {}.",
    NO_BETTER: "These columns are filled hardly better than by their mean: {}.",
    UNCHECKED: "These columns have too few observed cells to show that their fill is sound: {}.",
}

_LIMITS = {
    EFFORT: ("--effort low", "pass --effort normal"),
    MEMORY: ("Lack of memory", "raise --memory-limit, or give each worker fewer threads"),
    RANK: ("--rank", "raise --rank or leave it out"),
}


def column_table(outcome: Outcome, labels: Labels) -> xr.Dataset | None:
    """One row for each column or variable."""
    errors = outcome.verdict.columns
    preparation = outcome.preparation
    axis = preparation.axes.column
    if errors is None or axis is None:
        return None
    count = len(errors.cells)
    units = [str(variable.attrs.get("units", "")) for variable in labels.fields]
    if not labels.variables:
        units *= count
    forms = preparation.form.reshape(count, -1).max(axis=1)
    is_constant = np.count_nonzero(preparation.scale.reshape(count, -1), axis=1) == 0

    table = {"name": np.array(names_along(labels, axis), object), "units": np.array(units, object)}
    for key in ("observed", "gaps", "outliers", "cells", "rmse", "mean_rmse", "linear_rmse"):
        table[key] = getattr(errors, key)
    table["transform"] = np.array([*TRANSFORMS, "angle"], object)[forms]
    table["concern"] = _judge_columns(errors, is_constant).astype(object)
    return xr.Dataset(
        {key: ("column", values) for key, values in table.items()}, attrs={"dimension": labels.dims[axis]}
    )


def _judge_columns(errors: ColumnErrors, is_constant: np.ndarray) -> np.ndarray:
    """The first that applies."""
    slack = _NEGLIGIBLE_ERROR * errors.mean_rmse
    is_hardly_tested = (errors.cells < _FEWEST_CELLS) | (errors.holes < _FEWEST_HOLES)
    loses_to_line = errors.rmse > _TOLERATED_RATIO * errors.linear_rmse + slack
    is_like_mean = errors.rmse**2 > _MOST_UNEXPLAINED * errors.mean_rmse**2
    # The ratio of two RMSEs is itself uncertain, by about one over the root of the number of holes.
    at_worst = errors.rmse * np.exp(_STANDARD_ERRORS / np.sqrt(np.maximum(errors.holes, 1)))
    may_lose = at_worst > _TOLERATED_RATIO * np.fmin(errors.linear_rmse, errors.mean_rmse) + slack
    return np.select(
        [is_constant, is_hardly_tested, loses_to_line, is_like_mean, may_lose],
        [CONSTANT, UNCHECKED, WORSE, NO_BETTER, UNCHECKED],
        GOOD,
    )


def found_nothing(outcome: Outcome) -> bool:
    verdict = outcome.verdict
    return verdict.cells > 0 and verdict.mean_rmse > 0 and verdict.explained < LEAST_SKILL


def in_words(outcome: Outcome, staged: Staged) -> str:
    verdict = outcome.verdict
    if not staged.deviation:
        return "Every observed cell has the same value."
    if not outcome.preparation.scale.any():
        return "The observed cells of each column have one value."
    if not verdict.cells:
        return "Too few cells are observed to hold any out, so the error of the fill is unknown."
    if found_nothing(outcome):
        mean = "the observed mean" if verdict.columns is None else "each column's mean"
        return f"No structure found: on held-out cells, the fill is no better than {mean}."
    share = f"over {_MOST_STATED_SHARE:.1%}" if verdict.explained > _MOST_STATED_SHARE else f"{verdict.explained:.1%}"
    within = "" if verdict.columns is None else " within a column, averaged over the columns"
    text = (
        f"The fill explains {share} of the variance of held-out cells{within}. The rest includes any noise in the data."
    )
    if verdict.depth > _NOTABLE_DEPTH:
        text += (
            " The gaps lie deeper in their holes than the held-out cells, "
            f"so the stated error is {verdict.depth:.2f} times the measured one."
        )
    if verdict.oversized_gaps > _NOTABLE_OVERSIZED_SHARE:
        text += (
            f" About {verdict.oversized_gaps:.0%} of the gaps lie in holes far larger than those held out, "
            "and deep inside them the error is less certain."
        )
    if outcome.preparation.is_skewed.any():
        text += " " + _of_totals(outcome)
    return text


def _of_totals(outcome: Outcome) -> str:
    """Said even where the held-out cells show no loss, since a few large values make most of such a sum."""
    shortfall = outcome.verdict.shortfall
    text = "The fills of skewed amounts tend to run low"
    if shortfall is not None:
        where = ""
        if outcome.preparation.separate:
            where = " in the worst column"
        side = "low" if shortfall.share >= 0 else "high"
        text += f": on held-out cells, their mean is {abs(shortfall.share):.1%} {side}{where}"
        text += f", give or take {shortfall.standard_error:.1%}"
    return f"{text}. For totals and extremes, use --draws."


def concerns_of(outcome: Outcome, table: xr.Dataset | None, labels: Labels) -> list[str]:
    found = []
    if outcome.residual is not None and outcome.residual.limit:
        cause, way_on = _LIMITS[outcome.residual.limit]
        found.append(
            f"{cause} stopped the search while the residual still has structure, at "
            f"{outcome.residual.over_noise:.1f} times the level of noise. For a better fill, {way_on}."
        )
    if outcome.stuck:
        found.append(_stuck_warning(outcome, labels))
    elif outcome.outliers and outcome.first_outliers is not None:
        first = _name_cell(labels, outcome.first_outliers[0])
        found.append(
            f"{outcome.outliers:,} observed values look like spikes, the first at {first}. They stay in the output, "
            "but the fit and its held-out error leave them out. If they are real, pass --keep-outliers."
        )
    found += _baseline_warnings(outcome, labels)
    if table is None:
        return found
    concerns = np.where(table["gaps"] > 0, table["concern"], GOOD)
    for concern, message in _COLUMN_WARNINGS.items():
        names = table["name"].values[concerns == concern]
        if len(names):
            found.append(message.format(listed_names(names, rest=", and {:,} more in the result's table of columns")))
    return found


def _stuck_warning(outcome: Outcome, labels: Labels) -> str:
    axes = outcome.preparation.axes
    names = [labels.name] if axes.column is None else names_along(labels, axes.column)
    first = outcome.stuck[0]
    time = axes.time or 0
    (start,) = names_along(labels, time, slice(first.start, first.start + 1))
    return (
        f"These sensors seem to be stuck at times: {listed_names([names[run.column] for run in outcome.stuck])}. "
        f"{names[first.column]} repeats {first.value:g} for {first.readings:,} readings from {labels.dims[time]} "
        f"{start}. Such readings and any spikes, {outcome.outliers:,} in all, stay in the output, but the fit and its "
        "held-out error leave them out. If they are real, pass --keep-outliers."
    )


def _baseline_warnings(outcome: Outcome, labels: Labels) -> list[str]:
    baseline = outcome.ensemble.baseline
    if baseline is None:
        return []
    warnings = []
    for kind, label in LABELS.items():
        where = ""
        if baseline.axis is not None:
            where = " in " + listed_names(np.array(names_along(labels, baseline.axis))[baseline.choice == kind])
        if kind in baseline.choice:
            warnings.append(
                f"On held-out cells, no fit did as well as {label}{where}, so that baseline fills the gaps."
            )
    return warnings


def _name_cell(labels: Labels, position: np.ndarray) -> str:
    parts = []
    for axis, (dim, index) in enumerate(zip(labels.dims, position, strict=True)):
        (label,) = names_along(labels, axis, slice(index, index + 1))
        parts.append(f"{dim} {label}")
    return ", ".join(parts)
