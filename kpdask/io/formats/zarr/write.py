"""zarr stores: a copy in which only the gaps change, or a new one."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr

from kpdask.io.arrays.variable import Container
from kpdask.io.store.labels import json_ready
from kpdask.io.writing.copies import copy_input, patch_array, sibling, write_extra
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.filled_objects import lengthened
from kpdask.io.writing.fills import ArrayFills


def write_copy(filled: FilledInput, path: Path) -> None:
    if filled.is_longer:
        with lengthened(filled, engine="zarr", consolidated=False) as dataset:
            write_dataset(dataset.chunk("auto").drop_encoding(), path)
    else:
        copy_input(filled.location, path)
        _patch(filled.container, filled.arrays, path)


def _patch(container: Container, fields: Sequence[ArrayFills], path: Path) -> None:
    root: Any = zarr.open(path, mode="r+")
    was_consolidated = getattr(root.metadata, "consolidated_metadata", None) is not None
    root = root if isinstance(root, zarr.Array) else zarr.open_group(path, mode="r+", use_consolidated=False)
    for field in fields:
        array = root if isinstance(root, zarr.Array) else root[field.key]
        chunks, dims = array.shards or array.chunks, container.variables[field.key].dims
        # Without a fill value, a chunk that is left out would be undefined.
        config: Any = {"write_empty_chunks": True}
        patch_array(zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config=config)), field, chunks)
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
            write_extra(extra, field, suffix, array.chunks)
    if was_consolidated and any(field.fills.extras for field in fields):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Consolidated metadata")
            zarr.consolidate_metadata(path)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    # The draft is a local folder, which workers may not see.
    with dask.config.set(scheduler="synchronous"):
        dataset.to_zarr(path, consolidated=False)
