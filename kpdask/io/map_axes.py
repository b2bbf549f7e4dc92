"""Which axes lie on a map, and which hold the bands of a picture, as far as labels and lengths tell."""

from typing import Any

import xarray as xr

_AXIS_SIGNS = {
    "X": ("x", "lon", "longitude", "easting", "rlon", "grid_longitude", "projection_x_coordinate", "degrees_east"),
    "Y": ("y", "lat", "latitude", "northing", "rlat", "grid_latitude", "projection_y_coordinate", "degrees_north"),
}
"""By CF's name for each axis: the names, standard names and units that tell it."""
MOST_COLOURS = 4
"""An axis that is no longer than this, beside longer ones, is taken for the bands of a picture."""


def map_axes(coords: xr.Dataset, dims: tuple[Any, ...]) -> tuple[int, ...]:
    """Those of the rows and of the columns, or none."""
    kinds = [_axis_kind(coords, dim) for dim in dims]
    if kinds.count("X") == 1 and kinds.count("Y") == 1:
        return kinds.index("Y"), kinds.index("X")
    return ()


def _axis_kind(coords: xr.Dataset, dim: Any) -> str | None:
    attrs = coords.variables[dim].attrs if dim in coords.variables else {}
    signs = {str(each).lower() for each in (dim, *map(attrs.get, ("axis", "standard_name", "units")))}
    return next((kind for kind, known in _AXIS_SIGNS.items() if signs.intersection(known)), None)
