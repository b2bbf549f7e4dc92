"""The coordinates of files that are joined: on one scale of time, and on one grid."""

import re

import numpy as np
import xarray as xr

from kpdask.errors import InputError

_CALENDAR_UNITS = re.compile(r"\s*(month|year)s? since (\d{1,4})-(\d\d?)(?:-(\d\d?))?.*", re.IGNORECASE)
_NOT_THE_SYSTEM = ("GeoTransform", "long_name", "comment")


def on_one_scale(coords: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Numbers that each file counts from its own origin become dates. Other mixed units are refused."""
    (first_name, first), coords = next(iter(coords.items())), dict(coords)
    for key, model in first.variables.items():
        others = {name: each.variables[key] for name, each in coords.items() if key in each.variables}
        for name, variable in others.items():
            if _calendar(variable) != _calendar(model):
                raise InputError(f"{name} and {first_name} differ in the calendar or type of {key}. Convert one.")
        if len({str(variable.attrs.get("units")) for variable in others.values()}) > 1:
            for name, variable in others.items():
                if not _CALENDAR_UNITS.fullmatch(str(variable.attrs.get("units"))):
                    units = " and ".join(sorted({repr(each.attrs.get("units")) for each in others.values()})[:2])
                    raise InputError(f"The files differ in the units of {key}: {units}. Convert them to the same.")
                bounds = variable.attrs.get("bounds")
                dated = {
                    each: _as_dates(coords[name].variables[each], variable)
                    for each in (key, bounds)
                    if each in coords[name]
                }
                coords[name] = coords[name].assign_coords(dated)
    return coords


def _calendar(variable: xr.Variable) -> str:
    if variable.dtype.kind == "O" and variable.size:
        return str(getattr(variable.values.flat[0], "calendar", "text"))
    return {"M": "standard", "U": "text", "S": "text"}.get(variable.dtype.kind, "number")


def _as_dates(variable: xr.Variable, time: xr.Variable) -> xr.Variable:
    match = _CALENDAR_UNITS.fullmatch(time.attrs["units"])
    assert match is not None
    months = variable.values.astype(float) * (12 if match[1].lower() == "year" else 1)
    starts = np.datetime64(f"{int(match[2]):04}-{int(match[3]):02}", "M") + np.floor(months).astype(int)
    days = ((starts + 1).astype("M8[D]") - starts.astype("M8[D]")).astype(float)
    seconds = np.rint((months % 1 * days + int(match[4] or 1) - 1) * 86400).astype("m8[s]")
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(variable.dims, starts.astype("M8[s]") + seconds, attrs)


def check_one_grid(coords: dict[str, xr.Dataset], dim: str, mapping: str | None) -> None:
    """`mapping` names the variable that holds the reference system."""
    first_name, first = next(iter(coords.items()))
    for name, each in coords.items():
        systems = [_system(one, mapping) for one in (first, each)]
        if systems[0] != systems[1]:
            raise InputError(f"{name} and {first_name} differ in their reference systems. Reproject them to one.")
        for key in dict.fromkeys([*first.variables, *each.variables]):
            ours, theirs = first.variables.get(key), each.variables.get(key)
            variable = theirs if ours is None else ours
            assert variable is not None
            is_shared = variable.ndim and dim not in variable.dims and key != dim
            if is_shared and each is not first and (ours is None or theirs is None or not ours.equals(theirs)):
                raise InputError(
                    f"{name} and {first_name} differ in {key}, so they cannot be joined. Put them on one grid."
                )


def _system(coords: xr.Dataset, mapping: str | None) -> dict[str, str]:
    attrs = coords[mapping].attrs if mapping in coords.variables else {}
    return {key: str(value) for key, value in attrs.items() if key not in _NOT_THE_SYSTEM}


def concatenated(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """A scalar that differs between files, such as a second time, runs along `dim` too."""
    first = parts[0]
    shared = [key for key in first.variables if all(key in part.variables for part in parts)]
    parts = [part.drop_vars([key for key in part.variables if key not in shared]) for part in parts]
    varying = [
        key
        for key in shared
        if key != dim and (dim in first[key].dims or not first[key].ndim)
        if dim in first[key].dims or not all(first.variables[key].equals(part.variables[key]) for part in parts)
    ]
    joined = xr.concat(parts, dim, data_vars="minimal", coords=varying, compat="override", join="override")
    for key in (dim, *varying):
        # The first file's origin and type need not hold the others' times.
        variable = joined.variables[key]
        variable.encoding = {name: value for name, value in variable.encoding.items() if name in ("calendar", "bounds")}
    return joined
