"""Any input as a lazy xarray array."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.io.arrays.lazy import as_dask, listed_as_dask
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.source import Dense, Source
from kpdask.options import takes


@takes(ReadOptions)
def open_array(source: Any, **keywords: Any) -> xr.DataArray:
    """Open an input as kpdask reads it: a lazy array of floats, with NaN at gaps and masked cells.

    `source` is a path, URL or pattern, or a NumPy, dask, zarr, scipy.sparse, xarray or pandas object.
    """
    opened = open_source(source, ReadOptions(**keywords))
    labels, values = opened.labels, lazy_values(opened)
    coords = {name: each.variable for name, each in labels.coords.coords.items() if set(each.dims) <= set(labels.dims)}
    if labels.variables:
        coords[labels.dims[-1]] = xr.Variable(labels.dims[-1], [each.name for each in labels.variables])
    array = xr.DataArray(values, coords, labels.dims, labels.name, labels.attrs)
    if len(opened.paths) == 1:
        array.encoding["source"] = opened.paths[0]
    return array


def lazy_values(source: Source) -> da.Array:
    labels = source.labels
    if isinstance(source.data, Dense):
        values = as_dask(source.data, labels.shape, labels.dtype)
    else:
        values = listed_as_dask(source.data, labels.shape, labels.dtype)
    if source.mask is None:
        return values
    allowed = as_dask(Dense(tuple(map(int, values.chunksize)), source.mask.piece), labels.shape, np.dtype(bool))
    return da.where(allowed, values, labels.dtype.type(np.nan))
