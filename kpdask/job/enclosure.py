"""Tell from an input's labels whether it holds series, rasters, or series of rasters."""

from kpdask.engine.outside import Enclosure
from kpdask.geometry.axes import Axes
from kpdask.io.map_axes import MOST_COLOURS, map_axes
from kpdask.io.source import Labels
from kpdask.job.metadata import circles_the_globe
from kpdask.job.timeline import Timeline
from kpdask.method.auto.prepare.columns import TABLE_ASPECT, has_table_shape


def enclosure_of(labels: Labels, timeline: Timeline) -> Enclosure:
    """Without a time, series run along the first axis that lies on no raster and holds no bands."""
    field = labels.fields[0]
    time = timeline.axes.time
    raster = map_axes(labels.coords, field.dims) or _unnamed_raster(field, time)
    wraps = tuple(axis for axis in raster if circles_the_globe(labels.coords, field.dims[axis]))
    if time is not None:
        return Enclosure(timeline.for_runs, raster, wraps)
    if not raster:
        return Enclosure(_along_rows(field))
    others = [axis for axis in _ordered_axes(field) if axis not in raster and field.shape[axis] > MOST_COLOURS]
    return Enclosure(Axes(others[0]) if others else None, raster, wraps)


def _ordered_axes(field: Labels) -> list[int]:
    """Those whose indices have neighbours, as names have not."""
    coords = field.coords
    named = [dim for dim in field.dims if dim in coords.variables and coords[dim].dtype.kind in "OSUT"]
    return [axis for axis, dim in enumerate(field.dims) if dim not in named and field.shape[axis] > 1]


def _unnamed_raster(field: Labels, time: int | None) -> tuple[int, ...]:
    axes = [axis for axis in _ordered_axes(field) if axis != time and field.shape[axis] > MOST_COLOURS]
    if len(axes) < 2 or (len(field.shape) == 2 and _is_table(field)):
        return ()
    return tuple(axes[-2:])


def _is_table(matrix: Labels) -> bool:
    rows, columns = (dim in matrix.coords.variables for dim in matrix.dims)
    has_header_alone = columns and not rows
    return has_header_alone or has_table_shape(matrix.shape)


def _along_rows(field: Labels) -> Axes | None:
    """The first axis that has an order, but for a matrix without labels that lies on its side."""
    is_bare = not any(dim in field.coords.variables for dim in field.dims)
    if is_bare and len(field.shape) == 2 and field.shape[1] >= TABLE_ASPECT * field.shape[0]:
        return Axes(1)
    return next(map(Axes, _ordered_axes(field)), None)
