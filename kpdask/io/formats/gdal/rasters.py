"""A raster that is to be written from a result: its bands, its place on the map, and its labels."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import Box, format_shape
from kpdask.errors import OutputError
from kpdask.io.formats.gdal.read import gdal
from kpdask.io.map_axes import MOST_COLOURS, map_axes
from kpdask.io.source import Labels
from kpdask.io.writing.copies import sibling
from kpdask.io.writing.fills import ArrayFills, Fills, ResultArray

SIDECARS = ("{name}.aux.xml", "{name}.ovr", "{name}.ovr.aux.xml", "{name}.msk", "{name}.msk.ovr")
"""The statistics, overviews and mask that a GIS leaves beside a raster, and that GDAL prefers to the file's own."""
_SPACING_TOLERANCE = 0.02
"""Coordinates in float32, or in few decimals, are this far from evenly spaced."""
_TAG_NAME = re.compile(r"(?!(ns|bidx)$)\w[\w .-]*", re.ASCII)
"""GDAL cuts a name at = or :, and rasterio keeps two for its own arguments."""


@dataclass(frozen=True)
class Bands:
    """With the axes band, row and column."""

    arrays: Sequence[ResultArray]
    """One with those axes, or else one for each band."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.arrays), *self.arrays[0].shape)[-3:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*(each.dtype for each in self.arrays))

    def __getitem__(self, box: Box) -> np.ndarray:
        if len(self.arrays[0].shape) == 3:
            return self.arrays[0][box]
        return np.stack([each[box[1:]] for each in self.arrays[box[0]]])

    def box_size(self, block: tuple[int, ...]) -> tuple[int, ...]:
        first = self.arrays[0]
        if len(first.shape) == 3:
            return first.box_size(block)
        return (block[0], *first.box_size(block[1:]))


@dataclass(frozen=True)
class Raster:
    bands: Bands
    crs: Any = None
    transform: Any = None
    is_pixel_interleaved: bool = False
    descriptions: Sequence[str] = ()
    units: Sequence[str] = ()
    tags: Mapping[str, str] = field(default_factory=dict)
    coordinates: Sequence[Any] = ()
    """The names of the result's coordinates that its place on the map stands for."""
    band_coordinate: Any = None
    """The name of the one that the descriptions spell."""
    gcps: Any = None
    rpcs: Any = None


def bands_of(array: ArrayFills, suffix: str, dims: tuple[str, ...]) -> Bands:
    """Of a raster that was read with these dimensions."""
    cells = array.cells(suffix)
    axes = tuple(cells.axes[dims.index(dim)] for dim in ("band", "y", "x") if dim in dims)
    return Bands([ResultArray(cells.variable, axes)])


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


def result_rasters(fills: Fills, path: Path) -> Iterator[tuple[Path, Raster]]:
    """The values, and each of the extras. Variables that were filled together become bands."""
    result = fills.result
    first = fills.variable(0)
    axes = _band_row_column(result, first)
    *others, y, x = (first.dims[axis] for axis in axes)
    band_coordinate = next((dim for dim in others if dim in result.indexes), None)
    for suffix in ("", *fills.extras):
        variables = [fills.variable(number, suffix) for number in range(len(fills.stored))]
        bands = Bands([ResultArray(each, axes) for each in variables])
        descriptions = []
        if len(variables) > 1:
            descriptions = [each.name + suffix for each in fills.stored]
        elif band_coordinate is not None:
            descriptions = [str(label) for label in result.indexes[band_coordinate]]
        units = [str(each.attrs.get("units", "")) for each in variables]
        attrs = dict(fills.stored[0].coords.attrs)
        if len(variables) == 1:
            attrs |= variables[0].attrs
        raster = Raster(
            bands,
            is_pixel_interleaved=axes[0] == 2 and _is_picture(first),
            descriptions=descriptions,
            units=units * (bands.shape[0] // len(units)),
            tags=_as_tags(attrs),
            band_coordinate=band_coordinate,
            **_place_on_map(result, first, y, x),
        )
        yield sibling(path, suffix), raster


def _as_tags(attrs: Mapping[Any, Any]) -> dict[str, str]:
    links = ("grid_mapping", "ancillary_variables")
    tags = {str(name): str(value).strip() for name, value in attrs.items() if name not in links}
    return {name: text for name, text in tags.items() if _TAG_NAME.fullmatch(name) and not name.startswith("kpdask_")}


def _band_row_column(result: xr.Dataset, variable: xr.Variable) -> tuple[int, ...]:
    """The axes in that order. Without labels that tell, the last two are the rows and columns."""
    on_map = map_axes(result, variable.dims)
    if on_map:
        others = [axis for axis in range(variable.ndim) if axis not in on_map]
        return (*others, *on_map)
    if variable.ndim == 3:
        last = variable.dims[-1]
        if _is_picture(variable) or last == "time" or (last in result.indexes and result[last].dtype.kind == "M"):
            return (2, 0, 1)
    return tuple(range(variable.ndim))


def _is_picture(variable: xr.Variable) -> bool:
    return variable.dims[-1] == "band" or variable.shape[-1] <= MOST_COLOURS < variable.shape[0]


def _place_on_map(result: xr.Dataset, variable: xr.Variable, y: Any, x: Any) -> dict[str, Any]:
    mapping_name = variable.attrs.get("grid_mapping")
    mapping = result.variables.get(mapping_name)
    attrs = {} if mapping is None else mapping.attrs
    with gdal() as rasterio:
        if all(_has_positions(result, dim) for dim in (x, y)):
            columns = _edge_and_step(result[x].values)
            rows = _edge_and_step(result[y].values)
            if columns is None or rows is None:
                return {}
            transform = rasterio.Affine(columns[1], 0, columns[0], 0, rows[1], rows[0])
            coordinates = [x, y]
        elif "GeoTransform" in attrs:
            transform = rasterio.Affine.from_gdal(*map(float, attrs["GeoTransform"].split()))
            coordinates = [x, y, "xc", "yc"]
        else:
            return {}
        crs = attrs.get("crs_wkt") or attrs.get("spatial_ref")
        is_plain = mapping is None or attrs.get("grid_mapping_name") == "latitude_longitude"
        if not crs and is_plain and _is_longitude(result, x):
            crs = "EPSG:4326"
        if crs:
            crs = rasterio.CRS.from_user_input(crs)
    if crs or "grid_mapping_name" not in attrs:
        coordinates.append(mapping_name)
    return {"crs": crs or None, "transform": transform, "coordinates": coordinates}


def _has_positions(result: xr.Dataset, dim: Any) -> bool:
    return dim in result.indexes and result[dim].dtype.kind in "iuf" and result.sizes[dim] > 1


def _is_longitude(result: xr.Dataset, dim: Any) -> bool:
    """A rotated pole's is in degrees too, but says so by its standard name."""
    attrs = result[dim].attrs
    return str(attrs.get("units", "")).lower().startswith("degree") and attrs.get("standard_name") != "grid_longitude"


def _edge_and_step(centres: np.ndarray) -> tuple[float, float] | None:
    """None unless they are evenly spaced."""
    centres = centres.astype(float)
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    if not step or not np.allclose(np.diff(centres), step, rtol=_SPACING_TOLERANCE, atol=0):
        return None
    return float(centres[0] - step / 2), float(step)
