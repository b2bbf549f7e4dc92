"""What all figures share: their style, their axes, and their way into the page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from kpdask.diagnostics.summary_text import printable

BLUE = "#2166ac"
ORANGE = "#f4a340"
RED = "#c2185b"
GREY = "#9aa3ab"
BLANK = "#e4e6e8"
# Sizes of figures are in inches.
WIDTH = 11.0

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    # The browser draws the text, so it has a glyph for a name in any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "kpdask",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
# Height over width. Beyond these a picture would be a sliver.
_FLATTEST_PICTURE = 0.4
_TALLEST_PICTURE = 1.4
# So that a few wild values do not set the colours.
_RANGE_QUANTILES = (0.005, 0.995)
# Steps that differ by up to this share look even on an axis.
_STEP_TOLERANCE = 0.02
# Longer texts would run into their neighbours.
_LONGEST_NAME = 32
_LONGEST_TICK = 16


@contextmanager
def report_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def panels(columns: int, height: float, rows: int = 1) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def data_url(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=130, bbox_inches="tight", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def short_text(value: Any, most: int = _LONGEST_NAME) -> str:
    """A name or label on one line, with none of the characters that SVG forbids."""
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, unit="auto")
    if isinstance(value, float | np.floating):
        value = f"{value:.6g}"
    text = printable(str(value))
    if len(text) > most:
        return text[: most - 1] + "…"
    return text


def value_range(values: np.ndarray) -> tuple[float, float]:
    """Limits for a scale of colours, which are never equal."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.quantile(finite, _RANGE_QUANTILES)
    if high > low:
        return float(low), float(high)
    margin = abs(low) / 10 or 1
    return float(low - margin), float(high + margin)


def place(axis: Axis, coordinate: xr.DataArray) -> np.ndarray:
    """Label an axis, and give the evenly spaced places of the coordinate's cells on it."""
    labels = coordinate.values
    axis.set_label_text(short_text(coordinate.name))
    if labels.dtype.kind in "iuf" and len(labels) > 1:
        steps = np.diff(labels.astype(float))
        if steps[0] and np.allclose(steps, steps[0], rtol=_STEP_TOLERANCE, atol=0):
            axis.set_major_locator(MaxNLocator(4, integer=labels.dtype.kind != "f"))
            return labels.astype(float)
    # A tick at the middle of each third.
    sixths = np.linspace(0, len(labels) - 1, 7).round().astype(int)
    ticks = np.unique(sixths[1::2])
    axis.set_ticks(ticks, [short_text(labels[at], _LONGEST_TICK) for at in ticks])
    return np.arange(len(labels), dtype=float)


def picture_shape(plane: xr.DataArray) -> float:
    """Height over width: true to the cells, unless that would leave a sliver."""
    rows, columns = plane.attrs["span"]
    return float(np.clip(rows / columns, _FLATTEST_PICTURE, _TALLEST_PICTURE))


def show_plane(axes: Axes, plane: xr.DataArray, **colouring: Any) -> AxesImage:
    """Rows run downwards, as in a matrix, unless they are measured in real numbers, as on a map."""
    rows = plane[plane.dims[0]]
    columns = plane[plane.dims[1]]
    top, bottom = _edges(place(axes.yaxis, rows))
    left, right = _edges(place(axes.xaxis, columns))
    image = axes.imshow(plane.values, extent=(left, right, bottom, top), aspect="auto", **colouring)
    if rows.dtype.kind == "f" and rows.values[-1] > rows.values[0]:
        axes.invert_yaxis()
    axes.set_box_aspect(picture_shape(plane))
    axes.set_facecolor(BLANK)
    return image


def _edges(places: np.ndarray) -> tuple[float, float]:
    step = 1.0
    if len(places) > 1:
        step = (places[-1] - places[0]) / (len(places) - 1)
    return places[0] - step / 2, places[-1] + step / 2
