"""Any input as a lazy xarray array."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.io.lazy import as_dask, listed_as_dask
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Dense


def open_array(source: Any, **read_options: Any) -> xr.DataArray:
    """Open an input as kpdask reads it: a lazy array of floats, with NaN at gaps and masked cells.

    `source` is a path, URL or pattern, or a NumPy, dask, zarr, scipy.sparse, xarray or pandas object. The
    keywords mirror the flags: var, missing, mask, storage_options, layout, index_base, shape, delimiter,
    decimal, encoding, header, row_labels and skip_rows.
    """
    opened = open_source(source, ReadOptions.from_keywords(**read_options))
    labels = opened.labels
    if isinstance(opened.data, Dense):
        values = as_dask(opened.data, labels.shape, labels.dtype)
    else:
        values = listed_as_dask(opened.data, labels.shape, labels.dtype)
    if opened.mask is not None:
        allowed = as_dask(Dense(tuple(map(int, values.chunksize)), opened.mask.piece), labels.shape, np.dtype(bool))
        values = da.where(allowed, values, labels.dtype.type(np.nan))
    coords = {name: each.variable for name, each in labels.coords.coords.items() if set(each.dims) <= set(labels.dims)}
    array = xr.DataArray(values, coords, labels.dims, labels.name, labels.attrs)
    if len(opened.paths) == 1:
        array.encoding["source"] = opened.paths[0]
    return array
