"""A member that interpolates each series from its own observed cells: by kriging, or by a straight line."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.kernels import streams
from kpdask.kernels.kriging import Neighbourhood, nearest_observed
from kpdask.method.members.series.covariance import SHAPES, covariances, fit_covariance
from kpdask.method.model.lines import Batch, along_lines, either_side, other_columns, read_lines, share_of_later
from kpdask.method.model.member import Estimate, Member, Query, Saved, saved_axis, whole_numbers
from kpdask.method.model.training import Candidate, MemberKind, Proposal, Training
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import Settings

# A table's lines are few, so looking far along them costs little.
_TABLE_REACH = 16_384
# No fit reaches farther, so a store that does is damaged.
_LONGEST_REACH = 2**26
# The least reach, however short the gaps, and the seasons that it covers beyond twice the longest gap.
_SHORTEST_REACH = 64
_SEASONS_REACHED = 4
# Neighbours on each side of a cell. More are affordable where there are few sites.
_RUNGS = 4
_RUNGS_FOR_FEW_SITES = 8
_FEW_SITES = 4
# A column with fewer cells takes the covariance of all columns together.
_FEWEST_CELLS = 20
# A series needs this many steps, and a day serves as its season if it repeats so often.
_FEWEST_STEPS = 3
_FEWEST_DAYS = 4
# Long lines are sampled in this many stretches.
_STRETCHES = 4
# Windows of bunched cells may span this many times a sample's cells, before they are too large to make dense.
_LARGEST_WINDOWS = 4
# Rows count as unordered if so many holes show no gain of these many standard errors, in all or in some column.
_FEWEST_HOLES = 200
_SIGNIFICANCE = 1.5
_COLUMN_SIGNIFICANCE = 3
# A column's gain must also be this share of its variance, as a run of ties gains a little on every cell.
_COLUMN_GAIN = 0.25


@dataclass(frozen=True)
class Interpolation(Member):
    kind: ClassVar[str] = "interpolation"

    axes: Axes
    near: Neighbourhood
    level: np.ndarray
    """For each column."""
    covariance: np.ndarray
    """For each column, the weights of the shapes."""
    straight: bool = False
    fold: int = 0

    @property
    def label(self) -> str:
        return "straight lines through time" if self.straight else "kriging through time"

    @property
    def needs_cells(self) -> bool:
        return True

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        work = self._drawn if self.straight else self.kriged
        return as_estimate(along_lines(cells, self.axes, query, self.near.reach, work, BLANK, self.fold))

    def lags(self, weights: np.ndarray) -> np.ndarray:
        return covariances(weights, 2 * self.near.reach + 1, self.near.season)

    def kriged(self, batch: Batch) -> np.ndarray:
        out = np.empty((3, len(batch.cells[0])))
        _, site, step = batch.cells
        for column, at, part in batch.by_column():
            centred = batch.lines[at] - self.level[column]
            out[:, part] = self.near.krige(centred, site[part], step[part], self.lags(self.covariance[column]))
            out[0, part] += self.level[column]
        return out

    def _drawn(self, batch: Batch) -> np.ndarray:
        first, second, before, after = either_side(batch, self.near.reach)
        found = ~np.isnan(first)
        before, after = np.nan_to_num([before, after]).astype(np.int64)
        later = share_of_later(before, after)
        out = np.array([first + later * (second - first), np.zeros(len(first)), found])
        for column, _, part in batch.by_column():
            lags = self.lags(self.covariance[column])
            share = later[part]
            left = lags[0] - lags[np.abs(before[part])]
            right = lags[0] - lags[np.abs(after[part])]
            across = lags[0] - lags[np.abs(after[part] - before[part])]
            variance = 2 * ((1 - share) * left + share * right - share * (1 - share) * across)
            out[0, part] = np.where(found[part], out[0, part], self.level[column])
            out[1, part] = np.where(found[part], variance, lags[0])
        return out

    def misfit(self, shape: Shape) -> str:
        return other_columns(self.axes, len(self.level), shape)

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        name = next(names)
        record = {"name": name, "time": self.axes.time, "column": self.axes.column, "straight": self.straight}
        arrays = {f"{name}_level": self.level, f"{name}_covariance": self.covariance}
        return Saved(record | self.near._asdict(), arrays, {})

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        axes = saved_series_axes(record, shape)
        near = Neighbourhood(*(whole_numbers(record, key, 0, _LONGEST_REACH) for key in Neighbourhood._fields))
        level = arrays[f"{record['name']}_level"]
        covariance = arrays[f"{record['name']}_covariance"]
        near.check()
        columns = axes.columns_in(shape)
        if (level.shape, covariance.shape) != ((columns,), (columns, SHAPES)):
            raise ValueError("an interpolation does not have the shape of its array")
        return cls(axes, near, level, covariance, record["straight"])


BLANK = (0.0, 1.0, 1.0)
"""The mean, the variance and the count of neighbours at a cell that no one asked for."""


def saved_series_axes(record: Mapping[str, Any], shape: Shape) -> Axes:
    time = saved_axis(record, "time", shape)
    column = saved_axis(record, "column", shape)
    if time in (None, column):
        raise ValueError("a series has no time of its own")
    return Axes(time, groups=() if column is None else (column,))


def as_estimate(rows: np.ndarray) -> Estimate:
    """From a row each of means, variances and counts of neighbours."""
    mean, variance, neighbours = rows
    return Estimate(mean, np.maximum(variance, np.float32(1e-14)), (neighbours > 0).astype(np.uint8))


def sample_lines(cells: Cells, axes: Axes, settings: Settings, fold: int) -> np.ndarray:
    """Lines of every column, in a few long stretches that each count as further sites."""
    assert axes.time is not None
    shape = cells.staged.shape
    room = settings.work.series_cells
    entire = (*axes.groups[:1], axes.time)
    if shape[axes.time] * axes.columns_in(shape) <= room:
        windows = choose_windows(cells, settings, int(room * cells.staged.rate) + 1, entire)
        if prod(map(len, windows)) > _LARGEST_WINDOWS * room:
            windows = sample_windows(shape, room, settings.random(streams.SERIES_WINDOWS), entire=entire)
        return read_lines(cells, axes, windows, fold)
    picks = list(sample_windows(shape, 1, settings.random(streams.SERIES_WINDOWS), entire=entire))
    stretches = []
    length = room // axes.columns_in(shape) // _STRETCHES
    for start in np.linspace(0, shape[axes.time] - length, _STRETCHES).astype(int):
        picks[axes.time] = np.arange(start, start + length)
        stretches.append(read_lines(cells, axes, tuple(picks), fold))
    return np.concatenate(stretches, axis=1)


def learn_interpolation(lines: np.ndarray, axes: Axes, season: int, most: int, fold: int) -> Interpolation:
    """Its reach is twice the longest gap in the sample `lines`, and a few seasons, up to `most`."""
    before, after = nearest_observed(lines)
    longest = int(np.max(after - before, initial=0, where=(before >= 0) | (after < lines.shape[-1])))
    rungs = _RUNGS_FOR_FEW_SITES if lines.shape[1] <= _FEW_SITES else _RUNGS
    reach = max(_SHORTEST_REACH, 2 * longest + _SEASONS_REACHED * season)
    near = Neighbourhood(rungs, season, min(most, reach))
    counts = np.count_nonzero(~np.isnan(lines), axis=(1, 2))
    level = np.nansum(lines, axis=(1, 2), dtype=np.float64) / np.maximum(counts, 1)
    centred = lines - level[:, None, None]
    pooled = None
    if counts.min() < _FEWEST_CELLS:
        pooled = fit_covariance(centred.reshape(-1, lines.shape[-1]), season)
    covariance = []
    for own, count in zip(centred, counts, strict=True):
        covariance.append(fit_covariance(own, season) if count >= _FEWEST_CELLS else pooled)
    return Interpolation(axes, near, level, np.array(covariance), fold=fold)


def series_axes(training: Training) -> tuple[Axes, int] | None:
    """The axes of the prepared cells and their season, if they are series of which there are not too many."""
    axes = training.axes
    staged = training.cells.staged
    is_wide = axes.columns_in(staged.shape) > training.effort.most_series_columns
    if axes.time is None or staged.shape[axes.time] < _FEWEST_STEPS or staged.is_sparse or is_wide:
        return None
    day = axes.day if 2 < axes.day <= staged.shape[axes.time] // _FEWEST_DAYS else 0
    return Axes(axes.time, groups=axes.groups[:1]), day or training.seasons[axes.time]


def _learn(cells: Cells, settings: Settings, fold: int, found: tuple[Axes, int], _: int) -> Interpolation:
    axes, season = found
    shape = cells.staged.shape
    length = shape[axes.time or 0]
    member = learn_interpolation(sample_lines(cells, axes, settings, fold), axes, season, length, fold)
    if prod(shape) > length * axes.columns_in(shape):
        return member
    return replace(member, near=member.near._replace(reach=min(length, max(member.near.reach, _TABLE_REACH))))


def _fitted(training: Training) -> Interpolation:
    fixed = training.cells, training.settings, training.fold
    return training.engine.each("Fitting", _learn, series_axes(training), [0], *fixed)[0]


def _fit(training: Training) -> Proposal:
    if series_axes(training) is None:
        return Proposal([])
    kriging = _fitted(training)
    along = kriging.axes.across_time(training.cells.staged.shape)
    candidates = training.judged([kriging, replace(kriging, straight=True)], along)
    if _is_unordered(training, kriging, candidates):
        return Proposal([])
    return Proposal(candidates)


def _is_unordered(training: Training, kriging: Interpolation, candidates: list[Candidate[Interpolation]]) -> bool:
    """Whether many held-out cells show that neighbours say nothing, as where the rows are people.

    Among hundreds of columns, chance would still find some that a line seems to suit.
    """
    held = training.held
    if held.holes < _FEWEST_HOLES:
        return False
    column = kriging.axes.column
    columns = np.zeros(len(held), np.int64) if column is None else held.indices[column]
    of_level = (held.values - kriging.level[columns]) ** 2
    variances = np.array([covariances(weights, 1, kriging.near.season)[0] for weights in kriging.covariance])
    worthwhile = _COLUMN_GAIN * np.bincount(columns, variances[columns])
    for candidate in candidates:
        gains = of_level - (held.values - candidate.estimate.mean) ** 2
        if gains.sum() > _SIGNIFICANCE * (gains @ gains) ** 0.5:
            return False
        chance = _COLUMN_SIGNIFICANCE * np.bincount(columns, gains**2) ** 0.5
        if (np.bincount(columns, gains) > np.maximum(chance, worthwhile)).any():
            return False
    return True


def _refit(training: Training, members: list[Interpolation]) -> list[Interpolation]:
    fitted = _fitted(training)
    return [replace(fitted, straight=member.straight) for member in members]


INTERPOLATION = MemberKind(Interpolation, _fit, _refit)
