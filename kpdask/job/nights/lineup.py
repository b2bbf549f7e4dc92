"""Where new steps lie among those of the past, by their times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from kpdask.errors import InputError
from kpdask.geometry.axes import time_grid
from kpdask.geometry.numbering import ABSENT
from kpdask.job.calendars import as_seconds, nominal_step, time_between
from kpdask.job.nights.arrival import Arrival, as_stored
from kpdask.job.nights.past import Past, Reach

# Times within this share of a step are one time, and an interval that is so near to whole steps is on the grid.
_JITTER = 0.2
# Steps under this share of the archive's are of another kind, however uneven its own are.
_FINER = 0.5
# New steps are off the grid if so many at their start all are. One may be a stray, and far ones drift with the jitter.
_JUDGED_STEPS = 3


@dataclass(frozen=True)
class Lineup:
    """The steps from index `first` on, old and new, in the order of time."""

    first: int
    stored: np.ndarray
    """For each: its index in the past, or ABSENT."""
    given: np.ndarray
    """For each: its number among the new steps, or ABSENT."""
    times: xr.Variable | None = None
    step: float = 0.0
    """In seconds, or in the unit of times that are numbers. 0 where they are irregular or unknown."""

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def is_skipped(self) -> np.ndarray:
        return (self.stored == ABSENT) & (self.given == ABSENT)

    @property
    def jumps(self) -> np.ndarray:
        """The steps of time from each row to the next."""
        if self.times is None or not self.step:
            return np.ones(len(self) - 1, np.int64)
        return np.round(np.diff(_as_numbers(self.times.values)) / self.step).clip(min=1).astype(np.int64)

    def only(self, rows: slice | np.ndarray) -> "Lineup":
        first = self.first + int(np.arange(len(self))[rows][0])
        times = None if self.times is None else self.times[rows]
        return Lineup(first, self.stored[rows], self.given[rows], times, self.step)

    def name_of(self, rows: np.ndarray) -> str:
        """The first and the last of these steps, for the user."""
        ends = np.unique(rows[[0, -1]])
        if self.times is None:
            return "index " + " to ".join(str(self.first + row) for row in ends)
        return " to ".join(_format_time(time) for time in self.times.values[ends])


def _format_time(time: object) -> str:
    if isinstance(time, np.datetime64):
        time = pd.Timestamp(time)
    return str(time).removesuffix(" 00:00:00")


def stored_lineup(past: Past, span: slice) -> Lineup:
    """Steps of the past alone."""
    stored = np.arange(*span.indices(past.length))
    times = _times_within(past, span)
    step = 0.0 if times is None else _step_of(times.values)
    return Lineup(int(stored[0]), stored, np.full(len(stored), ABSENT), times, step)


def appended(past: Past, count: int, margin: int, are_last: bool) -> Lineup:
    """Without times, new steps come after the past's, unless they `are_last` in it already."""
    start = max(0, past.length - count) if are_last else past.length
    indices = np.arange(max(0, start - margin), start + count)
    stored = np.where(indices < past.length, indices, ABSENT)
    return Lineup(int(indices[0]), stored, np.where(indices >= start, indices - start, ABSENT))


def line_up(past: Past, arrival: Arrival, margin: int, is_in_order: bool) -> Lineup:
    """From `margin` steps before the first new one. The whole past is taken unless it `is_in_order`."""
    origin = arrival.source.origin
    new = _new_times(past, arrival)
    first = max(0, past.length - margin - len(new)) if is_in_order else 0
    while True:
        old = _times_within(past, slice(first, None))
        assert old is not None
        _refuse_other_clock(old, new, origin)
        times = np.concatenate([old.values, new.values])
        numbers = _as_numbers(times)
        old_numbers, new_numbers = np.split(numbers, [len(old)])
        is_rising = bool((np.diff(old_numbers) >= 0).all())
        if not first or (is_rising and np.count_nonzero(old_numbers < new_numbers.min()) >= margin):
            break
        first = max(0, first - len(old))

    step = _step_of(old.values)
    matches = _matches(old_numbers, new_numbers, _JITTER * step)
    unmatched = np.flatnonzero(matches == ABSENT)
    given = np.append(np.full(len(old), ABSENT), unmatched)
    given[matches[matches != ABSENT]] = np.flatnonzero(matches != ABSENT)
    stored = np.append(first + np.arange(len(old)), np.full(len(unmatched), ABSENT))
    rows = np.append(np.arange(len(old)), len(old) + unmatched)
    order = _in_order_of_time(numbers[rows], is_clock=times.dtype.kind == "M")
    lineup = Lineup(first, stored[order], given[order], xr.Variable(past.dim, times[rows[order]], old.attrs), step)
    _refuse_other_steps(lineup, numbers[rows[order]], origin)
    return lineup


def _times_within(past: Past, span: slice) -> xr.Variable | None:
    coords = as_stored(past.coords_along(span), past.dim)
    if past.dim not in coords.variables:
        return None
    return coords.variables[past.dim].to_base_variable()


def _new_times(past: Past, arrival: Arrival) -> xr.Variable:
    origin = arrival.source.origin
    if past.dim not in arrival.coords.variables:
        raise InputError(
            f"{origin} has no {past.dim} coordinate that can be read, so its place in the archive is unknown. "
            "Give it one. For a table, check --index and --date-format."
        )
    times = arrival.coords.variables[past.dim]
    if pd.isna(times.values).any():
        raise InputError(f"{origin} has a step without a {past.dim}. Give it one, or remove it.")
    return times


def _clock_of(times: xr.Variable) -> str:
    values = times.values
    if hasattr(values[0], "calendar"):
        return f"dates in the {values[0].calendar} calendar"
    if values.dtype.kind in "iuf":
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(values.dtype.kind, "text")


def _refuse_other_clock(old: xr.Variable, new: xr.Variable, origin: str) -> None:
    (dim,) = old.dims
    then = _clock_of(old)
    now = _clock_of(new)
    if then == "text":
        raise InputError(
            f"The archive has no time: the labels along {dim} are text, so new steps have no place among them. "
            "For new rows, use `kpdask fill --model`."
        )
    if then == now and "units" in old.attrs and "units" in new.attrs:
        then += f" of {old.attrs['units']}"
        now += f" of {new.attrs['units']}"
    if then != now:
        raise InputError(f"Along {dim}, {origin} has {now}, and the archive has {then}. Convert its times.")


def _as_numbers(times: np.ndarray) -> np.ndarray:
    seconds = as_seconds(times)
    return times.astype(float) if seconds is None else seconds


def _step_of(times: np.ndarray) -> float:
    if len(times) < 2 or (times.dtype.kind not in "iuf" and as_seconds(times) is None):
        return 0.0
    step = time_grid(np.sort(_as_numbers(times)), clock=False).step
    return step if times.dtype.kind in "iuf" else nominal_step(step)


def _matches(old: np.ndarray, new: np.ndarray, tolerance: float) -> np.ndarray:
    """The old step that each new one is, or ABSENT. Of a time that repeats, the second is the second."""
    rising = np.argsort(old, kind="stable")
    earlier_twins = pd.Series(new).groupby(new).cumcount().to_numpy()
    places = np.searchsorted(old, new - tolerance, sorter=rising) + earlier_twins
    matches = rising[np.minimum(places, len(old) - 1)]
    is_match = (places < len(old)) & (np.abs(old[matches] - new) <= tolerance)
    matches = np.where(is_match, matches, ABSENT)
    return np.where(pd.Series(matches).duplicated(), ABSENT, matches)


def _in_order_of_time(numbers: np.ndarray, is_clock: bool) -> np.ndarray:
    """Where a local clock is set back, times repeat, and the second run of them comes after the first."""
    if is_clock and len(np.unique(numbers)) < len(numbers):
        return np.argsort(time_grid(numbers, clock=True).steps)
    return np.argsort(numbers, kind="stable")


def _refuse_other_steps(lineup: Lineup, numbers: np.ndarray, origin: str) -> None:
    is_added = lineup.stored == ABSENT
    if not lineup.step or is_added[0] or not is_added.any():
        return
    added = np.flatnonzero(is_added)
    intervals = (numbers[added] - numbers[added - 1]) / lineup.step
    are_finer = 0 < np.median(intervals) < _FINER
    is_archive_even = not _is_off_grid(np.diff(numbers[~is_added]), lineup.step).any()
    offsets = numbers[added[:_JUDGED_STEPS]] - numbers[added[0] - 1]
    if are_finer or (is_archive_even and _is_off_grid(offsets, lineup.step).all()):
        raise InputError(
            f"The times of {origin}, {lineup.name_of(added)}, lie between the archive's steps. Resample it to those."
        )


def _is_off_grid(intervals: np.ndarray, step: float) -> np.ndarray:
    return np.abs(intervals / step - np.round(intervals / step)) > _JITTER


def with_skipped_steps(lineup: Lineup, most: int, origin: str) -> Lineup:
    """With a step for each time that is absent after the past's last. More than `most` are taken for a slip."""
    if lineup.times is None or not lineup.step:
        return lineup
    times = lineup.times.values
    last_stored = np.flatnonzero(lineup.stored != ABSENT)[-1]
    jumps = lineup.jumps
    jumps[:last_stored] = 1
    if (jumps - 1).sum() > most:
        ends = np.argmax(jumps) + np.arange(2)
        raise InputError(
            f"{origin} would leave {(jumps - 1).sum():,} steps empty, from {lineup.name_of(ends)}, which is more "
            "than the archive has. Check its times, or begin another archive."
        )
    rows = [row for row in np.flatnonzero(jumps > 1) for _ in range(1, jumps[row])]
    skipped = [
        time_between(times[row], times[row + 1], steps_on, jumps[row], lineup.step)
        for row in np.flatnonzero(jumps > 1)
        for steps_on in range(1, jumps[row])
    ]
    after = np.array(rows, np.int64) + 1
    every_time = xr.Variable(lineup.times.dims, np.insert(times, after, skipped), lineup.times.attrs)
    stored = np.insert(lineup.stored, after, ABSENT)
    return replace(lineup, stored=stored, given=np.insert(lineup.given, after, ABSENT), times=every_time)


def rows_around(past: Past, lineup: Lineup, wanted: np.ndarray, reach: Reach, has_absent_steps: bool) -> slice:
    """The window in which the `wanted` rows are filled."""
    if reach.is_fixed:
        stop = min(len(lineup), max(wanted[-1] + 1, reach.fitted_steps))
        return slice(int(max(0, min(wanted[0], stop - reach.fitted_steps))), int(stop))
    stop = int(min(len(lineup), wanted[-1] + 1 + reach.steps))
    latest = max(0, wanted[0] - reach.steps)
    rows = np.arange(latest, max(-1, latest - 2 * reach.cycle - 1), -1)
    steps = _steps_from_start(past, lineup, rows) if has_absent_steps and reach.cycle > 1 else lineup.first + rows
    starts = rows[steps % reach.cycle == 0].tolist() or [int(latest)]
    # A member whose block spans all the fitted steps would take as many others for its own.
    is_mistaken = stop - starts[0] == reach.fitted_steps and lineup.first + starts[0] > 0
    if is_mistaken and len(starts) > 1:
        return slice(starts[1], stop)
    return slice(starts[0], stop)


def _steps_from_start(past: Past, lineup: Lineup, rows: np.ndarray) -> np.ndarray:
    if lineup.times is None or not lineup.step:
        return lineup.first + rows
    start = _times_within(past, slice(0, 1)) if lineup.first else lineup.times[:1]
    assert start is not None
    numbers = _as_numbers(np.concatenate([start.values, lineup.times.values[rows]]))
    return np.round((numbers[1:] - numbers[0]) / lineup.step).astype(np.int64)
