"""The held-out errors in the data's units, beside those of each column's mean and of a straight line."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.method.auto.prepare.profile import Profile
from kpdask.method.model.baseline import Baseline, line_ends
from kpdask.method.model.ensemble import covering_factor
from kpdask.method.model.lines import share_of_later
from kpdask.method.model.member import Estimate
from kpdask.method.model.preparation import ANGLE, Preparation
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Training
from kpdask.method.model.validation import HeldOut, Portions
from kpdask.method.outcome import ColumnErrors, Shortfall, Verdict

# With fewer held-out cells, a column's intervals are left as the blend calibrated them.
_FEWEST_CALIBRATING = 30


@dataclass(frozen=True)
class Misses:
    """At each held-out cell, in the data's units."""

    columns: np.ndarray
    holes: np.ndarray
    """Held out in each column."""
    std: np.ndarray
    """What the blend expects of its own."""
    fill: np.ndarray
    mean: np.ndarray
    line: np.ndarray | None
    truth: np.ndarray
    is_real: np.ndarray
    """Which of all the held-out cells these are. The others are the angles' cosines."""
    totals: np.ndarray
    """For a skewed amount, the number of the total that it adds to: one for each unit. -1 for the other cells."""
    hole_numbers: np.ndarray

    def under(self, baseline: Baseline | None) -> "Misses":
        """With the baseline's in place of the blend's, where it fills."""
        if baseline is None:
            return self
        choice = np.broadcast_to(baseline.choice, self.holes.shape)[self.columns]
        return replace(
            self, fill=np.choose(choice, [self.fill, self.mean, self.mean if self.line is None else self.line])
        )

    def by_column(self, misses: np.ndarray | None) -> np.ndarray:
        """The RMSE of each, which is NaN where nothing was held out."""
        if misses is None:
            return np.full(len(self.holes), np.nan)
        return _root_mean_squares(misses, self.columns, len(self.holes))


def measure_misses(training: Training, prepared: Prepared, profile: Profile, estimate: Estimate) -> Misses:
    held = training.held
    preparation = prepared.preparation
    shape = prepared.given.staged.shape
    axes = preparation.axes
    count = preparation.axes.columns_in(shape)
    columns = np.zeros(len(held), np.int64) if axes.column is None else held.indices[axes.column]
    real, cosines = held.without_cosines(axes, count)
    groups = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real]

    def back(values: np.ndarray, variance: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        real_variance = None if variance is None else variance[real]
        return preparation.back(groups, values[real], real_variance, values[cosines])

    truth, _ = back(*preparation.with_trend(prepared.cells, held.indices, held.values))
    filled, std = back(*preparation.with_trend(prepared.cells, held.indices, estimate.mean, estimate.variance))
    means = _means_without_folds(preparation, profile, groups, held.folds[real], truth)
    fill_misses = preparation.difference(preparation.bounded(filled, groups), truth, groups)
    mean_misses = preparation.difference(means, truth, groups)
    line_misses = None
    if axes.time is not None and len(held) and not prepared.cells.staged.is_sparse:
        ends = _ends_of_lines(training, prepared.cells, axes.time)
        earlier, later, before, after = preparation.ends_with_trend(prepared.cells, held.indices, axes.time, ends)
        first, _ = back(earlier)
        second, _ = back(later)
        line = first + share_of_later(before, after)[real] * preparation.difference(second, first, groups)
        line_misses = preparation.difference(np.where(np.isnan(line), means, line), truth, groups)
    holes = held.holes_along(axes.column)[:count]
    totals = np.where(preparation.is_skewed[groups], columns[real] if preparation.separate else 0, -1)
    return Misses(
        columns[real], holes, std, fill_misses, mean_misses, line_misses, truth, real, totals, held.hole_numbers[real]
    )


def _means_without_folds(
    preparation: Preparation, profile: Profile, groups: np.ndarray, folds: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """A group's mean has seen its held-out cells, which would flatter it where they are few."""
    means = preparation.mean[groups]
    pulls = np.clip(truth, *profile.far[groups].T) - means
    which = groups * (int(folds.max(initial=0)) + 1) + folds
    others = profile.observed[groups] - np.bincount(which)[which]
    is_mendable = (others > 0) & (preparation.form[groups] != ANGLE)
    return means - np.where(is_mendable, np.bincount(which, pulls)[which] / np.maximum(others, 1), 0)


def judge(misses: Misses, profile: Profile, outliers: np.ndarray, has_columns: bool) -> Verdict:
    linear_rmse = None if misses.line is None else root_mean_square(misses.line)
    verdict = Verdict(len(misses.fill), root_mean_square(misses.fill), root_mean_square(misses.mean), linear_rmse)
    verdict = replace(verdict, shortfall=_shortfall(misses))
    if not has_columns:
        return verdict
    count = len(misses.holes)
    by_column = ColumnErrors(
        observed=profile.observed.reshape(count, -1).sum(axis=1),
        gaps=profile.gaps.reshape(count, -1).sum(axis=1),
        outliers=outliers,
        cells=np.bincount(misses.columns, minlength=count),
        holes=misses.holes,
        rmse=misses.by_column(misses.fill),
        mean_rmse=misses.by_column(misses.mean),
        linear_rmse=misses.by_column(misses.line),
    )
    return replace(verdict, columns=by_column)


def _shortfall(misses: Misses) -> Shortfall | None:
    is_skewed = misses.totals >= 0
    totals = misses.totals[is_skewed]
    true_sums = np.bincount(totals, misses.truth[is_skewed])
    measured = np.flatnonzero((np.bincount(totals) >= _FEWEST_CALIBRATING) & (true_sums > 0))
    if not len(measured):
        return None
    shares = -np.bincount(totals, misses.fill[is_skewed])[measured] / true_sums[measured]
    worst = measured[np.argmax(shares)]
    own = misses.totals == worst
    _, holes = np.unique(misses.hole_numbers[own], return_inverse=True)
    by_hole = np.bincount(holes, (misses.fill[own] + shares.max() * misses.truth[own]) / true_sums[worst])
    return Shortfall(float(shares.max()), float(np.linalg.norm(by_hole)))


def widening_for(misses: Misses, form: np.ndarray) -> np.ndarray:
    """For each group, the factor that makes the intervals of a transformed one cover its misses."""
    widening = np.ones(len(misses.holes))
    groups_per_column = len(form) // len(widening)
    for column in np.unique(np.flatnonzero(form) // groups_per_column):
        here = misses.columns == column
        if np.count_nonzero(here) >= _FEWEST_CALIBRATING:
            unit = misses.std[here].mean()
            widening[column] = covering_factor(misses.fill[here] / unit, (misses.std[here] / unit) ** 2) ** 0.5
    return np.repeat(widening, groups_per_column)


def root_mean_square(misses: np.ndarray) -> float:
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


def _ends_of_lines(training: Training, cells: Cells, time: int) -> np.ndarray:
    """As `line_ends`, for each held-out cell without its own fold."""
    held = training.held
    by_fold = {fold: _portions(cells, time, held, fold) for fold in np.unique(held.folds).tolist()}
    items = [(fold, portion) for fold, portions in by_fold.items() for portion in range(portions.count)]
    parts = iter(training.engine.each("Validating", _ends, held, items, cells, time))
    return np.hstack([portions.gathered(list(islice(parts, portions.count))) for portions in by_fold.values()])


def _portions(cells: Cells, time: int, held: HeldOut, fold: int) -> Portions:
    return Portions.of(held.windows, held.of_fold(fold), Axes(time).across_time(cells.staged.shape))


def _ends(cells: Cells, time: int, held: HeldOut, item: tuple[int, int]) -> np.ndarray:
    fold, portion = item
    return line_ends(cells, time, _portions(cells, time, held, fold).query(held.of_fold(fold), portion), fold)
