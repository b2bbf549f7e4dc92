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
from kpdask.io.arrays.variable import Container, Variable, from_storage, held
from kpdask.io.gaps import RANGE_ATTRIBUTES, valid_range


def open_xarray(source: xr.DataArray | xr.Dataset) -> Container:
    if isinstance(source, xr.Dataset):
        variables = {str(key): _variable(source, key) for key in source.variables}
        return Container(variables, dict(source.attrs))
    dataset = as_dataset(source)
    (name,) = map(str, dataset)
    return Container({name: _variable(dataset, name)}, coords=dataset.drop_vars(name))


def as_dataset(array: xr.DataArray) -> xr.Dataset:
    return array.to_dataset(name=UNNAMED if array.name is None or array.name in array.coords else str(array.name))


def backing_paths(source: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    """The files that xarray opened, where it still knows them."""
    holders = [source, *source.data_vars.values()] if isinstance(source, xr.Dataset) else [source]
    paths = {str(holder.encoding["source"]) for holder in holders if "source" in holder.encoding}
    return tuple(sorted(path if "://" in path else os.path.abspath(path) for path in paths))


def _variable(dataset: xr.Dataset, key: Any) -> Variable:
    array = dataset[key]
    variable, encoding = array.variable, array.encoding
    attrs = _with_true_range(variable, str(key))
    attrs |= {link: encoding[link] for link in ("grid_mapping", "bounds") if link in encoding}
    if key in dataset.data_vars:
        attrs["coordinates"] = " ".join(map(str, array.coords))
    description: dict[str, Any] = {"dims": tuple(map(str, variable.dims)), "attrs": attrs}
    description["format_marks"] = _default_fill(variable)
    if (
        variable.dtype.kind == "f"
        and "missing_value" in encoding
        and not {"scale_factor", "add_offset"} & set(encoding)
    ):
        # xarray overlooks a missing_value that has more digits than the stored type.
        attrs["missing_value"] = encoding["missing_value"]
    if np.array_equal(encoding.get("_FillValue", np.nan), 0):
        description["notes"] = (
            "xarray has turned this variable's zeros into gaps, since its fill value is 0. "
            "If zeros are data, pass the path instead, or open it with mask_and_scale=False.",
        )
    if variable.chunks is not None or variable._in_memory:
        return held(np.asarray(variable) if variable.chunks is None else variable.data, **description)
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
    encoding, rule = variable.encoding, DEFAULT_FILL_RULE
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind == "f":
        return {rule: FLOAT_FILL} if variable.dtype.kind == "f" else {}
    is_netcdf = "source" in encoding and "compressors" not in encoding
    marks = default_fill(stored, {**encoding, **variable.attrs}) if is_netcdf else {}
    if not marks or variable.dtype.kind != "f":
        return marks
    unpacked = np.array([marks[rule]], variable.dtype)
    unpacked *= encoding.get("scale_factor", 1)
    unpacked += encoding.get("add_offset", 0)
    return {rule: unpacked[0]}


def _with_true_range(variable: xr.Variable, name: str) -> dict[str, Any]:
    """xarray unpacks the values but leaves their valid range in stored units."""
    attrs, encoding = dict(variable.attrs), variable.encoding
    bounds = valid_range(attrs, "the xarray variable")
    if (
        not any(isinstance(bound, int | np.integer) for bound in bounds)
        or {"scale_factor", "add_offset"} & attrs.keys()
    ):
        return attrs
    low, high = (end if bound is None else float(bound) for bound, end in zip(bounds, (-np.inf, np.inf), strict=True))
    others = {key: value for key, value in attrs.items() if key not in RANGE_ATTRIBUTES}
    # A range that runs backwards was written for unsigned values in a signed type.
    if "_Unsigned" not in attrs and (str(encoding.get("_Unsigned")).lower() == "true" or high < 0 <= low):
        stored = np.dtype(encoding.get("dtype", np.asarray(bounds[1]).dtype))
        low, high = (bound + 2 ** (8 * stored.itemsize) * (-np.inf < bound < 0) for bound in (low, high))
        attrs = others | {"valid_range": [low, high]}
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    if (scale, offset) != (1, 0):
        # Half a step of slack keeps rounding from cutting off the extremes.
        return others | {"valid_range": sorted(bound * scale + offset for bound in (low - 0.5, high + 0.5))}
    if "dtype" not in encoding and variable.dtype.kind == "f" and _was_unpacked(variable, bounds, low, high):
        warn(
            f"The valid range of {name} is in packed units, and xarray no longer knows the packing, so it is not "
            "applied. If the file has values beyond it, pass the file, or the variable as it was opened."
        )
        return others
    return attrs


def _was_unpacked(variable: xr.Variable, bounds: tuple[Any, Any], low: float, high: float) -> bool:
    """Whole bounds cannot be meant for fractions if they have a packed type, or would hide most of them."""
    for box in islice(split(whole(variable.shape), box_size(variable.shape, None, 2**20)), 64):
        values = np.asarray(variable[box])
        if (values := values[np.isfinite(values)]).size:
            is_narrow = any(isinstance(bound, np.integer) and bound.itemsize < 8 for bound in bounds)
            return bool(((values < low) | (values > high)).mean() > 0.5 or (is_narrow and (values % 1 != 0).any()))
    return False
