"""A look through a window before it is filled: what has changed, and whether the new steps are like the old."""

import hashlib
from dataclasses import dataclass

import numpy as np

from kpdask.diagnostics.column_names import first_names, names_along
from kpdask.engine.scheduler import compute
from kpdask.errors import InputError
from kpdask.geometry.numbering import ABSENT
from kpdask.graphs import task
from kpdask.io.location import digest_text
from kpdask.job.nights.arrival import Arrival
from kpdask.job.nights.window import StepWindow, WindowBox
from kpdask.job.results import Fitted

# New values are taken to have another unit if none lies within the range of the steps around them, and their mean is
# so many deviations from that of those steps, and so many of the fitted data's. A few cells may be a true event.
_RECENT_DEVIATIONS = 6
_FITTED_DEVIATIONS = 3
_FEWEST_CELLS = 10


def changed_steps(window: StepWindow) -> np.ndarray:
    """For each step, whether the new data say something other than the past did."""
    axis = window.past.axis
    boxes = list(window.boxes())
    found = compute([task(_changed_in, axis, after=[window.piece(box)]) for box in boxes], lambda _: None)
    is_changed = np.zeros(len(window.lineup), bool)
    for box, part in zip(boxes, found, strict=True):
        is_changed[box[axis]] |= part
    return is_changed


def _changed_in(axis: int, found: WindowBox) -> np.ndarray:
    return np.asarray(_by_index(found.is_changed, axis).any(axis=1))


def digest_of_new(arrival: Arrival) -> str:
    """Of their times and values."""
    tasks = [task(_digest_of, after=[block]) for block in arrival.values.to_delayed().flat]
    times = [str(time) for index in arrival.coords.indexes.values() for time in index]
    return digest_text(*compute(tasks, lambda _: None), *times, *map(_digest_of, arrival.places))


def _digest_of(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _by_index(array: np.ndarray, axis: int | None) -> np.ndarray:
    """A row for each index along the axis, or one for all."""
    if axis is None:
        return array.reshape(1, -1)
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


@dataclass
class _Moments:
    """Of the observed cells in each column."""

    sums: np.ndarray
    """Rows of the counts, the values and their squares."""
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "_Moments":
        is_observed = np.isfinite(rows)
        values = np.where(is_observed, rows, 0).astype(float)
        with np.errstate(over="ignore"):
            sums = np.array([is_observed.sum(axis=1), values.sum(axis=1), (values**2).sum(axis=1)])
        low = values.min(axis=1, where=is_observed, initial=np.inf)
        return cls(sums, low, values.max(axis=1, where=is_observed, initial=-np.inf))

    def add(self, columns: slice, other: "_Moments") -> None:
        self.sums[:, columns] += other.sums
        self.low[columns] = np.minimum(self.low[columns], other.low)
        self.high[columns] = np.maximum(self.high[columns], other.high)

    @property
    def count(self) -> np.ndarray:
        return self.sums[0]

    @property
    def mean(self) -> np.ndarray:
        return self.sums[1] / np.maximum(self.count, 1)

    @property
    def deviation(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(np.maximum(self.sums[2] / np.maximum(self.count, 1) - self.mean**2, 0))


@dataclass(frozen=True)
class WindowTally:
    observed: np.ndarray
    masked: np.ndarray
    """The cells of each step."""
    column_axis: int | None
    old: _Moments
    new: _Moments


def tally(window: StepWindow, fitted: Fitted) -> WindowTally:
    """Refuses infinite values."""
    axis = window.past.axis
    shape = window.labels.shape
    preparation = fitted.prepared.preparation
    column_axis = preparation.axes.column if preparation.separate else None
    if column_axis == axis:
        column_axis = None
    if window.labels.variables:
        column_axis = len(shape) - 1
    is_given = window.lineup.given != ABSENT
    boxes = list(window.boxes())
    tasks = [task(_tally_box, axis, column_axis, is_given[box[axis]], after=[window.piece(box)]) for box in boxes]

    counts = np.zeros((3, shape[axis]), np.int64)
    no_cells = np.empty((1 if column_axis is None else shape[column_axis], 0))
    old = _Moments.of(no_cells)
    new = _Moments.of(no_cells)
    for box, (box_counts, box_old, box_new) in zip(boxes, compute(tasks, lambda _: None), strict=True):
        columns = slice(None) if column_axis is None else box[column_axis]
        counts[:, box[axis]] += box_counts
        old.add(columns, box_old)
        new.add(columns, box_new)
    observed, masked, infinite = counts
    if infinite.any():
        raise InputError(
            f"The new data hold an infinite value, at {window.lineup.name_of(np.flatnonzero(infinite)[:1])}. "
            "Mend them, or treat such cells as gaps with --missing inf --missing=-inf."
        )
    return WindowTally(observed, masked, column_axis, old, new)


def _tally_box(
    axis: int, column_axis: int | None, is_given: np.ndarray, found: WindowBox
) -> tuple[np.ndarray, _Moments, _Moments]:
    kinds = (np.isfinite(found.values), ~found.allowed, np.isinf(found.values))
    counts = np.array([_by_index(cells, axis).sum(axis=1) for cells in kinds])
    old = _by_index(found.values.compress(~is_given, axis), column_axis)
    new = _by_index(found.values.compress(is_given, axis), column_axis)
    return counts, _Moments.of(old), _Moments.of(new)


def refuse_other_levels(window: StepWindow, found: WindowTally, fitted: Fitted, origin: str) -> None:
    """Few tables declare their units, so the values must tell."""
    old = found.old
    new = found.new
    distance = np.abs(new.mean - old.mean)
    is_judged = (old.count >= _FEWEST_CELLS) & (new.count >= _FEWEST_CELLS) & (old.high > old.low)
    is_apart = (new.low > old.high) | (new.high < old.low)
    is_far = distance > _RECENT_DEVIATIONS * old.deviation
    is_beyond_fit = distance > _FITTED_DEVIATIONS * _fitted_deviations(fitted, len(distance))
    columns = np.flatnonzero(is_judged & is_apart & is_far & is_beyond_fit)
    if not len(columns):
        return
    names = [window.labels.name]
    if found.column_axis is not None:
        names = names_along(window.labels, found.column_axis)
    first = columns[0]
    raise InputError(
        f"In {origin}, {first_names([names[column] for column in columns])} seems to have another unit: "
        f"{names[first]} runs from {new.low[first]:.4g} to {new.high[first]:.4g}, and in the archive's steps around "
        f"it from {old.low[first]:.4g} to {old.high[first]:.4g}. Convert it, or name a mark of gaps with --missing. "
        "If the change is real, fit a new archive."
    )


def _fitted_deviations(fitted: Fitted, count: int) -> np.ndarray | float:
    """Of each column, as far as the fit has recorded them."""
    table = fitted.tables.get("columns")
    if table is not None and table.sizes["column"] == count and not fitted.prepared.numbering:
        return np.nan_to_num(table["mean_rmse"].values)
    return fitted.prepared.given.staged.deviation
