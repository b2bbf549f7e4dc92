"""A table's columns as time series, with their fills and intervals."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from kpdask.basics import FILLED, MASKED, Z90
from kpdask.diagnostics.report import figures, thumbnails
from kpdask.diagnostics.report.pictures import FLAG_COLOURS, Fields

_OVERVIEW_STEPS, _DETAIL_STEPS = 3000, 300


def time_series(columns: Mapping[str, Fields]) -> Figure:
    """A row for each column: all of it on the left, and on the right every step around a long gap."""
    figure, grid = figures.panels(2, 0.6 + 1.5 * len(columns), len(columns))
    for (name, fields), (left, right) in zip(columns.items(), grid, strict=True):
        dim = max(fields.values.dims, key=fields.values.sizes.__getitem__)
        length = fields.values.sizes[dim]
        picks = thumbnails.spread_picks(fields.values, {dim: _OVERVIEW_STEPS})[dim]
        overview = fields.take({dim: picks})
        _draw(left, overview, dim, joined=length <= _DETAIL_STEPS)
        filled = (overview.flags.values.ravel() == FILLED).astype(float)
        middle = picks[np.argmax(uniform_filter1d(filled, max(1, _DETAIL_STEPS // 2 * len(picks) // length)))]
        steps = min(_DETAIL_STEPS, -(-length // 3))
        start = max(0, min(middle - steps // 4, length - steps))
        _draw(right, fields.take({dim: np.arange(start, start + steps)}), dim, joined=True)
        left.set_title(figures.short_text(name), loc="left")
        left.set_ylabel(fields.units)
    handles = {
        label: handle for axes in grid.flat for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4)
    return figure


def _draw(axes: Axes, view: Fields, dim: Hashable, joined: bool) -> None:
    values, flags, times = view.values.values.ravel(), view.flags.values.ravel(), view.values[dim].values
    if times.dtype.kind in "iufM":
        order = np.argsort(times, kind="stable")
        places = times[order]
        if times.dtype.kind == "M":
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        order, places = np.arange(len(times)), figures.place(axes.xaxis, view.values[dim])
    values, flags = values[order], flags[order]
    if view.std is not None:
        spread = Z90 * view.std.values.ravel()[order]
        band: dict[str, Any] = {
            "color": figures.ORANGE,
            "alpha": 0.3,
            "lw": 0,
            "label": "90% interval",
            "rasterized": True,
        }
        axes.fill_between(places, values - spread, values + spread, **band)
    if joined:
        axes.plot(places, values, color=figures.GREY, lw=0.5)
    for flag, (kind, colour) in enumerate(list(FLAG_COLOURS.items())[:MASKED]):
        if (chosen := flags == flag).any():
            axes.plot(
                places[chosen], values[chosen], ".", color=colour, ms=3 if joined else 1.5, label=kind, rasterized=True
            )
