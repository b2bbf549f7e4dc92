"""From a container of stored arrays to a source: the choice of variable, its labels and its decoding."""

import math
import posixpath
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import format_shape
from kpdask.errors import InputError
from kpdask.io.arrays.default_fills import DEFAULT_FILL_RULE
from kpdask.io.arrays.kinds import names_a_mask
from kpdask.io.arrays.lazy import as_dask
from kpdask.io.arrays.variable import Container, Variable, group_of, is_vector, own_name
from kpdask.io.gaps import Decoding, attribute_numbers, describes_storage, numeric_missing, plan_decoding
from kpdask.io.limits import check_read_at_once, check_shape
from kpdask.io.location import digest_text
from kpdask.io.options import ReadOptions
from kpdask.io.predictors import nothing_left
from kpdask.io.source import Dense, Labels, Source

UNNAMED = "data"
_LINK_ATTRIBUTES = ("coordinates", "bounds", "climatology", "grid_mapping")
_EAGER_COORDINATE_CELLS = 2**22
"""A coordinate with several axes and more cells than this stays lazy, since it may be as large as the data."""
_MOST_LISTED_VARIABLES = 30
"""Keeps a message readable."""


def default_dims(ndim: int) -> tuple[str, ...]:
    if ndim == 2:
        return ("row", "column")
    return tuple(f"dim_{axis}" for axis in range(ndim))


def gridded_source(
    container: Container,
    options: ReadOptions,
    origin: str,
    paths: tuple[str, ...],
    fingerprint: Callable[[], str],
) -> Source:
    key, notes = choose_variable(container, options, origin)
    variable = container.variables[key]
    if len(container.variables) > 1 and container.default is None:
        origin = f"{origin} (variable {key})"
    missing = options.missing
    if variable.from_text:
        missing = numeric_missing(missing)
    decoding, gap_notes = decoding_of(variable, origin, missing)
    labels = Labels(
        own_name(key, variable).replace("/", "_"),
        _distinct(variable.dims or default_dims(len(variable.shape))),
        variable.shape,
        decoding.dtype,
        coordinates_of(container, key),
        {
            name: value
            for name, value in variable.attrs.items()
            if name != "coordinates" and not describes_storage(name)
        },
        decoding.valid_range,
        unmarked_packing=_unmarked_packing(variable, decoding),
    )
    return Source(
        labels,
        Dense(variable.chunks, partial(variable.bare().piece, decoding), variable.is_stored),
        None,
        origin,
        paths,
        (*notes, *gap_notes, *variable.notes),
        partial(_fingerprint, variable.fingerprint or fingerprint, decoding),
        variable.absent_chunks,
        variable.stored_boxes,
    )


def _unmarked_packing(variable: Variable, decoding: Decoding) -> tuple[float, float] | None:
    """Where a mark is declared, an end of the type is more likely the largest value, packed to use the whole range."""
    is_packed = variable.dtype.kind in "iu" and (decoding.scale, decoding.offset) != (1, 0) and decoding.scale != 0
    declared = set(decoding.marks) - {variable.format_marks.get(DEFAULT_FILL_RULE)}
    if not is_packed or declared:
        return None
    return decoding.scale, decoding.offset


def _fingerprint(stored: Callable[[], str], decoding: Decoding) -> str:
    rules = {name: value for name, value in vars(decoding).items() if name != "origin"}
    return digest_text(stored(), repr(rules))


def decoding_of(variable: Variable, origin: str, missing: tuple[Any, ...] | None) -> tuple[Decoding, list[str]]:
    check_shape(variable.shape, origin)
    if variable.decoded:
        return Decoding(origin, variable.dtype), []
    if variable.chunks is not None:
        check_read_at_once(math.prod(variable.chunks) * variable.dtype.itemsize, f"A chunk of {origin}")
    return plan_decoding(origin, variable.dtype, variable.attrs, variable.format_marks, missing)


def _distinct(dims: tuple[str, ...]) -> tuple[str, ...]:
    """A square matrix may use one dimension twice, which xarray does not allow."""
    return tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))


def find_variable(container: Container, name: str) -> str | None:
    """The path of the variable that `name` means: its whole path, or a last part that no other shares."""
    for key in (name, name.strip("/")):
        if key in container.variables:
            return key
    matches = [key for key, variable in container.variables.items() if own_name(key, variable) == name]
    return matches[0] if len(matches) == 1 else None


def list_variables(variables: Mapping[str, Variable]) -> str:
    shown = [f"{key} ({format_shape(each.shape, spaced=True) or 'scalar'})" for key, each in sorted(variables.items())]
    if not shown:
        return "no arrays"
    if len(shown) > _MOST_LISTED_VARIABLES:
        shown = [*shown[:_MOST_LISTED_VARIABLES], "..."]
    return ", ".join(shown)


def choose_variable(container: Container, options: ReadOptions, origin: str) -> tuple[str, list[str]]:
    variables = container.variables
    if options.var is not None:
        key = find_variable(container, options.var)
        if key is None:
            raise InputError(f"{origin} has no variable {options.var!r}. It holds: {list_variables(variables)}.")
        return key, []
    if container.default is not None or len(variables) == 1:
        key = container.default or next(iter(variables))
        if key in [find_variable(container, name) for name in options.predictors]:
            raise nothing_left(options.predictors, origin)
        return key, []

    candidates = data_variables(container, options)
    candidates = _without(candidates, [key for key, each in candidates.items() if len(each.shape) == 1])
    candidates = _without(candidates, [key for key, each in candidates.items() if is_vector(each.shape)])
    masks = [key for key in candidates if names_a_mask(key) or candidates[key].dtype.kind == "b"]
    candidates = _without(candidates, masks)
    if not candidates and options.predictors:
        raise nothing_left(options.predictors, origin)
    if not candidates:
        raise InputError(f"{origin} has no numeric data variable. It holds: {list_variables(variables)}.")
    if len(candidates) > 1:
        raise InputError(f"{origin} holds several variables. Choose one with --var: {list_variables(candidates)}.")
    (key,) = candidates
    notes = [f"Reading {key}, the only data variable."]
    if options.mask is None:
        notes += [
            f"{mask} is not used. If it is non-zero where cells may be fitted and filled, pass --mask {mask}."
            for mask in masks
            if mask != key
        ]
    return key, notes


def _without(candidates: dict[str, Variable], unlikely: list[str]) -> dict[str, Variable]:
    """The unlikely candidates stay only if there are no others."""
    likely = {key: each for key, each in candidates.items() if key not in unlikely}
    return likely or candidates


def data_variables(container: Container, options: ReadOptions) -> dict[str, Variable]:
    """The arrays of numbers that describe no other, as coordinates, bounds, predictors and the mask do."""
    auxiliary = set()
    if isinstance(options.mask, str):
        auxiliary.add(find_variable(container, options.mask))
    auxiliary.update(find_variable(container, name) for name in options.predictors)
    for key, each in container.variables.items():
        links = (*_LINK_ATTRIBUTES, "ancillary_variables", "cell_measures")
        auxiliary.update(_linked(group_of(key, each), each.attrs, links), each.coordinates)
    auxiliary.update(_linked("", container.attrs, ("coordinates",)))
    found = {}
    for key, each in container.variables.items():
        holds_numbers = len(each.shape) > 0 and all(each.shape) and each.dtype.kind in "biuf"
        is_coordinate = each.dims == (own_name(key, each),)
        if holds_numbers and not is_coordinate and key not in auxiliary:
            found[key] = each
    return found


def _linked(group: str, attrs: Mapping[str, Any], links: tuple[str, ...]) -> list[str]:
    """The paths of the variables that CF attributes refer to."""
    paths = []
    for link in links:
        for word in str(attrs.get(link, "")).split():
            # In a grid mapping, a word with a colon names a variable too. In cell measures it is a keyword.
            if link == "cell_measures" and word.endswith(":"):
                continue
            path = posixpath.join(group, word.rstrip(":"))
            paths.append(posixpath.normpath(path).lstrip("/"))
    return paths


def coordinate_keys(container: Container, key: str) -> list[str]:
    """The paths of the coordinates, bounds and grid mapping of one variable."""
    variables = container.variables
    variable = variables[key]
    sizes = dict(zip(variable.dims or (), variable.shape, strict=False))
    group = group_of(key, variable)
    wanted = [_dimension_key(variables, group, dim) for dim in sizes]
    wanted += [*variable.coordinates, *_linked(group, variable.attrs, _LINK_ATTRIBUTES)]
    wanted = [path for path in wanted if path in variables and path != key]
    for path in list(wanted):
        wanted += _linked(group_of(path, variables[path]), variables[path].attrs, ("bounds", "climatology"))
    return [path for path in dict.fromkeys(wanted) if path in variables and _lies_on(variables[path], sizes)]


def coordinates_of(container: Container, key: str) -> xr.Dataset:
    """Those of one variable, with the container's attributes."""
    stored = {}
    for path in coordinate_keys(container, key):
        coordinate = container.variables[path]
        stored[own_name(path, coordinate)] = _stored_coordinate(coordinate, path)
    coords = _decode(xr.Dataset(stored))
    coords = coords.set_coords(list(coords.data_vars))
    if container.coords is not None:
        coords = coords.assign_coords(container.coords.coords)
    return coords.assign_attrs({name: value for name, value in container.attrs.items() if name != "coordinates"})


def _lies_on(coordinate: Variable, sizes: Mapping[str, int]) -> bool:
    """Whether its axes have names, and the data's lengths where the data has them too."""
    if coordinate.dims is None:
        return coordinate.shape == ()
    axes = zip(coordinate.dims, coordinate.shape, strict=True)
    return all(sizes.get(dim, length) == length for dim, length in axes)


def _dimension_key(variables: Mapping[str, Variable], group: str, dim: str) -> str:
    """Where a dimension's coordinate lies: beside the variable, or in a group above it."""
    while group and posixpath.join(group, dim) not in variables:
        group = posixpath.dirname(group)
    return posixpath.join(group, dim)


def _stored_coordinate(variable: Variable, path: str) -> xr.Variable:
    attrs = dict(variable.attrs)
    if variable.dtype.kind in "iuf":
        fill = attribute_numbers(attrs, "_FillValue", path)
        if fill:
            attrs["_FillValue"] = fill[0]
    cells = math.prod(variable.shape)
    if len(variable.shape) > 1 and cells > _EAGER_COORDINATE_CELLS:
        dense = Dense(variable.chunks, partial(variable.piece, np.asarray))
        return xr.Variable(variable.dims, as_dask(dense, variable.shape, variable.dtype), attrs)
    check_read_at_once(cells * variable.dtype.itemsize, f"The coordinate {path}")
    values = variable.all_values.copy()
    if values.dtype.kind == "T":  # NumPy's strings of any length
        values = values.astype(object)
    return xr.Variable(variable.dims or (), values, attrs)


def _decode(stored: xr.Dataset) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            decoded = xr.decode_cf(stored, decode_coords=False, decode_timedelta=False)
        except (ValueError, OverflowError, ImportError):  # such as "months since": the numbers carry over
            decoded = xr.decode_cf(stored, decode_coords=False, decode_timedelta=False, decode_times=False)
    for variable in decoded.variables.values():
        if variable.chunks is None:
            variable.load()
        if {"scale_factor", "add_offset", "_Unsigned"} & variable.encoding.keys():
            # A range in packed units would hide the unpacked values from other readers.
            variable.attrs = {key: value for key, value in variable.attrs.items() if not describes_storage(key)}
    return decoded
