"""The held-out errors in the data's units, beside those of each column's mean and of a straight line."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.method.auto.prepare.profile import Profile
from kpdask.method.model.ensemble import covering_factor
from kpdask.method.model.lines import along_lines, either_side, share_of_later
from kpdask.method.model.member import Estimate, Query
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Training
from kpdask.method.model.validation import HeldOut
from kpdask.method.outcome import ColumnErrors, Verdict

# How many steps a straight line looks for its ends. It bounds what is read around the held-out cells.
_REACH = 16_384
# With fewer held-out cells, a column's intervals are left as the blend calibrated them.
_FEWEST_CALIBRATING = 30


def judge(
    training: Training, prepared: Prepared, profile: Profile, estimate: Estimate, outliers: np.ndarray
) -> tuple[Verdict, np.ndarray]:
    """Also gives what each group's standard deviation must be multiplied by, after the way back from a transform."""
    held = training.held
    preparation = prepared.preparation
    shape = prepared.given.staged.shape
    axes = preparation.axes
    count = preparation.axes.columns_in(shape)
    columns = np.zeros(len(held), np.int64) if axes.column is None else held.indices[axes.column]
    real = columns < count
    cosines = np.arange(len(held))
    for cosine, angle in enumerate(axes.angles, count):
        cosines[columns == angle] = np.flatnonzero(columns == cosine)
    groups = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real]
    columns = columns[real]

    def back(values: np.ndarray, variance: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        real_variance = None if variance is None else variance[real]
        return preparation.back(groups, values[real], real_variance, values[cosines][real])

    truth, _ = back(held.values)
    filled, std = back(estimate.mean, estimate.variance)
    means = preparation.mean[groups]
    fill_misses = preparation.difference(preparation.bounded(filled, groups), truth, groups)
    mean_misses = preparation.difference(means, truth, groups)
    line_misses = None
    if axes.time is not None and len(held) and not prepared.cells.staged.is_sparse:
        folds = np.unique(held.folds).tolist()
        ends = training.engine.each("Validating", _ends, held, folds, prepared.cells, Axes(axes.time))
        earlier, later, before, after = np.concatenate(ends, axis=1)
        first, _ = back(earlier)
        second, _ = back(later)
        line = first + share_of_later(before, after)[real] * preparation.difference(second, first, groups)
        line_misses = preparation.difference(np.where(np.isnan(line), means, line), truth, groups)

    linear_rmse = None if line_misses is None else _root_mean_square(line_misses)
    verdict = Verdict(len(columns), _root_mean_square(fill_misses), _root_mean_square(mean_misses), linear_rmse)
    if axes.column is not None:
        line_by_column = np.full(count, np.nan)
        if line_misses is not None:
            line_by_column = _root_mean_squares(line_misses, columns, count)
        by_column = ColumnErrors(
            observed=profile.observed.reshape(count, -1).sum(axis=1),
            gaps=profile.gaps.reshape(count, -1).sum(axis=1),
            outliers=outliers,
            cells=np.bincount(columns, minlength=count),
            holes=held.holes_along(axes.column)[:count],
            rmse=_root_mean_squares(fill_misses, columns, count),
            mean_rmse=_root_mean_squares(mean_misses, columns, count),
            linear_rmse=line_by_column,
        )
        verdict = replace(verdict, columns=by_column)
    return verdict, _widening(preparation.form, count, columns, fill_misses, std)


def _widening(form: np.ndarray, count: int, columns: np.ndarray, misses: np.ndarray, std: np.ndarray) -> np.ndarray:
    """For each group of `count` columns, the factor that makes the intervals of a transformed one cover its misses."""
    widening = np.ones(count)
    groups_per_column = len(form) // count
    for column in np.unique(np.flatnonzero(form) // groups_per_column):
        here = columns == column
        if np.count_nonzero(here) >= _FEWEST_CALIBRATING:
            unit = std[here].mean()
            widening[column] = covering_factor(misses[here] / unit, (std[here] / unit) ** 2) ** 0.5
    return np.repeat(widening, groups_per_column)


def _root_mean_square(misses: np.ndarray) -> float:
    if not len(misses):
        return 0.0
    return float(_root_mean_squares(misses, np.zeros(len(misses), int), 1)[0])


def _root_mean_squares(misses: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """In units of each column's largest, so that squares neither overflow nor vanish."""
    unit = np.full(count, 1e-300)
    counts = np.bincount(columns, minlength=count)
    np.maximum.at(unit, columns, np.abs(misses))
    squares = np.bincount(columns, (misses / unit[columns]) ** 2, count)
    return unit * np.sqrt(squares / np.where(counts, counts, np.nan))


def _ends(cells: Cells, axes: Axes, held: HeldOut, fold: int) -> np.ndarray:
    work = partial(either_side, reach=_REACH)
    return along_lines(cells, axes, Query(held.of_fold(fold)), _REACH, work, [np.nan] * 4, fold)
