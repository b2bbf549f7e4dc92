"""TIFF and GeoTIFF, read by tile or strip, and pictures such as PNG, read whole."""

import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr

from kpdask.basics import Box
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.numpy_files import RawArray, raw_variable
from kpdask.io.arrays.variable import Container, Variable, from_storage, held
from kpdask.io.extras import require
from kpdask.io.gaps import attribute_numbers
from kpdask.io.limits import check_not_truncated, check_read_at_once
from kpdask.io.location import Location
from kpdask.io.retry import damage_is_lasting

_AXIS_NAMES = {"Y": "y", "X": "x", "S": "band", "C": "channel", "T": "time", "Z": "z"}
_PIXEL_IS_POINT = 2
_BUILT_IN_COMPRESSIONS = (1, 8, 32773, 32946, 34925)
"""None, Deflate, PackBits and LZMA. For LZW and the rest, tifffile needs imagecodecs."""


def open_picture(location: Location) -> Container:
    pillow = require("PIL.Image", "images")
    head = location.head(26)
    if head.startswith(b"\x89PNG") and head[24:25] == b"\x10" and head[25:26] != b"\0":
        raise InputError(
            f"{location.name} is a 16-bit PNG with several channels, which would lose bits. Save it as TIFF."
        )
    with location.open() as file, damage_is_lasting(), pillow.open(file) as image:
        check_read_at_once(4 * image.width * image.height, location.name)
        key_colour = image.info.get("transparency") if image.mode != "P" else None
        bands = image.convert("RGBA" if image.has_transparency_data else "RGB") if image.mode == "P" else image
        pixels = np.asarray(bands)
    notes: tuple[str, ...] = ()
    if bands.mode in ("LA", "RGBA") or key_colour is not None:
        pixels = np.atleast_3d(pixels)
        if key_colour is None:
            pixels, hidden = pixels[..., :-1], pixels[..., -1:] == 0
        else:
            hidden = (pixels == key_colour).all(axis=-1, keepdims=True)
        pixels = np.where(hidden, np.float32(np.nan), pixels)
        pixels, notes = (
            pixels[..., 0] if pixels.shape[-1] == 1 else pixels,
            ("Fully transparent pixels are gaps too.",),
        )
    return Container({UNNAMED: held(pixels, dims=("y", "x", "band")[: pixels.ndim], notes=notes, fingerprint=None)})


@contextmanager
def _tiff_file(location: Location) -> Iterator[Any]:
    tifffile = require("tifffile", "images")
    with location.open() as file, tifffile.TiffFile(file, name=location.name) as tiff:
        yield tiff


def open_tiff(location: Location) -> Container:
    with _tiff_file(location) as tiff:
        if not tiff.series:
            raise InputError(f"{location.name} holds no readable image: it may be truncated. Copy it again.")
        series = tiff.series[0]
        page = series.keyframe
        _check_tiff(tiff, location)
        dims = tuple(_AXIS_NAMES.get(code, f"dim_{axis}") for axis, code in enumerate(series.axes))
        if series.dataoffset is None:
            chunks = zarr.open_array(series.aszarr(level=0), mode="r").chunks
            variable = Variable(
                series.shape,
                series.dtype,
                from_storage(partial(_read_tiff, location), location.name, chunks),
                chunks=chunks,
            )
        else:
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            variable = raw_variable(
                RawArray(location, None, series.dataoffset, series.shape, dtype, False), location.name
            )
        tags = {"GDAL_NODATA": page.tags.valueof("GDAL_NODATA")}
        nodata = attribute_numbers(tags, "GDAL_NODATA", location.name)
        marks = {"the nodata tag": nodata[0]} if nodata else {}
        attrs = _packing(page.tags.valueof("GDAL_METADATA") or "", location.name)
        coords = _georeference(tiff.geotiff_metadata or {}, dict(zip(dims, series.shape, strict=True)))
        if "spatial_ref" in coords:
            attrs["grid_mapping"] = "spatial_ref"
        notes: tuple[str, ...] = ()
        if len(tiff.series) > 1 or any(page.extrasamples):
            notes = ("Only the first image is read, with all its bands; an alpha band or a mask image marks no gaps.",)
    return Container(
        {UNNAMED: replace(variable, dims=dims, attrs=attrs, format_marks=marks, notes=notes)}, coords=coords
    )


def _check_tiff(tiff: Any, location: Location) -> None:
    series = tiff.series[0]
    if series.keyframe.compression not in _BUILT_IN_COMPRESSIONS or series.keyframe.predictor > 2:
        require("imagecodecs", "images")
    if series.dataoffset is not None:
        needed = series.dataoffset + series.nbytes
    elif any(page is None for page in series.pages):
        raise InputError(f"{location.name} lacks some of its pages: it may be truncated. Copy it again.")
    else:
        needed = max(max(map(operator.add, page.dataoffsets, page.databytecounts)) for page in series.pages)
    check_not_truncated(location.name, tiff.filehandle.size, needed)


def _read_tiff(location: Location, box: Box) -> np.ndarray:
    with _tiff_file(location) as tiff:
        return np.asarray(zarr.open_array(tiff.series[0].aszarr(level=0), mode="r")[box])


def _packing(gdal_metadata: str, name: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    for role, attribute in (("scale", "scale_factor"), ("offset", "add_offset")):
        values = {float(text) for text in re.findall(rf'role="{role}"[^>]*>([^<]+)<', gdal_metadata)}
        if len(values) > 1:
            raise InputError(f"The bands of {name} differ in their {role}. Save each band to a file of its own.")
        if values:
            attrs[attribute] = values.pop()
    return attrs


def _georeference(geotiff: dict[str, Any], sizes: dict[str, int]) -> xr.Dataset:
    """The pixels' centres and the reference system, for an image that is not rotated."""
    coords: dict[str, Any] = {}
    if "ModelPixelScale" in geotiff and np.size(geotiff.get("ModelTiepoint", ())) == 6:
        column, row, _, x, y, _ = np.ravel(geotiff["ModelTiepoint"])
        width, height = geotiff["ModelPixelScale"][:2]
        centre = 0 if geotiff.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else 0.5
        coords["x"] = x + (np.arange(sizes["x"]) - column + centre) * width
        coords["y"] = y - (np.arange(sizes["y"]) - row + centre) * height
    code = int(geotiff.get("ProjectedCSTypeGeoKey") or geotiff.get("GeographicTypeGeoKey") or 0)
    if 0 < code < 32767:  # larger codes are user-defined
        coords["spatial_ref"] = ((), 0, {"spatial_ref": f"EPSG:{code}"})
    return xr.Dataset(coords=coords)
