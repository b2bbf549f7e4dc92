"""NumPy, dask and xarray objects that the caller holds."""

import os
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import Box, split, whole
from kpdask.errors import warn
from kpdask.io.arrays.default_fills import DEFAULT_FILL_RULE, FLOAT_FILL, default_fill
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.lazy import box_size, digest_values
from kpdask.io.arrays.outer_marks import with_outer_marks
from kpdask.io.arrays.variable import Container, Variable, from_storage, held, is_sparse
from kpdask.io.gaps import RANGE_ATTRIBUTES, closed_range, valid_range

_PACKING = {"scale_factor", "add_offset"}
_SAMPLE_CELLS = 2**20
_MOST_SAMPLES = 64
"""With `_SAMPLE_CELLS`, bounds the search for some values in an array that begins with gaps."""
_MOST_SHARE_OUTSIDE = 0.5
"""A valid range that would hide more of the values than this is not meant for them."""


def open_xarray(source: xr.DataArray | xr.Dataset) -> Container:
    if isinstance(source, xr.Dataset):
        variables = {str(key): _variable(source, key) for key in source.variables}
        return with_outer_marks(Container(variables, dict(source.attrs)))
    dataset = as_dataset(source)
    (name,) = map(str, dataset)
    return Container({name: _variable(dataset, name)}, coords=dataset.drop_vars(name))


def as_dataset(array: xr.DataArray) -> xr.Dataset:
    if array.name is None or array.name in array.coords:
        return array.to_dataset(name=UNNAMED)
    return array.to_dataset(name=str(array.name))


def backing_paths(source: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    """The files that xarray opened, where it still knows them."""
    holders = [source]
    if isinstance(source, xr.Dataset):
        holders += source.data_vars.values()
    paths = {str(holder.encoding["source"]) for holder in holders if "source" in holder.encoding}
    return tuple(sorted(path if "://" in path else os.path.abspath(path) for path in paths))


def _variable(dataset: xr.Dataset, key: Any) -> Variable:
    array = dataset[key]
    variable = array.variable
    encoding = array.encoding
    attrs = _with_true_range(variable, str(key))
    attrs |= {link: encoding[link] for link in ("grid_mapping", "bounds") if link in encoding}
    description: dict[str, Any] = {"dims": tuple(map(str, variable.dims)), "attrs": attrs, "is_in_dataset": True}
    if key in dataset.data_vars:
        attrs.pop("coordinates", None)
        description["coordinates"] = tuple(map(str, array.coords))
    description["format_marks"] = _default_fill(variable)
    if variable.dtype.kind == "f" and "missing_value" in encoding and _PACKING.isdisjoint(encoding):
        # xarray overlooks a missing_value that has more digits than the stored type.
        attrs["missing_value"] = encoding["missing_value"]
    if np.array_equal(encoding.get("_FillValue", np.nan), 0):
        description["notes"] = (
            "xarray has turned this variable's zeros into gaps, since its fill value is 0. "
            "If zeros are data, pass the path instead, or open it with mask_and_scale=False.",
        )
    if variable.chunks is not None or is_sparse(variable._data):
        return held(variable.data, **description)
    if variable._in_memory:
        return held(np.asarray(variable), **description)
    preferred = encoding.get("preferred_chunks", {})
    chunks = tuple(preferred.get(dim) for dim in variable.dims)
    return Variable(
        variable.shape,
        variable.dtype,
        from_storage(partial(_load, variable), str(encoding.get("source", key))),
        chunks=chunks if all(isinstance(size, int) for size in chunks) else None,
        fingerprint=lambda: digest_values(variable.shape, None, partial(_load, variable)),
        **description,
    )


def _load(variable: xr.Variable, box: Box) -> np.ndarray:
    return np.array(variable[box])


def _default_fill(variable: xr.Variable) -> dict[str, Any]:
    """netCDF's mark of a cell that was never written, which xarray does not know, as xarray would decode it."""
    if not isinstance(variable.dtype, np.dtype):  # pandas' categories, and times with a zone
        return {}
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind == "f":
        return {DEFAULT_FILL_RULE: FLOAT_FILL} if variable.dtype.kind == "f" else {}
    is_netcdf = "source" in encoding and "compressors" not in encoding
    if not is_netcdf:
        return {}
    marks = default_fill(stored, {**encoding, **variable.attrs})
    if not marks or variable.dtype.kind != "f":
        return marks
    unpacked = np.array([marks[DEFAULT_FILL_RULE]], variable.dtype)
    unpacked *= encoding.get("scale_factor", 1)
    unpacked += encoding.get("add_offset", 0)
    return {DEFAULT_FILL_RULE: unpacked[0]}


def _with_true_range(variable: xr.Variable, name: str) -> dict[str, Any]:
    """xarray unpacks the values but leaves their valid range in stored units."""
    attrs = dict(variable.attrs)
    encoding = variable.encoding
    bounds = valid_range(attrs)
    has_whole_bound = any(isinstance(bound, int | np.integer) for bound in bounds)
    is_still_packed = not _PACKING.isdisjoint(attrs)
    if is_still_packed or not has_whole_bound:
        return attrs
    low, high = closed_range(bounds)
    others = {key: value for key, value in attrs.items() if key not in RANGE_ATTRIBUTES}
    # A range that runs backwards was written for unsigned values in a signed type.
    is_unsigned = str(encoding.get("_Unsigned")).lower() == "true" or high < 0 <= low
    if is_unsigned and "_Unsigned" not in attrs:
        stored = np.dtype(encoding.get("dtype", np.asarray(bounds[1]).dtype))
        low = _as_unsigned(low, stored)
        high = _as_unsigned(high, stored)
        attrs = others | {"valid_range": [low, high]}
    scale = float(encoding.get("scale_factor", 1))
    offset = float(encoding.get("add_offset", 0))
    if scale != 1 or offset != 0:
        # Half a step of slack keeps rounding from cutting off the extremes.
        return others | {"valid_range": sorted(bound * scale + offset for bound in (low - 0.5, high + 0.5))}
    if "dtype" not in encoding and variable.dtype.kind == "f" and _was_unpacked(variable, bounds, low, high):
        warn(
            f"The valid range of {name} is in packed units, and xarray no longer knows the packing, so it is not "
            "applied. If the file has values beyond it, pass the file, or the variable as it was opened."
        )
        return others
    return attrs


def _as_unsigned(bound: float, stored: np.dtype[Any]) -> float:
    if -np.inf < bound < 0:
        return bound + 2 ** (8 * stored.itemsize)
    return bound


def _was_unpacked(variable: xr.Variable, bounds: tuple[Any, Any], low: float, high: float) -> bool:
    """Whole bounds cannot be meant for fractions if they have a packed type, or would hide most of them."""
    boxes = split(whole(variable.shape), box_size(variable.shape, None, _SAMPLE_CELLS))
    for box in islice(boxes, _MOST_SAMPLES):
        values = np.asarray(variable[box])
        values = values[np.isfinite(values)]
        if values.size == 0:
            continue
        share_outside = ((values < low) | (values > high)).mean()
        has_packed_type = any(isinstance(bound, np.integer) and bound.itemsize < 8 for bound in bounds)
        has_fractions = (values % 1 != 0).any()
        return bool(share_outside > _MOST_SHARE_OUTSIDE or (has_packed_type and has_fractions))
    return False
