"""Arithmetic on the times that a coordinate may hold: numbers, NumPy's, Python's, and cftime's in any calendar."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

DAY_SECONDS = 86_400
_MONTH_SECONDS = 365.25 / 12 * DAY_SECONDS
# Months have 28 to 31 days, all of which are within this share of the mean.
_MONTH_TOLERANCE = 0.1


def as_seconds(values: np.ndarray) -> np.ndarray | None:
    """Dates and durations as numbers, or None for anything else."""
    if values.ndim != 1 or not len(values):
        return None
    if values.dtype.kind in "Mm":
        return (values - values.dtype.type(0, "s")) / np.timedelta64(1, "s")
    if hasattr(values[0], "calendar"):
        return np.array([(value - values[0]).total_seconds() for value in values])
    if isinstance(values[0], date):
        in_utc = pd.to_datetime(values, utc=True, errors="coerce")
        return as_seconds(in_utc.tz_convert(None).to_numpy())
    return None


def time_between(first: Any, last: Any, steps_on: int, steps_apart: int, step_seconds: float) -> Any:
    """The time that lies `steps_on` after `first`. Whole months keep their day of the month, or the month's end."""
    if isinstance(first, np.integer | np.floating) and not isinstance(first, np.timedelta64):
        return first + float(last - first) * steps_on / steps_apart
    months = int(_whole_months(step_seconds) * steps_on)
    if months and isinstance(first, np.datetime64):
        return _months_after_datetime(first, last, months)
    if months and hasattr(first, "calendar"):
        return _months_after_cftime(first, months)
    # Divided first, since nanoseconds would overflow.
    return first + (last - first) / int(steps_apart) * int(steps_on)


def nominal_step(seconds: float) -> float:
    """A step of whole months has the length of mean ones, whichever months it was measured on."""
    return _whole_months(seconds) * _MONTH_SECONDS or seconds


def _whole_months(seconds: float) -> int:
    """0 for a span that is no whole number of months."""
    months = seconds / _MONTH_SECONDS
    nearest = round(months)
    if abs(months - nearest) < _MONTH_TOLERANCE * nearest:
        return nearest
    return 0


def _months_after_datetime(first: np.datetime64, last: np.datetime64, months: int) -> np.datetime64:
    start = pd.Timestamp(first)
    if start.is_month_end and pd.Timestamp(last).is_month_end:
        return (start + pd.offsets.MonthEnd(months)).to_datetime64()
    return (start + pd.DateOffset(months=months)).to_datetime64()


def _months_after_cftime(first: Any, months: int) -> Any:
    years, month = divmod(first.month - 1 + months, 12)
    opening = first.replace(year=first.year + years, month=month + 1, day=1)
    return opening.replace(day=min(first.day, opening.daysinmonth))
