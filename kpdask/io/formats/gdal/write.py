"""Rasters written through GDAL: like the input, or from a result alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import Box, format_shape, split, whole
from kpdask.errors import OutputError, warn
from kpdask.io.arrays.lazy import box_size
from kpdask.io.formats.gdal.read import (
    ASCII_GRID,
    GEOTIFF,
    band_decodings,
    dims_of,
    gdal,
    has_mask,
    raster_file,
    window_of,
)
from kpdask.io.source import Labels
from kpdask.io.writing.copies import sibling
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import Fills
from kpdask.io.writing.packing import merge

_LOSSLESS = ("lzw", "deflate", "packbits", "zstd", "lzma", "lerc", "lerc_deflate", "lerc_zstd")
_ASCII_NODATA = -9999.0


@contextmanager
def _created(path: Path, profile: dict[str, Any]) -> Iterator[Any]:
    if profile["driver"] == ASCII_GRID:
        profile = {
            key: profile[key] for key in ("driver", "dtype", "nodata", "width", "height", "count", "crs", "transform")
        }
        profile |= {"significant_digits": 15} if np.dtype(profile["dtype"]).kind == "f" else {}
    else:
        profile = profile | {"bigtiff": "if_safer"}
    with gdal() as rasterio, rasterio.open(path, "w", **profile) as file:
        yield file


def _bands_first(values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
    return values[None] if len(dims) == 2 else values.transpose(2, 0, 1) if dims[-1] == "band" else values


def write_copy(driver: str, filled: FilledInput, path: Path) -> None:
    """A new file with all that describes the old one. Updating a copy would leave stale tiles and overviews."""
    location = filled.location
    field = filled.arrays[0]
    with raster_file(location, driver) as source:
        profile, dims = dict(source.profile), dims_of(source)
        structure = source.tags(ns="IMAGE_STRUCTURE")
        if profile.get("compress", "lzw") not in _LOSSLESS:
            # A lossy codec would change the observed cells too.
            profile = {key: value for key, value in profile.items() if key != "photometric"} | {"compress": "deflate"}
        plain = {key: value for key, value in profile.items() if key != "photometric"}
        profile |= {"predictor": structure["PREDICTOR"]} if "PREDICTOR" in structure else {}
        decodings = [decoding for decoding, _ in band_decodings(source, location.name, filled.options.missing)]
        block = {"band": source.count} | dict(zip("yx", source.block_shapes[0], strict=True))
        boxes = list(field.boxes(tuple(block[dim] for dim in dims)))
        alpha = [at for at, meaning in enumerate(source.colorinterp) if meaning.name == "alpha" and has_mask(source)]
        with _created(path, profile) as target:
            if driver == GEOTIFF:
                _describe_like(source, target)
            for box in boxes:
                _, window = window_of(dims, box)
                values, changed = _bands_first(field.read(box), dims), _bands_first(field.changed(box), dims)
                bands = np.stack(list(map(merge, decodings, source.read(window=window), values, changed)))
                if alpha:
                    bands[alpha[0]][changed.any(axis=0) & (bands[alpha[0]] == 0)] = np.iinfo(bands.dtype).max
                target.write(bands, window=window)
                if has_mask(source) and not alpha:
                    target.write_mask((source.read_masks(1, window=window) > 0) | changed.all(axis=0), window=window)
            if factors := source.overviews(1):
                with gdal() as rasterio:
                    how = "nearest" if source.colorinterp[0].name == "palette" else "average"
                    target.build_overviews(factors, rasterio.enums.Resampling[how])
    for suffix in field.fills.extras:
        dtype = field.variable(suffix).dtype
        with _created(sibling(path, suffix), plain | {"dtype": dtype.name, "nodata": _nodata(driver, dtype)}) as target:
            for box in boxes:
                values = _marked(field.read(box, suffix), driver)
                target.write(_bands_first(values, dims), window=window_of(dims, box)[1])


def _describe_like(source: Any, target: Any) -> None:
    target.update_tags(**source.tags())
    target.scales, target.offsets = source.scales, source.offsets
    target.descriptions, target.units = source.descriptions, [unit or "" for unit in source.units]
    if source.colorinterp[0].name == "palette":
        target.write_colormap(1, source.colormap(1))
    target.colorinterp = source.colorinterp
    for band in source.indexes:
        # Statistics of the old cells would be wrong for the new.
        target.update_tags(band, **{k: v for k, v in source.tags(band).items() if not k.startswith("STATISTICS_")})
    if source.gcps[0]:
        target.gcps = source.gcps
    if source.rpcs:
        target.rpcs = source.rpcs


def _nodata(driver: str, dtype: np.dtype[Any]) -> float | None:
    return None if dtype.kind != "f" else np.nan if driver == GEOTIFF else _ASCII_NODATA


def _marked(values: np.ndarray, driver: str) -> np.ndarray:
    return values if driver == GEOTIFF or values.dtype.kind != "f" else np.nan_to_num(values, nan=_ASCII_NODATA)


def check_fits(labels: Labels, *, has_bands: bool) -> None:
    most_axes = 2
    takes = "rows and columns"
    if has_bands:
        most_axes = 3
        takes += ", and one axis of bands"
    if len(labels.fields[0].shape) < 2 or len(labels.shape) > most_axes:
        raise OutputError(
            f"A raster cannot hold {labels.name}, which is {format_shape(labels.shape, spaced=True)}: it takes "
            f"{takes}. Write .nc or .zarr."
        )


def write_new(driver: str, fills: Fills, path: Path) -> None:
    for suffix in ("", *fills.extras):
        _write_array(fills, suffix, driver, sibling(path, suffix))


def _write_array(fills: Fills, suffix: str, driver: str, path: Path) -> None:
    """The last two axes are the rows and columns, unless the last is one of bands. Variables become bands."""
    variables = [fills.variable(number, suffix) for number in range(len(fills.stored))]
    first = variables[0]
    is_pixelwise = first.ndim == 3 and (first.dims[-1] == "band" or (first.shape[-1] <= 4 < first.shape[0]))
    dims = ("y", "x") if first.ndim == 2 else ("y", "x", "band") if is_pixelwise else ("band", "y", "x")
    own = dict(zip(dims, first.dims, strict=True))
    if str(own["y"]).lower() in ("x", "lon", "longitude") and str(own["x"]).lower() in ("y", "lat", "latitude"):
        own["y"], own["x"] = own["x"], own["y"]
    order = [own[dim] for dim in ("band", "y", "x") if dim in own]
    height, width = first.sizes[own["y"]], first.sizes[own["x"]]
    count = first.sizes[own["band"]] if "band" in own else len(variables)
    dtype = np.result_type(*(each.dtype for each in variables))
    profile = {"driver": driver, "dtype": dtype.name, "nodata": _nodata(driver, dtype), "count": count}
    profile |= {"height": height, "width": width, "compress": "deflate", "tiled": True}
    profile |= {"interleave": "pixel" if is_pixelwise else "band"}
    with _created(path, profile | _georeference(fills.result, first, own["y"], own["x"])) as target:
        size = box_size((height, width), (256, 256), max(1, 2**23 // count))
        for box in split(whole((height, width)), size):
            values = np.concatenate([_window(each, order, box) for each in variables], dtype=dtype)
            target.write(_marked(values, driver), window=window_of(("y", "x"), box)[1])
        if driver == GEOTIFF and len(variables) > 1:
            target.descriptions = [field.name + suffix for field in fills.stored]
        elif driver == GEOTIFF and own.get("band") in fills.result.indexes:
            target.descriptions = list(map(str, fills.result.indexes[own["band"]]))


def _window(variable: xr.Variable, order: list[Any], box: Box) -> np.ndarray:
    part = variable.isel(dict(zip(order[-2:], box, strict=True))).load().transpose(*order)
    return part.values.reshape(-1, *part.shape[-2:])


def _georeference(result: xr.Dataset, variable: xr.Variable, y: Any, x: Any) -> dict[str, Any]:
    mapping = result.variables.get(variable.attrs.get("grid_mapping"))
    attrs = {} if mapping is None else mapping.attrs
    crs, transform = attrs.get("crs_wkt") or attrs.get("spatial_ref"), None
    sides = [result[dim].values for dim in (x, y) if dim in result.indexes and result[dim].dtype.kind in "iuf"]
    with gdal() as rasterio:
        if len(sides) == 2 and min(map(len, sides)) > 1:
            steps = [(float(side[-1]) - float(side[0])) / (len(side) - 1) for side in sides]
            if all(np.allclose(np.diff(side), step, rtol=0.02) for side, step in zip(sides, steps, strict=True)):
                left, top = (float(side[0]) - step / 2 for side, step in zip(sides, steps, strict=True))
                transform = rasterio.Affine(steps[0], 0, left, 0, steps[1], top)
            else:
                warn(f"{x} and {y} are not evenly spaced, so the raster has no coordinates. .nc would keep them.")
        elif "GeoTransform" in attrs:
            transform = rasterio.Affine.from_gdal(*map(float, attrs["GeoTransform"].split()))
    if transform and not crs:
        if mapping is None and str(result[x].attrs.get("units", "")).lower().startswith("degree"):
            crs = "EPSG:4326"
        elif mapping is not None and "grid_mapping_name" in attrs:
            warn("The grid mapping has no crs_wkt, so the raster has no reference system. .nc would keep it.")
    return {"crs": crs if transform else None, "transform": transform}
