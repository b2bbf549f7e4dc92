"""How good a fill is, in words and column by column, and what the user should be warned of."""

import numpy as np
import xarray as xr

from kpdask.diagnostics.column_names import listed_names, names_along
from kpdask.engine.cells import Staged
from kpdask.io.source import Labels
from kpdask.method.model.validation import LEAST_SKILL
from kpdask.method.outcome import Outcome
from kpdask.method.settings import TRANSFORMS

GOOD, CONSTANT, UNCHECKED, NO_BETTER, WORSE = (
    "",
    "constant",
    "unchecked",
    "no better than its mean",
    "worse than a line",
)

_FEWEST_CELLS, _FEWEST_HOLES = 10, 3
_TOLERATED, _DOUBT = 1.1, 1.5
_MOST_NAMED = 40


def column_table(outcome: Outcome, labels: Labels) -> xr.Dataset | None:
    """One row for each column or variable."""
    errors, preparation = outcome.verdict.columns, outcome.preparation
    if errors is None or preparation.axes.column is None:
        return None
    count = len(errors.cells)
    forms = np.array([*TRANSFORMS, "angle"], object)[preparation.form.reshape(count, -1).max(axis=1)]
    # The ratio of two RMSEs is itself uncertain, by about one over the root of the number of holes.
    at_worst = errors.rmse * np.exp(_DOUBT / np.sqrt(np.maximum(errors.holes, 1)))
    slack = 1e-3 * errors.mean_rmse
    verdicts = np.select(
        [
            ~preparation.scale.reshape(count, -1).any(axis=1),
            (errors.cells < _FEWEST_CELLS) | (errors.holes < _FEWEST_HOLES),
            errors.rmse > _TOLERATED * errors.linear_rmse + slack,
            errors.rmse**2 > 0.9 * errors.mean_rmse**2,
            at_worst > _TOLERATED * np.fmin(errors.linear_rmse, errors.mean_rmse) + slack,
        ],
        [CONSTANT, UNCHECKED, WORSE, NO_BETTER, UNCHECKED],
        GOOD,
    )
    units = [each.attrs.get("units", "") for each in labels.fields] * (1 if labels.variables else count)
    table = {
        "name": np.array(names_along(labels, preparation.axes.column), object),
        "units": np.array(list(map(str, units)), object),
        **{
            key: getattr(errors, key)
            for key in ("observed", "gaps", "outliers", "cells", "rmse", "mean_rmse", "linear_rmse")
        },
        "transform": forms,
        "concern": verdicts.astype(object),
    }
    attrs = {"dimension": labels.dims[preparation.axes.column]}
    return xr.Dataset({key: ("column", values) for key, values in table.items()}, attrs=attrs)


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
    share = "over 99.9%" if verdict.explained > 0.999 else f"{verdict.explained:.1%}"
    within = "" if verdict.columns is None else " within a column, averaged over the columns"
    text = (
        f"The fill explains {share} of the variance of held-out cells{within}. The rest includes any noise in the data."
    )
    if verdict.depth > 1.05:
        text += (
            " The gaps lie deeper in their holes than the held-out cells, "
            f"so the stated error is {verdict.depth:.2f} times the measured one."
        )
    if verdict.oversized_gaps > 0.2:
        text += (
            f" About {verdict.oversized_gaps:.0%} of the gaps lie in holes far larger than those held out, "
            "and deep inside them the error is less certain."
        )
    return text


def concerns_of(outcome: Outcome, table: xr.Dataset | None, labels: Labels) -> list[str]:
    found = []
    if outcome.outliers and outcome.first_outliers is not None:
        first = ", ".join(
            f"{dim} {names_along(labels, axis, slice(at, at + 1))[0]}"
            for axis, (dim, at) in enumerate(zip(labels.dims, outcome.first_outliers[0], strict=True))
        )
        found.append(
            f"{outcome.outliers:,} observed values look like spikes, the first at {first}. They stay in the output, "
            "but the fit and its held-out error leave them out. If they are real, pass --keep-outliers."
        )
    if table is None:
        return found
    concern = np.where(table["gaps"] > 0, table["concern"], GOOD)
    for kind, message in (
        (WORSE, "These columns are filled worse than by linear interpolation: {}."),
        (NO_BETTER, "These columns are filled hardly better than by their mean: {}."),
        (UNCHECKED, "These columns have too few observed cells to show that their fill is sound: {}."),
    ):
        if len(names := table["name"].values[concern == kind]):
            found.append(message.format(listed_names(names, rest=", and {:,} more in the result's table of columns")))
    return found
