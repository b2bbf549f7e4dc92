"""What the labels and the options tell the method: the columns, the angles, the axes that wrap, the valid ranges."""

from dataclasses import replace

import numpy as np
import xarray as xr

from kpdask.errors import OptionError
from kpdask.io.source import Labels
from kpdask.job.named_columns import find_columns_named, named_axis
from kpdask.job.timeline import Timeline
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.settings import CIRCLE, MethodOptions

_LONGITUDE_WORDS = {"lon", "long", "longitude", "degrees_east", "degree_east", "degrees_e", "degree_e"}
# Two values are neighbours already.
_FEWEST_LONGITUDES = 3
# Longitudes may be rounded, so the seam may be this many steps off either width that closes the circle.
_SEAM_TOLERANCE = 0.5
# Guards against a division by zero, where all longitudes are equal.
_LEAST_STEP_DEGREES = 1e-9


def metadata_for(labels: Labels, timeline: Timeline, options: MethodOptions) -> Metadata:
    time = timeline.axes.time
    flag = "--kind" if options.kind else "--angle"
    kinds = options.named_kinds
    kinds_axis, columns = find_columns_named(flag, list(kinds), labels) if kinds else (None, [])
    if kinds_axis is not None and kinds_axis == time:
        raise OptionError(f"{flag} names a column or a variable, not a time.")
    by_column = dict(zip(columns, kinds.values(), strict=True))
    angles = [column for column, kind in by_column.items() if kind == CIRCLE]
    column_axis = named_axis(labels, time) if kinds_axis is None else kinds_axis
    axes = replace(
        timeline.axes,
        times=timeline.axes.times if timeline.is_uneven else None,
        groups=() if column_axis is None else (column_axis,),
        angles=tuple(sorted(angles)),
        wraps=tuple(axis for axis, dim in enumerate(labels.dims) if circles_the_globe(labels.coords, dim)),
    )
    are_variables = bool(labels.variables or angles)
    valid_ranges = np.array([variable.valid_range for variable in labels.fields])
    return Metadata(
        axes, are_variables, valid_ranges, has_columns=kinds_axis is not None, kinds=tuple(by_column.items())
    )


def circles_the_globe(coords: xr.Dataset, dim: str) -> bool:
    """Whether it is a longitude whose last value lies one step before its first, or on it."""
    if dim not in coords.variables:
        return False
    coordinate = coords[dim]
    if coordinate.dtype.kind not in "iuf" or coordinate.size < _FEWEST_LONGITUDES:
        return False
    words = (dim, coordinate.attrs.get("standard_name"), coordinate.attrs.get("units"))
    if not any(str(word).lower() in _LONGITUDE_WORDS for word in words):
        return False
    steps = np.abs(np.diff(np.unwrap(coordinate.values.astype(float), period=360)))
    steps_in_seam = (360 - steps.sum()) / max(steps.max(), _LEAST_STEP_DEGREES)
    return bool(-_SEAM_TOLERANCE < steps_in_seam < 1 + _SEAM_TOLERANCE)
