"""What an input's labels say of its axes: which is time, and what its columns are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kpdask.errors import OptionError
from kpdask.geometry.axes import Axes, TimeGrid, time_grid
from kpdask.io.source import Labels
from kpdask.job.options import OutputOptions
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.model.fill import OutputRules

_TIME_NAMES = {"time", "times", "t", "date", "dates", "datetime", "timestamp", "valid_time", "year", "day"}
_LONGITUDE_WORDS = {"lon", "long", "longitude", "degrees_east", "degree_east", "degrees_e", "degree_e"}
_DAY = 86_400
_MONTH = 365.25 / 12 * _DAY


@dataclass(frozen=True)
class Timeline:
    axes: Axes = field(default_factory=Axes)
    grid: TimeGrid | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def for_runs(self) -> Axes:
        """Along which runs of gaps are measured: time, or else the first axis."""
        return Axes(self.axes.time or 0, self.axes.steps)


def timeline_of(labels: Labels) -> Timeline:
    dims, coords = labels.fields[0].dims, labels.coords
    dated = [dim for dim in dims if dim in coords.variables and _seconds(coords[dim].values) is not None]
    named = [
        dim for dim in dims if dim.lower() in _TIME_NAMES or (dim in coords.variables and _counts_time(coords[dim]))
    ]
    if not (found := [dim for dim in dated + named if labels.shape[dims.index(dim)] > 1]):
        return Timeline()
    dim, axis = found[0], dims.index(found[0])
    if dim not in coords.variables or (dim not in dated and coords[dim].dtype.kind not in "iuf"):
        return Timeline(Axes(axis))
    seconds = _seconds(coords[dim].values)
    grid = time_grid(
        coords[dim].values.astype(float) if seconds is None else seconds, clock=coords[dim].dtype.kind == "M"
    )
    steps, notes, warnings = grid.steps, [], []
    if absent := int(steps.max()) + 1 - len(steps):
        notes.append(f"{absent:,} steps along {dim} are absent. The fit takes them for gaps.")
    if (np.diff(steps) < 0).any():
        notes.append(f"{dim} is not in rising order. The fit sorts it.")
    if grid.repeats:
        warnings.append(f"{grid.repeats:,} values of {dim} repeat an earlier one. Each is taken for the step after it.")
    if not grid.step:
        warnings.append(
            f"The intervals along {dim} are irregular, but the fit treats its values as evenly spaced. "
            "For a better fill, resample the data to a regular step."
        )
    per_day = _DAY / grid.step if grid.step and seconds is not None else 0.0
    day = round(per_day) if abs(per_day - round(per_day)) < 0.01 * per_day else 0
    in_place = np.array_equal(steps, np.arange(len(steps)))
    return Timeline(Axes(axis, None if in_place else steps, day), grid, tuple(notes), tuple(warnings))


def _counts_time(coordinate: xr.DataArray) -> bool:
    attrs = coordinate.attrs
    return attrs.get("axis") == "T" or attrs.get("standard_name") == "time" or " since " in str(attrs.get("units"))


def _seconds(values: np.ndarray) -> np.ndarray | None:
    """Dates and durations as numbers, or None for anything else."""
    if values.ndim != 1 or not len(values):
        return None
    if values.dtype.kind in "Mm":
        return (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")
    if hasattr(values[0], "calendar"):
        return np.array([(value - values[0]).total_seconds() for value in values])
    if isinstance(values[0], date):
        return _seconds(pd.to_datetime(values, utc=True, errors="coerce").tz_convert(None).to_numpy())
    return None


def on_regular_grid(labels: Labels, timeline: Timeline) -> Labels:
    """With every step of time, in order. Other coordinates along time are empty at the new steps."""
    axis, grid = timeline.axes.time, timeline.grid
    if axis is None or grid is None or not grid.step:
        problem = "its times are irregular" if grid else "it has no coordinate of times"
        raise OptionError(f"--regular cannot put absent steps into this input, since {problem}. Leave it out.")
    dim, order = labels.dims[axis], np.argsort(grid.steps)
    if (repeated := labels.coords.indexes[dim].duplicated()).any():
        raise OptionError(
            f"--regular needs each time once, and {dim} repeats {labels.coords.indexes[dim][repeated][0]}. "
            "Remove the repeats, give local times their zone, or leave --regular out."
        )
    steps, known = grid.steps[order], labels.coords[dim].values[order]
    every = np.arange(steps[-1] + 1)
    before = np.searchsorted(steps, every, side="right") - 1
    times = known[before]
    for at in np.flatnonzero(every != steps[before]):
        earlier = before[at]
        times[at] = _between(
            known[earlier], known[earlier + 1], at - steps[earlier], steps[earlier + 1] - steps[earlier], grid.step
        )
    coords = labels.coords.drop_vars(dim).assign_coords({dim: grid.steps}).reindex({dim: every})
    coords = coords.assign_coords({dim: labels.coords[dim].variable[order[before]].copy(data=times)})
    # The stored type may be too coarse for the new times.
    coords[dim].encoding.pop("dtype", None)
    fields = [replace(each, shape=timeline.axes.working_shape(each.shape), coords=coords) for each in labels.fields]
    return Labels.joined(fields, coords) if labels.variables else fields[0]


def _between(first: Any, last: Any, step: int, steps: int, seconds: float) -> Any:
    """The time of a step between two others. Whole months keep their day of the month, or the month's end."""
    if isinstance(first, np.integer | np.floating) and not isinstance(first, np.timedelta64):
        return first + float(last - first) * step / steps
    months = round(seconds / _MONTH)
    if months and abs(seconds / _MONTH - months) < 0.1 * months:
        if isinstance(first, np.datetime64):
            start, end = pd.Timestamp(first), pd.Timestamp(last)
            if start.is_month_end and end.is_month_end:
                return (start + pd.offsets.MonthEnd(int(months * step))).to_datetime64()
            return (start + pd.DateOffset(months=int(months * step))).to_datetime64()
        if hasattr(first, "calendar"):
            years, month = divmod(first.month - 1 + months * step, 12)
            opening = first.replace(year=first.year + years, month=month + 1, day=1)
            return opening.replace(day=min(first.day, opening.daysinmonth))
    # Divided first, since nanoseconds would overflow.
    return first + (last - first) / int(steps) * int(step)


def named_axis(labels: Labels, time: int | None) -> int | None:
    """That of the variables, or else the last whose coordinate is text."""
    if labels.variables:
        return len(labels.shape) - 1
    coords = labels.coords
    worded = (a for a, dim in enumerate(labels.dims) if dim in coords.variables and coords[dim].dtype.kind in "OSUT")
    return max((axis for axis in worded if axis != time), default=None)


def names_along(labels: Labels, axis: int, span: slice = slice(None)) -> list[str]:
    """Positions, where there is no coordinate."""
    if labels.variables and axis == len(labels.shape) - 1:
        return [each.name for each in labels.variables[span]]
    dim = labels.dims[axis]
    values = labels.coords[dim].values if dim in labels.coords.variables else range(labels.shape[axis])
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values[span]]


def find_columns_named(flag: str, names: Sequence[str], labels: Labels) -> tuple[int | None, list[int]]:
    """The axis and the indices of the columns or variables that an option names. No axis means the one variable."""
    if list(names) == [labels.name] and not labels.variables:
        return None, [0]
    axis = named_axis(labels, timeline_of(labels).axes.time)
    axis = len(labels.shape) - 1 if axis is None else axis
    known = names_along(labels, axis)
    if unknown := [name for name in names if name not in known]:
        shown = ", ".join(known[:30]) + ", ..." * (len(known) > 30)
        raise OptionError(f"{flag} names {unknown[0]!r}, which is no column or variable of the input. It has: {shown}.")
    return axis, [known.index(name) for name in names]


def _circles_the_globe(coords: xr.Dataset, dim: str) -> bool:
    """Whether it is a longitude whose last value lies one step before its first, or on it."""
    if dim not in coords.variables or coords[dim].dtype.kind not in "iuf" or coords[dim].size < 3:
        return False
    words = {str(word).lower() for word in (dim, *map(coords[dim].attrs.get, ("standard_name", "units")))}
    steps = np.abs(np.diff(np.unwrap(coords[dim].values.astype(float), period=360)))
    return bool(words & _LONGITUDE_WORDS) and bool(-0.5 < (360 - steps.sum()) / max(steps.max(), 1e-9) < 1.5)


def metadata_for(labels: Labels, timeline: Timeline, angles: Sequence[str]) -> Metadata:
    axis, numbers = (
        find_columns_named("--angle", angles, labels) if angles else (named_axis(labels, timeline.axes.time), [])
    )
    axes = replace(timeline.axes, groups=() if axis is None else (axis,), angles=tuple(sorted(set(numbers))))
    axes = replace(axes, wraps=tuple(a for a, dim in enumerate(labels.dims) if _circles_the_globe(labels.coords, dim)))
    if axes.time == axis is not None:
        raise OptionError("--angle names a column or a variable, not a time.")
    return Metadata(axes, bool(labels.variables or angles), np.array([each.valid_range for each in labels.fields]))


def output_rules_for(labels: Labels, timeline: Timeline, options: OutputOptions) -> OutputRules:
    axis, bounds = None, None if options.clip is None else np.array([options.clip])
    if isinstance(options.clip, Mapping):
        axis, numbers = find_columns_named("--clip", list(options.clip), labels)
        bounds = np.repeat([[-np.inf, np.inf]], 1 if axis is None else labels.shape[axis], axis=0)
        bounds[numbers] = list(options.clip.values())
    return OutputRules(
        labels.dtype.name, options.denoise, options.std, bounds, axis, options.max_gap, timeline.for_runs
    )
