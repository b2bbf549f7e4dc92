"""The one way in: any supported input becomes a Source."""

import os
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.io.location import Location, digest_files, reading
from kpdask.io.options import ReadOptions
from kpdask.io.readers import numpy_files, objects, zarr_stores
from kpdask.io.readers.gridded import UNNAMED, gridded_source
from kpdask.io.readers.variable import Container, held
from kpdask.io.source import Source


def open_source(source: Any, options: ReadOptions) -> Source:
    if isinstance(source, str | os.PathLike):
        location = Location.of(source, options.storage_options)
        opener = numpy_files.open_npy if location.suffix == ".npy" else zarr_stores.open_folder
        container = reading(partial(opener, location), location.name)
        return gridded_source(
            container, options, location.name, (location.url,), partial(digest_files, [location])
        )
    if isinstance(source, xr.DataArray | xr.Dataset):
        container = objects.open_xarray(source)
    elif isinstance(source, np.ndarray | da.Array):
        container = Container({UNNAMED: held(source)})
    else:
        container, _ = zarr_stores.open_object(source)
    return gridded_source(container, options, "the array", (), str)
