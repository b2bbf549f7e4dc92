"""NumPy, dask and xarray objects that the caller holds."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import Box
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.lazy import digest_values
from kpdask.io.arrays.variable import Container, Variable, from_storage, held
from kpdask.io.gaps import NETCDF_FLOAT_FILL, valid_range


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
    attrs = _with_unpacked_range(dict(variable.attrs), encoding)
    attrs |= {link: encoding[link] for link in ("grid_mapping", "bounds") if link in encoding}
    if key in dataset.data_vars:
        attrs["coordinates"] = " ".join(map(str, array.coords))
    description: dict[str, Any] = {"dims": tuple(map(str, variable.dims)), "attrs": attrs}
    if variable.dtype.kind == "f" and "source" in encoding:
        description["format_marks"] = {"netCDF's default fill value": NETCDF_FLOAT_FILL}
        if "scale_factor" not in encoding and "add_offset" not in encoding and "missing_value" in encoding:
            # xarray overlooks a missing_value that has more digits than the stored type.
            attrs["missing_value"] = encoding["missing_value"]
    if np.array_equal(encoding.get("_FillValue", np.nan), 0):
        description["notes"] = (
            "xarray has turned this variable's zeros into gaps, since its fill value is 0. "
            "If zeros are data, "
            "pass the path instead, or open it with mask_and_scale=False.",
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


def _with_unpacked_range(attrs: dict[str, Any], encoding: dict[Any, Any]) -> dict[str, Any]:
    """xarray unpacks the values but leaves their valid range in packed units."""
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    low, high = bounds = valid_range(attrs, "the xarray variable")
    if (scale, offset) == (1, 0) or not any(isinstance(bound, int | np.integer) for bound in bounds):
        return attrs
    # Half a step of slack keeps rounding from cutting off the extremes.
    packed = (-np.inf if low is None else int(low) - 0.5, np.inf if high is None else int(high) + 0.5)
    return attrs | {"valid_range": sorted(bound * scale + offset for bound in packed)}
