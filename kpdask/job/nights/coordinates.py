"""The coordinates along time at the steps that an update writes."""

from typing import Any

import numpy as np
import xarray as xr

from kpdask.geometry.numbering import ABSENT
from kpdask.job.calendars import time_between
from kpdask.job.nights.arrival import as_stored
from kpdask.job.nights.window import StepWindow


def coords_at(window: StepWindow, rows: np.ndarray) -> xr.Dataset:
    """Each is the new data's, or else the archive's. Failing both, dates move on with the time and others are empty."""
    past = window.past
    lineup = window.lineup
    assert window.arrival is not None
    first = int(window.mask_steps.min())
    old = as_stored(past.coords_along(slice(first, int(window.mask_steps.max()) + 1)), past.dim)
    stored_rows = window.mask_steps[rows] - first
    given = lineup.given[rows]
    coords = {}
    for name, variable in old.variables.items():
        axis = variable.dims.index(past.dim)
        values = np.moveaxis(variable.values, axis, 0)[stored_rows]
        is_unknown = lineup.stored[rows] == ABSENT
        new = window.arrival.coords.variables.get(name)
        if name == past.dim:
            assert lineup.times is not None
            values = lineup.times.values[rows]
            is_unknown[:] = False
        elif new is not None and _is_like(new, variable, past.dim):
            new_values = np.moveaxis(new.transpose(*variable.dims).values, axis, 0)
            values = _with_rows(values, given != ABSENT, new_values[given[given != ABSENT]])
            is_unknown &= given == ABSENT
        if is_unknown.any() and _holds_dates(values) and lineup.times is not None:
            then = old.variables[past.dim].values[stored_rows]
            for row in np.flatnonzero(is_unknown):
                values[row] = _moved_on(values[row : row + 1], lineup.times.values[rows[row]] - then[row], lineup.step)
        elif is_unknown.any():
            values = _with_rows(values, is_unknown, np.array("" if values.dtype.kind in "OSUT" else np.nan))
        coords[name] = xr.Variable(variable.dims, np.moveaxis(values, 0, axis), variable.attrs)
    return xr.Dataset(coords=coords)


def _is_like(new: xr.Variable, old: xr.Variable, dim: str) -> bool:
    has_same_sizes = {**new.sizes, dim: 0} == {**old.sizes, dim: 0}
    are_numbers = new.dtype.kind in "biuf" and old.dtype.kind in "biuf"
    return has_same_sizes and (are_numbers or new.dtype.kind == old.dtype.kind)


def _with_rows(values: np.ndarray, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biuf":
        values = values.astype(np.result_type(values, others))
    elif values.dtype.kind == "m" and others.dtype.kind == "f":
        others = np.array("NaT", values.dtype)
    values[rows] = others
    return values


def _holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or hasattr(values.flat[0], "calendar")


def _moved_on(row: np.ndarray, interval: Any, step: float) -> np.ndarray:
    """By whole months, where the steps are months."""
    seconds = np.timedelta64(interval) / np.timedelta64(1, "s")
    steps = max(1, round(seconds / step)) if step else 1
    moved = [time_between(date, date + interval, steps, steps, step) for date in row.flat]
    return np.array(moved, row.dtype).reshape(row.shape[1:])
