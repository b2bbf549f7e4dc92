"""The coordinates of files that are joined: on one scale of time, and on one grid."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from kpdask.errors import InputError

_CALENDAR_UNITS = re.compile(r"\s*(month|year)s? since (\d{1,4})-(\d\d?)(?:-(\d\d?))?.*", re.IGNORECASE)
_NOT_THE_SYSTEM = ("GeoTransform", "long_name", "comment")
"""Attributes of a grid mapping that may differ between files of one reference system."""
_MONTHS_IN = {"month": 1, "year": 12}
_SECONDS_IN_A_DAY = 86400


def on_one_scale(coords: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Numbers that each file counts from its own origin become dates. Other mixed units are refused."""
    first_name, first = next(iter(coords.items()))
    coords = dict(coords)
    for key, model in first.variables.items():
        by_file = {name: each.variables[key] for name, each in coords.items() if key in each.variables}
        for name, variable in by_file.items():
            if _calendar(variable) != _calendar(model):
                raise InputError(f"{name} and {first_name} differ in the calendar or type of {key}. Convert one.")
        units = [variable.attrs.get("units") for variable in by_file.values()]
        if len(set(map(str, units))) == 1:
            continue
        if not all(_CALENDAR_UNITS.fullmatch(str(each)) for each in units):
            one, another = sorted(set(map(repr, units)))[:2]
            raise InputError(f"The files differ in the units of {key}: {one} and {another}. Convert them to the same.")
        for name, variable in by_file.items():
            coords[name] = _with_dates(coords[name], key, variable)
    return coords


def _with_dates(coords: xr.Dataset, key: Hashable, time: xr.Variable) -> xr.Dataset:
    """With dates in the coordinate `key` and in its bounds."""
    keys = [each for each in (key, time.attrs.get("bounds")) if each in coords]
    return coords.assign_coords({each: _as_dates(coords.variables[each], time) for each in keys})


def _calendar(variable: xr.Variable) -> str:
    if variable.dtype.kind == "O" and variable.size:
        return str(getattr(variable.values.flat[0], "calendar", "text"))
    return {"M": "standard", "U": "text", "S": "text"}.get(variable.dtype.kind, "number")


def _as_dates(variable: xr.Variable, time: xr.Variable) -> xr.Variable:
    match = _CALENDAR_UNITS.fullmatch(time.attrs["units"])
    assert match is not None
    unit, year, month, day = match.groups(default="1")
    months = variable.values.astype(float) * _MONTHS_IN[unit.lower()]
    starts = np.datetime64(f"{int(year):04}-{int(month):02}", "M") + np.floor(months).astype(int)
    month_lengths = ((starts + 1).astype("M8[D]") - starts.astype("M8[D]")).astype(float)
    days = months % 1 * month_lengths + int(day) - 1
    seconds = np.rint(days * _SECONDS_IN_A_DAY).astype("m8[s]")
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(variable.dims, starts.astype("M8[s]") + seconds, attrs)


def check_one_grid(coords: dict[str, xr.Dataset], dim: str, mapping: str | None) -> None:
    """`mapping` names the variable that holds the reference system."""
    (first_name, first), *others = coords.items()
    for name, other in others:
        if _system(first, mapping) != _system(other, mapping):
            raise InputError(f"{name} and {first_name} differ in their reference systems. Reproject them to one.")
        for key in dict.fromkeys([*first.variables, *other.variables]):
            holder = first if key in first.variables else other
            variable = holder.variables[key]
            may_differ = variable.ndim == 0 or dim in variable.dims or key == dim
            if not may_differ and not _is_same_in([first, other], key):
                raise InputError(
                    f"{name} and {first_name} differ in {key}, so they cannot be joined. Put them on one grid."
                )


def _is_same_in(parts: list[xr.Dataset], key: Hashable) -> bool:
    if not all(key in part.variables for part in parts):
        return False
    return all(parts[0].variables[key].equals(part.variables[key]) for part in parts)


def _system(coords: xr.Dataset, mapping: str | None) -> dict[str, str]:
    if mapping not in coords.variables:
        return {}
    attrs = coords[mapping].attrs
    return {key: str(value) for key, value in attrs.items() if key not in _NOT_THE_SYSTEM}


def concatenated(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """A scalar that differs between files, such as a second time, runs along `dim` too."""
    first = parts[0]
    shared = [key for key in first.variables if all(key in part.variables for part in parts)]
    parts = [part.drop_vars([key for key in part.variables if key not in shared]) for part in parts]
    varying = []
    for key in shared:
        is_varying_scalar = first[key].ndim == 0 and not _is_same_in(parts, key)
        if key != dim and (dim in first[key].dims or is_varying_scalar):
            varying.append(key)
    joined = xr.concat(parts, dim, data_vars="minimal", coords=varying, compat="override", join="override")
    for key in (dim, *varying):
        # The first file's origin and type need not hold the others' times.
        variable = joined.variables[key]
        variable.encoding = {name: value for name, value in variable.encoding.items() if name in ("calendar", "bounds")}
    return joined
