"""Copies of netCDF, zarr and .npy files in which only the gaps change."""

import posixpath
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from xarray.backends.locks import HDF5_LOCK

from kpdask.errors import OutputError
from kpdask.io.arrays.variable import Container
from kpdask.io.export.destination import sibling
from kpdask.io.extras import require
from kpdask.io.location import Location, reading
from kpdask.io.store.labels import json_ready
from kpdask.io.writing.fills import FLAG, ArrayFills
from kpdask.io.writing.packing import merge


def copy_input(location: Location, path: Path) -> None:
    """The content alone: a copy of a read-only file must be writable."""
    details = reading(location.info, location.name)
    names = reading(location.files, location.name) if details and details["type"] == "directory" else {"": {}}
    for name in names:
        target = path / name
        target.parent.mkdir(parents=True, exist_ok=True)
        with (location.child(name) if name else location).open() as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy, 2**24)


def _patch(target: Any, field: ArrayFills, chunks: tuple[int, ...] | None) -> None:
    for box in field.boxes(chunks):
        if (changed := field.changed(box)).any():
            target[box] = merge(field.decoding, np.asarray(target[box]), field.read(box), changed)


def _write_extra(target: Any, field: ArrayFills, suffix: str, chunks: tuple[int, ...] | None) -> None:
    for box in field.boxes(chunks):
        target[box] = field.read(box, suffix)


def check_extras_are_free(container: Container, keys: Sequence[str], extras: Sequence[str], origin: str) -> None:
    if taken := [key + suffix for key in keys for suffix in extras if key + suffix in container.variables]:
        raise OutputError(
            f"{origin} has a variable {taken[0]} already, which is not replaced. Rename it, or leave out "
            f"{'--flags' if taken[0].endswith(FLAG) else '--std'} and keep the result with --result."
        )


def _linked(attrs: Any, key: str, extras: Sequence[str]) -> str:
    names = [posixpath.basename(key) + suffix for suffix in extras]
    return " ".join([*str(attrs.get("ancillary_variables", "")).split(), *names])


def patch_netcdf(container: Container, fields: Sequence[ArrayFills], path: Path) -> None:
    with HDF5_LOCK, require("netCDF4", "netcdf").Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        is_classic = file.data_model != "NETCDF4"
        for field in fields:
            node, variable = file[field.key], container.variables[field.key]
            _patch(node, field, variable.chunks)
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
                _write_extra(extra, field, suffix, variable.chunks)
            if field.fills.extras:
                node.ancillary_variables = _linked(variable.attrs, field.key, field.fills.extras)


def patch_zarr(container: Container, fields: Sequence[ArrayFills], path: Path) -> None:
    root: Any = zarr.open(path, mode="r+")
    was_consolidated = getattr(root.metadata, "consolidated_metadata", None) is not None
    root = root if isinstance(root, zarr.Array) else zarr.open_group(path, mode="r+", use_consolidated=False)
    for field in fields:
        array = root if isinstance(root, zarr.Array) else root[field.key]
        chunks, dims = array.shards or array.chunks, container.variables[field.key].dims
        # Without a fill value, a chunk that is left out would be undefined.
        config: Any = {"write_empty_chunks": True}
        _patch(zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config=config)), field, chunks)
        for suffix in field.fills.extras:
            attrs, dtype = json_ready(field.extra_attrs(suffix)), field.variable(suffix).dtype
            layout = {
                "shape": array.shape,
                "chunks": array.chunks,
                "dtype": dtype,
                "attributes": attrs,
                "config": config,
            }
            layout["fill_value"] = np.nan if dtype.kind == "f" else None
            if dims and array.metadata.zarr_format == 2:
                attrs["_ARRAY_DIMENSIONS"] = list(dims)
            elif dims:
                layout["dimension_names"] = dims
            if root is array:
                extra = zarr.create_array(sibling(path, suffix), zarr_format=array.metadata.zarr_format, **layout)
            else:
                extra = root.create_array(field.key + suffix, **layout)
            _write_extra(extra, field, suffix, array.chunks)
    if was_consolidated and any(field.fills.extras for field in fields):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Consolidated metadata")
            zarr.consolidate_metadata(path)


class _Mapped:
    """An .npy file, mapped afresh for each box, so that its pages do not pile up in this process."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __getitem__(self, box: Any) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[box])

    def __setitem__(self, box: Any, values: np.ndarray) -> None:
        np.load(self.path, mmap_mode="r+")[box] = values


def patch_npy(_: Container, fields: Sequence[ArrayFills], path: Path) -> None:
    for field in fields:
        _patch(_Mapped(path), field, None)
        for suffix in field.fills.extras:
            variable = field.variable(suffix)
            np.lib.format.open_memmap(sibling(path, suffix), "w+", variable.dtype, variable.shape)
            _write_extra(_Mapped(sibling(path, suffix)), field, suffix, None)
