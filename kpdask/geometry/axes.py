"""What the axes of an array mean, and the regular grid of steps on which its times lie."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.geometry.panels import Picks

_HOUR = 3600.0
# Months differ by a tenth, and loggers jitter.
_TOLERANCE = 0.2
_REGULAR_SHARE = 0.9
# Steps are tried at these quantiles of the intervals, the longest first. Few intervals may be under half a step.
_STEP_QUANTILES = (0.5, 0.2, 0.03)
_SHORT_SHARE = 0.03
# A grid with more steps than this for each row would be nearly all gaps, so the times count as irregular.
_MOST_STEPS_PER_ROW = 20
# Clocks change in these hours from 23:00 on, and change back on the same weekday, half a year later give or take.
_NIGHT_HOURS = 5
_YEAR_DAYS = 365.25
_HALF_YEAR_DAYS = 183
_SEASON_SLACK_DAYS = 65
# Uneven times are put on a grid with up to this many steps for each row, which tells an interval to a twentieth of
# the mean. Past so many cells, and in an array that is mostly gaps already, it has fewer, down to the least.
_TICKS_PER_ROW = 10
_FEWEST_TICKS_PER_ROW = 3
_CHEAP_CELLS = 4_000_000
# Below this observed share, even the fewest would leave the array too sparse for any member that follows time.
_LEAST_RATE = 0.02
# Intervals count as even if those at these quantiles differ by less than this factor.
_USUAL_INTERVALS = (0.1, 0.9)
_EVEN_ENOUGH = 1.5
# A pause of more than so many median intervals counts as that many, since its ends say little of each other anyway.
_LONGEST_PAUSE = 50


@dataclass(frozen=True)
class Axes:
    time: int | None = None
    """The axis along which the array is a set of series."""
    steps: np.ndarray | None = None
    """The place of each index along time on a regular grid. None where that is the index itself."""
    day: int = 0
    """Steps in a day, where that is known."""
    groups: tuple[int, ...] = ()
    """The axes whose indices may each have a level and a scale. The first holds the columns."""
    angles: tuple[int, ...] = ()
    """Columns in degrees. Each is fitted as its sine, with its cosine as a further column after the last."""
    wraps: tuple[int, ...] = ()
    """The axes whose last index lies next to their first, as on a circle of longitude."""
    mirror: tuple[int, ...] = ()
    """Two axes that can be swapped without changing the array."""
    tick: float = 0.0
    """Where the times are uneven: the length of a step of the fine grid that they are put on, in their unit."""
    times: np.ndarray | None = None
    """As numbers. The labels give them, and a model does not keep them."""
    predictors: int = 0
    """How many further columns, after any cosines, hold predictors."""

    @property
    def column(self) -> int | None:
        return self.groups[0] if self.groups else None

    def columns_in(self, shape: Shape) -> int:
        return 1 if self.column is None else shape[self.column]

    def groups_in(self, shape: Shape) -> int:
        return prod(shape[axis] for axis in self.groups)

    def group_of(self, indices: Picks, shape: Shape) -> np.ndarray:
        """Groups are numbered in C order. The indices need only broadcast against each other."""
        group = np.zeros((), np.int64)
        for axis in self.groups:
            group = group * shape[axis] + indices[axis]
        return group

    def across_time(self, shape: Shape) -> Shape:
        """The axes that can be cut without cutting a series."""
        return tuple(axis for axis in range(len(shape)) if axis != self.time)

    def regular_shape(self, shape: Shape) -> Shape:
        """With every step of time."""
        lengths = list(shape)
        if self.steps is not None and self.time is not None:
            lengths[self.time] = int(self.steps.max()) + 1
        return tuple(lengths)

    def working_shape(self, shape: Shape) -> Shape:
        """With the angles' cosines and the predictors' columns too."""
        lengths = list(self.regular_shape(shape))
        if self.column is not None:
            lengths[self.column] += len(self.angles) + self.predictors
        return tuple(lengths)

    def for_steps_of(self, other: "Axes") -> "Axes":
        """With the steps of other data, if their time lies on the same axis."""
        is_same_time = self.time is not None and other.time == self.time
        if is_same_time and self.tick and other.times is not None:
            return replace(self, steps=_ticks(other.times, self.tick))
        return replace(self, steps=other.steps if is_same_time else None)

    def spaced_by_times(self, cells: int, rate: float) -> "Axes":
        """With uneven times as far apart as they are. The array has so many cells, and this share is observed."""
        if self.times is None:
            return self
        apart = np.diff(np.unique(self.times))
        if rate < _LEAST_RATE or _are_even(apart):
            return replace(self, times=None)
        per_row = np.clip(min(_CHEAP_CELLS / cells, rate / _LEAST_RATE), _FEWEST_TICKS_PER_ROW, _TICKS_PER_ROW)
        tick = float(np.minimum(apart, _LONGEST_PAUSE * np.median(apart)).mean() / per_row)
        return replace(self, steps=_ticks(self.times, tick), tick=tick, times=None)

    def admits(self, block: Shape, shape: Shape) -> bool:
        """A symmetric array is made of square blocks, or of single rows."""
        sides = sorted(block[axis] for axis in self.mirror)
        return not sides or sides[0] == sides[1] or sides == [1, shape[self.mirror[0]]]

    def on_diagonal(self, indices: Picks) -> np.ndarray:
        """Whether cells are their own mirror images. The indices need only broadcast against each other."""
        first, second = self.mirror
        return indices[first] == indices[second]

    def mirrored(self, indices: Picks) -> Picks:
        first, second = self.mirror
        swapped = list(indices)
        swapped[first] = indices[second]
        swapped[second] = indices[first]
        return tuple(swapped)

    def in_one_triangle(self, indices: Picks) -> Picks:
        """Listed cells, each in the place that it shares with its mirror image."""
        folded = list(indices)
        if self.mirror:
            first, second = self.mirror
            folded[first] = np.minimum(indices[first], indices[second])
            folded[second] = np.maximum(indices[first], indices[second])
        return tuple(folded)

    def index_at(self, steps: np.ndarray) -> np.ndarray:
        """The index along time of each step, or of the last before it if it is absent."""
        if self.steps is None:
            return steps
        order = np.argsort(self.steps)
        return order[np.searchsorted(self.steps[order], steps, side="right") - 1]

    def on_grid(self, indices: Picks) -> Picks:
        """With steps in place of the indices along time."""
        placed = list(indices)
        if self.steps is not None and self.time is not None:
            placed[self.time] = self.steps[indices[self.time]]
        return tuple(placed)

    def off_grid(self, indices: Picks) -> Picks:
        """The reverse. An absent step takes the index of the last before it."""
        return tuple(self.index_at(index) if axis == self.time else index for axis, index in enumerate(indices))


def _are_even(apart: np.ndarray) -> bool:
    if not len(apart):
        return True
    short, long = np.quantile(apart, _USUAL_INTERVALS)
    return bool(long < _EVEN_ENOUGH * short and apart.max() < _TICKS_PER_ROW * long)


def _ticks(times: np.ndarray, tick: float) -> np.ndarray:
    """Each time has a step of its own. The longest pauses are cut short, if the grid would be nearly all gaps."""
    order = np.argsort(times, kind="stable")
    jumps = np.maximum(np.round(np.diff(times[order]) / tick), 1)
    while jumps.sum() > _MOST_STEPS_PER_ROW * len(times):
        jumps = np.minimum(jumps, jumps.max() // 2)
    steps = np.empty(len(times), np.int64)
    steps[order] = np.append(0, np.cumsum(jumps))
    return steps


@dataclass(frozen=True)
class TimeGrid:
    steps: np.ndarray
    step: float
    """Its length, in the unit of the times. 0 where they are irregular, and `steps` merely puts them in order."""
    repeats: int = 0
    """Times that equal an earlier one, and were given the next step."""


def time_grid(times: np.ndarray, clock: bool) -> TimeGrid:
    """With `clock`, the times are seconds since 1970 on a clock that may be set back and forward by an hour."""
    if not np.isfinite(times).all():
        return TimeGrid(np.arange(len(times)), 0.0)
    backwards = len(times) > 1 and np.median(np.diff(times)) < 0
    if backwards:
        times = times[::-1]
    if clock:
        times = _without_clock_changes(times)
    order = np.argsort(times, kind="stable")
    apart = np.diff(times[order])
    step = _step_length(apart[apart > 0])
    jumps = np.maximum(np.round(apart / step), 1) if step else np.ones(len(apart))
    if jumps.sum() > _MOST_STEPS_PER_ROW * len(times):
        step = 0.0
        jumps = np.ones(len(apart))
    steps = np.empty(len(times), np.int64)
    steps[order] = np.append(0, np.cumsum(jumps))
    if backwards:
        steps = steps[::-1].copy()
    return TimeGrid(steps, step, repeats=int(np.count_nonzero(apart == 0)))


def _step_length(apart: np.ndarray) -> float:
    """The longest step of which nearly all intervals are multiples."""
    if not len(apart):
        return 1.0
    for step in np.quantile(apart, _STEP_QUANTILES, method="lower"):
        step = apart[np.abs(apart / step - 1) < _TOLERANCE].mean()
        multiples = np.maximum(np.round(apart / step), 1)
        fits = np.abs(apart / step - multiples) < _TOLERANCE
        if fits.mean() >= _REGULAR_SHARE and np.mean(apart < step / 2) < _SHORT_SHARE:
            return float(apart[fits].sum() / multiples[fits].sum())
    return 0.0


def _without_clock_changes(times: np.ndarray) -> np.ndarray:
    """A repeated hour of the night shows a local clock. Only then is a skipped one taken for its other change."""
    apart = np.diff(times)
    step = np.median(apart) if len(apart) else 0.0
    if not 0 < step <= _HOUR:
        return times
    at_night = (times[1:] / _HOUR + 1) % 24 <= _NIGHT_HOURS
    back = np.flatnonzero(at_night & (np.abs(apart - step + _HOUR) < _TOLERANCE * step))
    if not len(back):
        return times
    days = np.floor(times[1:] / (24 * _HOUR))
    since = days - days[back[0]]
    other_season = (since % 7 == 0) & (np.abs(since % _YEAR_DAYS - _HALF_YEAR_DAYS) < _SEASON_SLACK_DAYS)
    changes = np.where(at_night & other_season & (np.abs(apart - step - _HOUR) < _TOLERANCE * step), -_HOUR, 0.0)
    changes[back] = _HOUR
    return times + np.append(0, np.cumsum(changes))
