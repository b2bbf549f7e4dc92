"""Stacks of images in a TIFF, read by tile or strip, and pictures such as PNG, read whole."""

import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from kpdask.basics import Box
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.arrays.variable import Container, Variable, from_storage, held
from kpdask.io.extras import require
from kpdask.io.formats.gdal.read import nodata_marks, open_raster
from kpdask.io.formats.npy import RawArray, raw_variable
from kpdask.io.gaps import attribute_numbers
from kpdask.io.limits import check_not_truncated, check_read_at_once
from kpdask.io.location import Location
from kpdask.io.options import ReadOptions
from kpdask.retry import damage_is_lasting

_AXIS_NAMES = {"Y": "y", "X": "x", "S": "band", "C": "channel", "T": "time", "Z": "z"}
_BUILT_IN_COMPRESSIONS = (1, 8, 32773, 32946, 34925)
"""None, Deflate, PackBits and LZMA. For LZW and the rest, tifffile needs imagecodecs."""
_PLAIN_COLOURS = (0, 1, 2, 3, 6)
"""Grey, RGB, palette and YCbCr. GDAL would convert the others, such as CMYK."""
_PIXEL_LIMIT_LOCK = threading.Lock()


@contextmanager
def _picture(file: Any) -> Iterator[Any]:
    """Pillow's own limit is lifted while the header is read, since ours applies."""
    pillow: Any = require("PIL.Image", "images")
    with _PIXEL_LIMIT_LOCK:
        limit, pillow.MAX_IMAGE_PIXELS = pillow.MAX_IMAGE_PIXELS, None
        try:
            image = pillow.open(file)
        finally:
            pillow.MAX_IMAGE_PIXELS = limit
    with image:
        yield image


def open_picture(location: Location) -> Container:
    head = location.head(26)
    if head.startswith(b"\x89PNG") and head[24:25] == b"\x10" and head[25:26] != b"\0":
        raise InputError(
            f"{location.name} is a 16-bit PNG with several channels, which would lose bits. Save it as TIFF."
        )
    with location.open() as file, damage_is_lasting(), _picture(file) as image:
        depth = {"1": 1, "L": 1, "I;16": 2}.get(image.mode, 4) if not image.has_transparency_data else 4
        check_read_at_once(depth * image.width * image.height, location.name)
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


def is_raster(location: Location) -> bool:
    """Whether the TIFF is one image, with any number of bands. GDAL would see only the first of a stack."""
    with _tiff_file(location) as tiff:
        if not tiff.series:
            raise InputError(f"{location.name} holds no readable image: it may be truncated. Copy it again.")
        _check_length(tiff, location)
        series, page = tiff.series[0], tiff.series[0].keyframe
        is_plain = series.shape == page.shape and page.imagedepth == 1 and page.photometric in _PLAIN_COLOURS
        return bool(page.is_geotiff or (is_plain and series.ndim > 1)) and len(series.pages) == 1


def open_tiff(location: Location, options: ReadOptions) -> Container:
    if is_raster(location):
        return open_raster(location, options, "GTiff")
    with _tiff_file(location) as tiff:
        series = tiff.series[0]
        page = series.keyframe
        if page.compression not in _BUILT_IN_COMPRESSIONS or page.predictor > 2:
            require("imagecodecs", "images")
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
        marks = nodata_marks(nodata[0] if nodata else None)
        notes = ("Only the first series of images is read.",) * (len(tiff.series) > 1)
        is_located = page.is_geotiff and dims[-2:] == ("y", "x")
    # The pages of a stack lie where the first does, and are packed as it is.
    first = open_raster(location, options, "GTiff") if is_located else Container({UNNAMED: variable})
    attrs = first.variables[UNNAMED].attrs
    variable = replace(variable, dims=dims, attrs=attrs, format_marks=marks, notes=notes)
    return Container({UNNAMED: variable}, coords=first.coords)


def _check_length(tiff: Any, location: Location) -> None:
    series = tiff.series[0]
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
