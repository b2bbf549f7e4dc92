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

_REACH = 16_384
_FEWEST_CALIBRATING = 30


def judge(
    training: Training, prepared: Prepared, profile: Profile, estimate: Estimate, outliers: np.ndarray
) -> tuple[Verdict, np.ndarray]:
    """Also gives what each group's standard deviation must be multiplied by, after the way back from a transform."""
    held, preparation, shape = training.held, prepared.preparation, prepared.given.staged.shape
    axes, count = preparation.axes, preparation.axes.columns_in(shape)
    columns = np.zeros(len(held), np.int64) if axes.column is None else held.indices[axes.column]
    real, cosines = columns < count, np.arange(len(held))
    for cosine, angle in enumerate(axes.angles, count):
        cosines[columns == angle] = np.flatnonzero(columns == cosine)
    groups, columns = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real], columns[real]

    def back(values: np.ndarray, variance: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        return preparation.back(
            groups, values[real], None if variance is None else variance[real], values[cosines][real]
        )

    truth, (filled, std) = back(held.values)[0], back(estimate.mean, estimate.variance)
    fills = [preparation.bounded(filled, groups), preparation.mean[groups]]
    if axes.time is not None and len(held) and not prepared.cells.staged.is_sparse:
        ends = training.engine.each(
            "Validating", _ends, held, np.unique(held.folds).tolist(), prepared.cells, Axes(axes.time)
        )
        first, second, *distances = np.concatenate(ends, axis=1)
        first, second = back(first)[0], back(second)[0]
        line = first + share_of_later(*distances)[real] * preparation.difference(second, first, groups)
        fills.append(np.where(np.isnan(line), fills[1], line))
    misses = [preparation.difference(fill, truth, groups) for fill in fills]

    widening, per_column = np.ones(count), len(preparation.form) // count
    for column in np.unique(np.flatnonzero(preparation.form) // per_column):
        if np.count_nonzero(here := columns == column) >= _FEWEST_CALIBRATING:
            widening[column] = (
                covering_factor(misses[0][here] / std[here].mean(), (std[here] / std[here].mean()) ** 2) ** 0.5
            )
    errors = [float(_root_mean_squares(miss, np.zeros(len(miss), int), 1)[0]) if len(miss) else 0.0 for miss in misses]
    verdict = Verdict(len(columns), errors[0], errors[1], errors[2] if len(errors) > 2 else None)
    if axes.column is not None:
        observed, gaps = (each.reshape(count, -1).sum(axis=1) for each in (profile.observed, profile.gaps))
        by_column = [*(_root_mean_squares(miss, columns, count) for miss in misses), np.full(count, np.nan)][:3]
        cells, holes = np.bincount(columns, minlength=count), held.holes_along(axes.column)[:count]
        verdict = replace(verdict, columns=ColumnErrors(observed, gaps, outliers, cells, holes, *by_column))
    return verdict, np.repeat(widening, per_column)


def _root_mean_squares(misses: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """In units of each column's largest, so that squares neither overflow nor vanish."""
    unit, counts = np.full(count, 1e-300), np.bincount(columns, minlength=count)
    np.maximum.at(unit, columns, np.abs(misses))
    return unit * np.sqrt(np.bincount(columns, (misses / unit[columns]) ** 2, count) / np.where(counts, counts, np.nan))


def _ends(cells: Cells, axes: Axes, held: HeldOut, fold: int) -> np.ndarray:
    work = partial(either_side, reach=_REACH)
    return along_lines(cells, axes, Query(held.of_fold(fold)), _REACH, work, [np.nan] * 4, fold)
