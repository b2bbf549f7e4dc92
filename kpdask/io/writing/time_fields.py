"""The time fields of rows that are put in, spelled as their neighbours' are."""

import re
from typing import Any

import numpy as np
import pandas as pd

from kpdask.io.tables.sheet import SheetRows
from kpdask.io.tables.table import Table
from kpdask.io.tables.text.dates import CLOCK, ISO, parse_dates, split_clock
from kpdask.io.tables.times import Time

_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?(\s*(?:Z|[+-]\d\d(?::?\d\d)?))$")


def shifted_fields(table: Table, axis: int, rows: SheetRows, sources: np.ndarray, shifts: np.ndarray) -> dict[int, Any]:
    """For each column that tells the time, the fields of the rows `sources`, made later by `shifts`."""
    head, along = table.sheet.head, table.roles.axes[axis]
    if not len(sources):
        return {}
    if along.time is None:
        at = along.columns[0]
        if head.is_typed:
            return {at: (rows.labels(at)[sources] + shifts).astype(rows.labels(at).dtype)}
        numbers = np.array([head.numerals.number(text) for text in rows.labels(at)[sources]]) + shifts
        return {at: np.array([f"{n:.12g}".replace(".", head.numerals.decimal or ".") for n in numbers], object)}
    fields = {}
    for time in (along.time, *table.roles.other_times):
        given = {at: rows.labels(at)[sources] for at in time.columns}
        moments = pd.DatetimeIndex(time.read(given.__getitem__) + shifts)
        for part, at in time.parts.items() if not moments.hasnans else ():
            if part == "date":
                fields[at] = _dates(given[at], moments, shifts, time)
            elif part == "clock":
                fields[at] = np.array(list(map(_clock, map(str, given[at]), moments)), object)
            else:
                numbers = _part(moments, part, time)
                fields[at] = numbers if head.is_typed and given[at].dtype != object else _like(numbers, table, at, part)
    return fields


def _dates(given: np.ndarray, moments: pd.DatetimeIndex, shifts: np.ndarray, time: Time) -> np.ndarray:
    if given.dtype.kind == "M":
        return (moments if len(time.parts) == 1 else moments.normalize()).to_numpy()
    if given.dtype.kind in "iu":
        return moments.strftime(time.form).to_numpy().astype(given.dtype)
    if not isinstance(given[0], str):
        return moments.date
    return np.array([_date(*each, time) for each in zip(given, moments, shifts, strict=True)], object)


def _date(model: str, moment: pd.Timestamp, shift: np.timedelta64, time: Time) -> str:
    if time.form != ISO and re.search("%[HI]", time.form):
        return moment.strftime(time.form)
    zone = match[2] if (match := _ZONE.search(model)) else ""
    if zone:
        model = model.removesuffix(zone)
        moment = pd.Timestamp(parse_dates(np.array([model], object), time.form)[0] + shift)
    day, clock = split_clock(model)
    form = time.form if time.form != ISO else day[4].join(["%Y", "%m", "%d"][: 2 + (len(day) > 7)])
    if clock:
        return moment.strftime(form) + model[len(day) : -len(clock)] + _clock(clock, moment) + zone
    return moment.strftime(form + " %H:%M:%S" * (len(time.parts) == 1 and moment != moment.normalize()))


def _clock(model: str, moment: pd.Timestamp) -> str:
    match = CLOCK.fullmatch(model)
    assert match is not None
    text = moment.strftime(model[match.end(1)].join(["%I" if match[4] else "%H", "%M", "%S"][: 2 + bool(match[3])]))
    if "." in (match[3] or ""):
        text += f".{moment.microsecond:06}"[: len(match[3]) - 2]
    return text + (moment.strftime(" %p") if match[4] else model[match.end(3 if match[3] else 2) :])


def _part(moments: pd.DatetimeIndex, part: str, time: Time) -> np.ndarray:
    if part == "hhmm":
        return np.asarray(moments.hour * 100 + moments.minute)
    if part == "hour" and "minute" not in time.parts and moments.minute.to_numpy().any():
        return np.asarray(moments.hour + moments.minute / 60)
    return np.asarray(getattr(moments, "dayofyear" if part == "doy" else part))


def _like(numbers: np.ndarray, table: Table, at: int, part: str) -> np.ndarray:
    head = table.sheet.head
    models = head.columns[at]
    if part == "month" and models[0].isalpha():
        form = "%B" if max(map(len, models)) > 3 else "%b"
        return np.array([pd.Timestamp(2000, number, 1).strftime(form) for number in numbers], object)
    width = len(models[0]) if any(len(model) > 1 and model.startswith("0") for model in models) else 1
    numbers = numbers % 100 if part == "year" and len(models[0]) <= 2 else numbers
    return np.array([f"{n:g}".zfill(width).replace(".", head.numerals.decimal or ".") for n in numbers], object)
