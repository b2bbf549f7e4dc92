"""GeoTIFF and ESRI ASCII grids, read through GDAL by tile or strip."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.basics import Box, whole
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.variable import Container, Variable, from_storage
from kpdask.io.extras import require
from kpdask.io.gaps import Decoding, plan_decoding, turns_off_declared
from kpdask.io.limits import check_read_at_once
from kpdask.io.location import Location
from kpdask.io.options import ReadOptions

GEOTIFF = "GTiff"
ASCII_GRID = "AAIGrid"


@contextmanager
def gdal() -> Iterator[Any]:
    """rasterio, with a small cache. GDAL reports damage as an OSError, which no retry would mend."""
    rasterio = require("rasterio", "images")
    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=64, GDAL_TIFF_INTERNAL_MASK=True):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
        yield rasterio


@contextmanager
def raster_file(location: Location, driver: str) -> Iterator[Any]:
    """Only the named driver may open it: others, such as VRT, would follow links to further files."""
    access: dict[str, Any] = {} if location.is_local else {"opener": partial(_open_remote, location)}
    with gdal() as rasterio:
        path = location.url if location.is_local else f"raster{location.suffix}"
        try:
            if driver == "AAIGrid":
                with rasterio.open(path, driver=driver, **access) as file:
                    # GDAL would round decimals to float32.
                    access |= {"DATATYPE": "Float64"} if file.dtypes[0] == "float32" else {}
            with rasterio.open(path, driver=driver, **access) as file:
                yield file
        except rasterio.errors.RasterioIOError as error:
            raise ValueError(str(error.__cause__ or error)) from error


def _open_remote(location: Location, path: str, mode: str = "rb") -> IO[bytes]:
    if path != f"raster{location.suffix}":
        raise FileNotFoundError(path)
    return location.open()


def dims_of(file: Any) -> tuple[str, ...]:
    """In the order in which they are stored."""
    if file.count == 1:
        return ("y", "x")
    return ("y", "x", "band") if file.profile.get("interleave") == "pixel" else ("band", "y", "x")


def has_mask(file: Any) -> bool:
    """Whether a mask band or an alpha band marks gaps."""
    return any(flag.name == "per_dataset" for flags in file.mask_flag_enums for flag in flags)


def band_decodings(file: Any, origin: str, missing: tuple[Any, ...] | None) -> list[tuple[Decoding, list[str]]]:
    dtype, marks = np.dtype(file.dtypes[0]), nodata_marks(file.nodata)
    return [plan_decoding(origin, dtype, _packing(file, band), marks, missing) for band in range(file.count)]


def nodata_marks(nodata: Any) -> dict[str, Any]:
    return {} if nodata is None else {"the nodata tag": nodata}


def _packing(file: Any, band: int) -> dict[str, Any]:
    scale, offset = file.scales[band], file.offsets[band]
    return {} if (scale, offset) == (1, 0) else {"scale_factor": scale, "add_offset": offset}


def open_raster(location: Location, options: ReadOptions, driver: str) -> Container:
    with raster_file(location, driver) as file:
        if file.dtypes[0].startswith("complex"):
            raise InputError(f"{location.name} holds complex values, not real numbers. Convert them.")
        dims, dtype = dims_of(file), np.dtype(file.dtypes[0])
        sizes = {"band": file.count, "y": file.height, "x": file.width}
        block = {"band": file.count if dims[-1] == "band" else 1}
        block |= dict(zip("yx", file.block_shapes[0], strict=True))
        check_read_at_once(block["band"] * block["y"] * block["x"] * dtype.itemsize, f"A block of {location.name}")
        is_masked = has_mask(file) and not turns_off_declared(options.missing)
        notes = ["Cells that the mask or alpha band hides are gaps too."] * is_masked
        coords = _georeference(file)
        attrs = {"grid_mapping": "spatial_ref"} if "spatial_ref" in coords else {}
        attrs |= {"units": file.units[0]} if file.units[0] and len(set(file.units)) == 1 else {}
        decodings: list[Decoding] = []
        if len({*zip(file.scales, file.offsets, strict=True)}) > 1:
            plans = band_decodings(file, location.name, options.missing)
            decodings, dtype = [decoding for decoding, _ in plans], np.dtype(np.float64)
            notes = [plans[0][1][0], "Each band is unpacked by its own scale and offset.", *notes]
        else:
            attrs |= _packing(file, 0)
        marks = nodata_marks(file.nodata)
    chunks = tuple(block[dim] for dim in dims)
    fetch = from_storage(partial(_read, location, driver, dims, is_masked, decodings), location.name, chunks)
    shape = tuple(sizes[dim] for dim in dims)
    variable = Variable(shape, dtype, fetch, dims, chunks, attrs, marks, tuple(notes), decoded=bool(decodings))
    return Container({UNNAMED: variable}, coords=coords)


def window_of(dims: tuple[str, ...], box: Box) -> tuple[list[int], tuple[tuple[int, int], ...]]:
    """The bands, counted from 1, and the window that a box covers."""
    sides = {"band": slice(0, 1)} | dict(zip(dims, box, strict=True))
    bands = list(range(sides["band"].start + 1, sides["band"].stop + 1))
    return bands, tuple((sides[dim].start, sides[dim].stop) for dim in "yx")


def _read(
    location: Location, driver: str, dims: tuple[str, ...], is_masked: bool, decodings: list[Decoding], box: Box
) -> np.ndarray:
    bands, window = window_of(dims, box)
    with raster_file(location, driver) as file:
        values = file.read(bands, window=window)
        if is_masked:
            values = np.ma.masked_array(values, file.read_masks(bands, window=window) == 0)
    if decodings:
        values = np.stack([decodings[band - 1](each) for band, each in zip(bands, values, strict=True)], dtype=float)
    return values[0] if len(dims) == 2 else values.transpose(1, 2, 0) if dims[-1] == "band" else values


def _georeference(file: Any) -> xr.Dataset:
    """The pixels' centres, and the reference system as GDAL and rioxarray keep it."""
    place, coords, attrs = file.transform, dict[str, Any](), {}
    rows, columns = (np.arange(side.stop) + 0.5 for side in whole(file.shape))
    is_rotated = bool(place.b or place.d)
    if is_rotated:
        y, x = da.from_array(rows, 2048)[:, None], da.from_array(columns, 2048)
        coords["xc"] = ("y", "x"), place.c + place.a * x + place.b * y
        coords["yc"] = ("y", "x"), place.f + place.d * x + place.e * y
    elif not place.is_identity:
        coords |= {"x": place.c + place.a * columns, "y": place.f + place.e * rows}
    if file.crs:
        code = file.crs.to_epsg(confidence_threshold=100)
        attrs = {"spatial_ref": f"EPSG:{code}" if code else file.crs.to_wkt(), "crs_wkt": file.crs.to_wkt()}
    if attrs or is_rotated:
        coords["spatial_ref"] = (), 0, attrs | {"GeoTransform": " ".join(map(repr, place.to_gdal()))}
    return xr.Dataset(coords=coords)
