"""A table's columns as time series, with their fills and intervals."""

from collections.abc import Hashable, Mapping
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from kpdask.basics import FILLED, Z90
from kpdask.diagnostics.report import figures, thumbnails
from kpdask.diagnostics.report.pictures import FLAGS_WITH_VALUES, ResultArrays, draw_dots

# More dots than this cannot be told apart in a panel.
_OVERVIEW_STEPS = 3000
# Few enough that each step can be seen.
_DETAIL_STEPS = 300


def time_series(columns: Mapping[str, ResultArrays]) -> Figure:
    """A row for each column: all of it on the left, and on the right every step around a long gap."""
    figure, grid = figures.panels(2, 0.6 + 1.5 * len(columns), len(columns))
    for (name, arrays), (left, right) in zip(columns.items(), grid, strict=True):
        sizes = arrays.values.sizes
        dim = max(sizes, key=sizes.__getitem__)
        picks = thumbnails.spread_picks(arrays.values, {dim: _OVERVIEW_STEPS})[dim]
        overview = arrays.take({dim: picks})
        _draw(left, overview, dim, joined=sizes[dim] <= _DETAIL_STEPS)
        detail = arrays.take({dim: _around_a_long_gap(overview, picks, sizes[dim])})
        _draw(right, detail, dim, joined=True)
        left.set_title(figures.short_text(name), loc="left")
        left.set_ylabel(arrays.units)
    legend: dict[str, Any] = {}
    for axes in grid.flat:
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4)
    return figure


def _around_a_long_gap(overview: ResultArrays, picks: np.ndarray, length: int) -> np.ndarray:
    """A run of steps, at most a third of the series, around the place where the overview has most fills."""
    is_filled = overview.flags.values.ravel() == FILLED
    window = max(1, _DETAIL_STEPS // 2 * len(picks) // length)
    middle = picks[np.argmax(uniform_filter1d(is_filled.astype(float), window))]
    steps = min(_DETAIL_STEPS, ceil(length / 3))
    start = max(0, min(middle - steps // 4, length - steps))
    return np.arange(start, start + steps)


def _draw(axes: Axes, view: ResultArrays, dim: Hashable, joined: bool) -> None:
    order, places = _place_times(axes, view.values[dim])
    values = view.values.values.ravel()[order]
    flags = view.flags.values.ravel()[order]
    if view.std is not None:
        spread = Z90 * view.std.values.ravel()[order]
        band: dict[str, Any] = {"color": figures.ORANGE, "alpha": 0.3, "lw": 0, "label": "90% interval"}
        axes.fill_between(places, values - spread, values + spread, rasterized=True, **band)
    if joined:
        axes.plot(places, values, color=figures.GREY, lw=0.5)
    dot_size = 3 if joined else 1.5
    draw_dots(axes, places, values, flags, FLAGS_WITH_VALUES, ms=dot_size, rasterized=True)


def _place_times(axes: Axes, coordinate: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Label the axis, and give the order in which to draw the cells, and their places in that order."""
    times = coordinate.values
    if times.dtype.kind not in "iufM":
        return np.arange(len(times)), figures.place(axes.xaxis, coordinate)
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    order = np.argsort(times, kind="stable")
    return order, times[order]
