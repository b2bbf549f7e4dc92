"""Which axis of an input is time, and the regular grid of steps on which its times lie."""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from kpdask.errors import OptionError
from kpdask.geometry.axes import Axes, TimeGrid, time_grid
from kpdask.io.source import Labels
from kpdask.job.calendars import DAY_SECONDS, as_seconds, time_between

_TIME_NAMES = {"time", "times", "t", "date", "dates", "datetime", "timestamp", "valid_time", "year", "day"}
# The step is a mean of intervals that may jitter, so a day need only be this near, as a share, to whole steps.
_DAY_TOLERANCE = 0.01


@dataclass(frozen=True)
class Timeline:
    axes: Axes = field(default_factory=Axes)
    grid: TimeGrid | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def is_uneven(self) -> bool:
        return self.grid is not None and not self.grid.step and self.axes.times is not None

    @property
    def for_runs(self) -> Axes:
        """Along which runs of gaps are measured: time, or else the first axis."""
        return Axes(self.axes.time or 0, self.axes.steps)


def timeline_of(labels: Labels) -> Timeline:
    dim = _time_dim(labels)
    if dim is None:
        return Timeline()
    axis = labels.dims.index(dim)
    if dim not in labels.coords.variables:
        return Timeline(Axes(axis))

    coordinate = labels.coords[dim]
    seconds = as_seconds(coordinate.values)
    if seconds is not None:
        times = seconds
        grid = time_grid(times, clock=coordinate.dtype.kind == "M")
        day = _steps_in_a_day(grid)
    elif coordinate.dtype.kind in "iuf":
        times = coordinate.values.astype(float)
        grid = time_grid(times, clock=False)
        day = 0
    else:
        return Timeline(Axes(axis))
    is_in_place = np.array_equal(grid.steps, np.arange(len(grid.steps)))
    steps = None if is_in_place else grid.steps
    axes = Axes(axis, steps, day, times=times if np.isfinite(times).all() else None)
    return Timeline(axes, grid, _notes_on(grid, dim), _warnings_on(grid, dim, axes.times is not None))


def _time_dim(labels: Labels) -> str | None:
    """The first that holds dates, or else the first that is called a time. One value makes no series."""
    first = labels.fields[0]
    dated = []
    named = []
    for dim, length in zip(first.dims, first.shape, strict=True):
        if length <= 1:
            continue
        has_coordinate = dim in labels.coords.variables
        if has_coordinate and as_seconds(labels.coords[dim].values) is not None:
            dated.append(dim)
        if dim.lower() in _TIME_NAMES or (has_coordinate and _counts_time(labels.coords[dim])):
            named.append(dim)
    return next(iter(dated + named), None)


def _counts_time(coordinate: xr.DataArray) -> bool:
    """By the attributes of the CF conventions."""
    attrs = coordinate.attrs
    return attrs.get("axis") == "T" or attrs.get("standard_name") == "time" or " since " in str(attrs.get("units"))


def _steps_in_a_day(grid: TimeGrid) -> int:
    """0 unless that is a whole number. The grid is one of seconds."""
    if not grid.step:
        return 0
    steps = DAY_SECONDS / grid.step
    if abs(steps - round(steps)) < _DAY_TOLERANCE * steps:
        return round(steps)
    return 0


def _notes_on(grid: TimeGrid, dim: str) -> tuple[str, ...]:
    notes = []
    absent = int(grid.steps.max()) + 1 - len(grid.steps)
    if absent:
        notes.append(f"{absent:,} steps along {dim} are absent. The fit takes them for gaps.")
    if not grid.step:
        notes.append(f"The intervals along {dim} are irregular.")
    if (np.diff(grid.steps) < 0).any():
        notes.append(f"{dim} is not in rising order. The fit sorts it.")
    return tuple(notes)


def _warnings_on(grid: TimeGrid, dim: str, has_times: bool) -> tuple[str, ...]:
    warnings = []
    if grid.repeats:
        warnings.append(f"{grid.repeats:,} values of {dim} repeat an earlier one. Each is taken for the step after it.")
    if not has_times:
        warnings.append(f"Some values of {dim} are missing, so the fit takes all as evenly spaced, in the order given.")
    return tuple(warnings)


def on_regular_grid(labels: Labels, timeline: Timeline) -> Labels:
    """With every step of time, in order. Other coordinates along time are empty at the new steps."""
    grid = timeline.grid
    if timeline.axes.time is None or grid is None or not grid.step:
        problem = "its times are irregular" if grid else "it has no coordinate of times"
        raise OptionError(f"--regular cannot put absent steps into this input, since {problem}. Leave it out.")
    dim = labels.dims[timeline.axes.time]
    index = labels.coords.indexes[dim]
    repeated = index[index.duplicated()]
    if len(repeated):
        raise OptionError(
            f"--regular needs each time once, and {dim} repeats {repeated[0]}. "
            "Remove the repeats, give local times their zone, or leave --regular out."
        )

    times = _every_time(labels.coords[dim].variable, grid)
    by_step = labels.coords.drop_vars(dim).assign_coords({dim: grid.steps})
    coords = by_step.reindex({dim: np.arange(times.size)}).assign_coords({dim: times})
    # The stored type may be too coarse for the new times.
    coords[dim].encoding.pop("dtype", None)
    fields = [replace(each, shape=timeline.axes.working_shape(each.shape), coords=coords) for each in labels.fields]
    if labels.variables:
        return Labels.joined(fields, coords)
    return fields[0]


def _every_time(coordinate: xr.Variable, grid: TimeGrid) -> xr.Variable:
    """The coordinate in rising order, with a time for each absent step."""
    order = np.argsort(grid.steps)
    known_steps = grid.steps[order]
    known_times = coordinate.values[order]
    every_step = np.arange(known_steps[-1] + 1)
    last_known = np.searchsorted(known_steps, every_step, side="right") - 1
    times = known_times[last_known]
    for step in np.flatnonzero(every_step != known_steps[last_known]):
        before = last_known[step]
        steps_on = step - known_steps[before]
        steps_apart = known_steps[before + 1] - known_steps[before]
        times[step] = time_between(known_times[before], known_times[before + 1], steps_on, steps_apart, grid.step)
    return coordinate[order[last_known]].copy(data=times)
