"""netCDF files: a copy in which only the gaps change, or a new one."""

import posixpath
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from kpdask.io.arrays.variable import Container
from kpdask.io.extras import require
from kpdask.io.writing.copies import copy_input, patch_array, write_extra
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.filled_objects import lengthened
from kpdask.io.writing.fills import FLAG, ArrayFills


def write_copy(filled: FilledInput, path: Path) -> None:
    if filled.is_longer:
        with lengthened(filled, engine="netcdf4") as dataset:
            write_dataset(dataset, path)
    else:
        copy_input(filled.location, path)
        _patch(filled.container, filled.arrays, path)


def _linked(attrs: Any, key: str, extras: Sequence[str]) -> str:
    names = [posixpath.basename(key) + suffix for suffix in extras]
    return " ".join([*str(attrs.get("ancillary_variables", "")).split(), *names])


def _patch(container: Container, fields: Sequence[ArrayFills], path: Path) -> None:
    with HDF5_LOCK, require("netCDF4", "netcdf").Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        is_classic = file.data_model != "NETCDF4"
        for field in fields:
            node, variable = file[field.key], container.variables[field.key]
            patch_array(node, field, variable.chunks)
            for suffix in field.fills.extras:
                attrs, dtype = field.extra_attrs(suffix), np.dtype(field.variable(suffix).dtype.name)
                if suffix == FLAG and is_classic:  # which has no unsigned types
                    dtype, attrs["flag_values"] = np.dtype(np.int8), attrs["flag_values"].astype(np.int8)
                storage = (
                    {} if variable.chunks is None else {"chunksizes": variable.chunks, "zlib": True, "complevel": 1}
                )
                fill = np.nan if dtype.kind == "f" else False
                extra = node.group().createVariable(
                    node.name + suffix, dtype, node.dimensions, fill_value=fill, **storage
                )
                extra.setncatts(attrs | {key: variable.attrs[key] for key in ("coordinates",) if key in variable.attrs})
                write_extra(extra, field, suffix, variable.chunks)
            if field.fills.extras:
                node.ancillary_variables = _linked(variable.attrs, field.key, field.fills.extras)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.copy()
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {key: _netcdf_attribute(value) for key, value in holder.attrs.items()}
    for variable in dataset.variables.values():
        if variable.chunks and "chunksizes" not in variable.encoding and variable.size:
            variable.encoding["chunksizes"] = tuple(sizes[0] for sizes in variable.chunks)
    # The draft is a local file, which workers may not see and must not share.
    with dask.config.set(scheduler="synchronous"):
        dataset.to_netcdf(path, engine="netcdf4")


def _netcdf_attribute(value: Any) -> Any:
    is_flat = isinstance(value, list | tuple) and all(isinstance(each, int | float) for each in value)
    if isinstance(value, bool) or not (is_flat or isinstance(value, str | int | float | np.generic | np.ndarray)):
        return str(value)
    return value
