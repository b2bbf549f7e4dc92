"""A member for series that wander and never return to a level: it fits their steps, and adds those up across a gap."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.method.members.series.interpolation import (
    BLANK,
    Interpolation,
    as_estimate,
    sample_lines,
    saved_series_axes,
    series_axes,
)
from kpdask.method.model.lines import Batch, along_lines, either_side, other_columns, share_of_later
from kpdask.method.model.member import Estimate, Member, Query, Saved
from kpdask.method.model.training import MemberKind, Proposal, Training
from kpdask.method.settings import Settings

# It looks for the ends of a gap as far as holds so many cells, since all columns are read, within these steps.
_REACHES = (256, 16_384)
_CELLS_IN_REACH = 500_000
# It is tried where series start late, or a straight line has less than this many times the error of kriging, and of
# the columns' means.
_BESIDE_KRIGING = 1.5
_BESIDE_MEAN = 0.5
# The common step is the mean of so many others at least, and no column counts in it beyond so many of its usual steps.
_FEWEST_OTHERS = 3
_WILDEST_STEP = 4.0
# The columns' shares in the common step are taken to differ by at least this, beside the usual one.
_LEAST_SPREAD_OF_SHARES = 0.3
# A drift counts by half where its square is this many times what chance gives.
_DRIFT_CHANCE = 2.0
# How fast the variance may grow with the lag: from half as fast as a random walk's to nearly a smooth curve's.
_POWERS = (0.5, 1.9)
# A random walk has a power of 1, and a short one seems to have a little less.
_WANDERING = 0.7
_LONGEST_MEASURED_LAG = 64
_LEAST_VARIANCE = 1e-12
_ARRAYS = ("units", "shares", "drifts", "doubts", "variances", "powers")


@dataclass(frozen=True)
class Walks(Member):
    """A column's step is its drift, its share of the step that all take together, and a part of its own."""

    kind: ClassVar[str] = "walks"

    axes: Axes
    units: np.ndarray
    """The usual size of each column's steps."""
    shares: np.ndarray
    drifts: np.ndarray
    doubts: np.ndarray
    """The variance of each drift."""
    variances: np.ndarray
    powers: np.ndarray
    """Over a lag, a column's own part has its variance times the lag to its power."""
    fold: int = 0

    @property
    def label(self) -> str:
        return "common steps through time"

    @property
    def needs_cells(self) -> bool:
        return True

    @property
    def wanders(self) -> bool:
        """Whether most columns do, and are not noise about a level."""
        return bool(np.median(self.powers) >= _WANDERING)

    @property
    def _reach(self) -> int:
        return int(np.clip(_CELLS_IN_REACH // len(self.units), *_REACHES))

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        count = len(self.units)
        everyone = np.broadcast_to(np.arange(count), (count, count))
        return as_estimate(along_lines(cells, self.axes, query, self._reach, self._walked, BLANK, self.fold, everyone))

    def _walked(self, batch: Batch) -> np.ndarray:
        steps = self.shares[:, None, None] * _common_steps(batch.lines, self.units) + self.drifts[:, None, None]
        paths = _added_up(steps)
        first, second, before, after = either_side(batch._replace(lines=batch.lines - paths), self._reach)
        is_found = ~np.isnan(first)
        later = share_of_later(before, after)
        mean = paths[batch.cells] + first + later * (second - first)

        column = batch.cells[0]
        left, right, across = np.abs([before, after, after - before]) ** self.powers[column]
        variance = self.variances[column] * ((1 - later) * left + later * right - later * (1 - later) * across)
        # Between two readings, the drift makes no difference.
        variance += np.where(before == after, self.doubts[column] * before**2, 0)
        return np.array([np.where(is_found, mean, 0), np.where(is_found, variance, 1), is_found])

    def misfit(self, shape: Shape) -> str:
        return other_columns(self.axes, len(self.units), shape)

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        name = next(names)
        record = {"name": name, "time": self.axes.time, "column": self.axes.column}
        return Saved(record, {f"{name}_{key}": getattr(self, key) for key in _ARRAYS}, {})

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        axes = saved_series_axes(record, shape)
        parts: dict[str, Any] = {key: arrays[f"{record['name']}_{key}"] for key in _ARRAYS}
        member = cls(axes, **parts)
        has_shapes = all(getattr(member, key).shape == (axes.columns_in(shape),) for key in _ARRAYS)
        if (
            not has_shapes
            or min(member.units.min(), member.variances.min(), member.powers.min()) <= 0
            or member.doubts.min() < 0
        ):
            raise ValueError("the walks do not fit their table")
        return member


def _common_steps(lines: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each column, the mean step of all the others, each in its own unit. 0 where too few show one."""
    steps = (np.diff(lines.astype(float)) / units[:, None, None]).clip(-_WILDEST_STEP, _WILDEST_STEP)
    is_seen = ~np.isnan(steps)
    others = np.count_nonzero(is_seen, axis=0) - np.where(is_seen, 1, 0)
    means = (np.nansum(steps, axis=0) - np.nan_to_num(steps)) / np.maximum(others, 1)
    return np.where(others >= _FEWEST_OTHERS, means, 0)


def _added_up(steps: np.ndarray) -> np.ndarray:
    return np.pad(np.cumsum(steps, axis=-1), ((0, 0), (0, 0), (1, 0)))


def _moves(lines: np.ndarray, *paths: np.ndarray) -> list[np.ndarray]:
    """Between each two successive observed cells of one column: the lag, its own change, and that of each path."""
    site, step = np.nonzero(~np.isnan(lines))
    is_same_site = np.diff(site) == 0
    changes = [np.diff(each[site, step].astype(float))[is_same_site] for each in (lines, *paths)]
    return [np.diff(step)[is_same_site], *changes]


def _unit_of(lines: np.ndarray) -> float:
    lags, changes = _moves(lines)
    return max(_LEAST_VARIANCE, changes @ changes / max(1, lags.sum())) ** 0.5


def _shares(lines: np.ndarray, common: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each column's slope on the common path, drawn towards the usual slope as far as its own is in doubt."""
    slopes = np.zeros(len(lines))
    precisions = np.zeros(len(lines))
    for column, own in enumerate(lines):
        lags, changes, of_path = _moves(own, common[column])
        size = of_path @ (of_path / lags)
        if size > 0 and len(lags) > 1:
            slope = changes @ (of_path / lags) / size
            left = np.sum((changes - slope * of_path) ** 2 / lags) / (len(lags) - 1)
            slopes[column] = slope / units[column]
            precisions[column] = size * units[column] ** 2 / max(left, _LEAST_VARIANCE)
    if not precisions.any():
        return slopes
    known = precisions > 0
    # The common step may be as large in every column, or as large beside each one's own steps.
    design = np.column_stack([np.ones(len(units)), units.mean() / units])
    usual = design @ np.linalg.lstsq(design[known], slopes[known])[0]
    by_chance = np.mean(1 / precisions[known])
    spread = np.maximum(np.mean((slopes - usual)[known] ** 2) - by_chance, (_LEAST_SPREAD_OF_SHARES * usual) ** 2)
    trust = spread * precisions / (spread * precisions + 1)
    return (usual + trust * (slopes - usual)) * units


def _growth(lines: np.ndarray) -> float:
    """The power of the lag with which the squared changes of these lines grow."""
    lags = 2 ** np.arange(int(np.log2(min(_LONGEST_MEASURED_LAG, max(2, lines.shape[-1] // 4)))) + 1)
    squares = [(lines[..., lag:] - lines[..., :-lag]) ** 2 for lag in lags]
    counts = np.array([np.count_nonzero(~np.isnan(each)) for each in squares])
    means = np.array([np.nansum(each) for each in squares]) / np.maximum(counts, 1)
    if np.count_nonzero(means) < 2:
        return 1.0
    slope, _ = np.polyfit(np.log(lags[means > 0]), np.log(means[means > 0]), 1)
    return float(np.clip(slope, *_POWERS))


def _drift(lines: np.ndarray, power: float) -> tuple[float, float, float]:
    """With its own variance, and that of the steps around it."""
    lags, changes = _moves(lines)
    if len(lags) < 2:
        return 0.0, 0.0, 1.0
    drift = changes.sum() / lags.sum()
    variance = max(_LEAST_VARIANCE, np.sum((changes - drift * lags) ** 2 / lags**power) / (len(lags) - 1))
    doubt = variance * float(lags.sum()) ** (max(1.0, power) - 2)
    return drift**3 / (drift**2 + _DRIFT_CHANCE * doubt), doubt, variance


def _learn(cells: Cells, settings: Settings, axes: Axes, fold: int) -> Walks:
    lines = sample_lines(cells, axes, settings, fold)
    units = np.array([_unit_of(own) for own in lines])
    common = _added_up(_common_steps(lines, units))
    shares = _shares(lines, common, units)
    own_parts = lines - shares[:, None, None] * common
    # A single column shows its power too roughly, so it meets that of all half way.
    pooled = _growth(own_parts / units[:, None, None])
    powers = np.array([(pooled + _growth(own)) / 2 for own in own_parts])
    drifts, doubts, variances = np.array(list(map(_drift, own_parts, powers))).T
    return Walks(axes, units, shares, drifts, doubts, variances, powers, fold)


def _learned(training: Training, axes: Axes) -> list[Walks]:
    return training.engine.each("Fitting", _learn, axes, [training.fold], training.cells, training.settings)


def _fit(training: Training) -> Proposal:
    found = series_axes(training)
    interpolations = [rival for rival in training.rivals if isinstance(rival.member, Interpolation)]
    if found is None or not interpolations or not len(training.held):
        return Proposal([])
    axes, _ = found
    shape = training.cells.staged.shape
    kriging, line = interpolations
    is_table = prod(shape) == shape[axes.time or 0] * axes.columns_in(shape)
    columns = 0 if axes.column is None else training.held.indices[axes.column]
    to_beat = min(_BESIDE_KRIGING * kriging.error, _BESIDE_MEAN * training.held.error(line.member.level[columns]))
    has_late_starts = training.held.rule.edges is not None
    if not is_table or (line.error >= to_beat and not has_late_starts):
        return Proposal([])
    return Proposal(training.judged(_learned(training, axes)))


def _refit(training: Training, members: list[Walks]) -> list[Walks]:
    if training.dwarfs(training.effort.series_cells):
        return [replace(members[0], fold=training.fold)]
    return _learned(training, members[0].axes)


WALKS = MemberKind(Walks, _fit, _refit)
