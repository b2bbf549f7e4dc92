"""The input beside the result, with the flags and the uncertainty."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from kpdask.basics import FILLED, FLAG_MEANINGS, IRRECOVERABLE, MASKED, OBSERVED
from kpdask.diagnostics.report import figures, thumbnails
from kpdask.diagnostics.report.figures import BLANK, BLUE, GREY, ORANGE, RED, WIDTH, short_text

FLAG_COLOURS = dict(zip(FLAG_MEANINGS, (BLUE, ORANGE, RED, BLANK, GREY), strict=True))
FLAGS_WITH_VALUES = (OBSERVED, FILLED, IRRECOVERABLE)

# Four pictures that are flatter than this, in height over width, go into two rows.
_FLAT_PICTURE = 0.8
# The level of grey that stands for a pixel with no value, in a colour picture.
_BLANK_LEVEL = 0.9

_Limits = tuple[float, float]


@dataclass(frozen=True)
class ResultArrays:
    """A result's arrays, or the same part of each."""

    values: xr.DataArray
    flags: xr.DataArray
    std: xr.DataArray | None

    def at(self, position: Mapping[Hashable, int]) -> "ResultArrays":
        std = None if self.std is None else _sliced(self.std, position)
        return ResultArrays(_sliced(self.values, position), _sliced(self.flags, position), std)

    def take(self, picks: Mapping[Hashable, np.ndarray]) -> "ResultArrays":
        std = None if self.std is None else thumbnails.take(self.std, picks)
        return ResultArrays(thumbnails.take(self.values, picks), thumbnails.take(self.flags, picks), std)

    @property
    def observed(self) -> xr.DataArray:
        return self.values.copy(data=np.where(self.flags.values == OBSERVED, self.values, np.nan))

    @property
    def units(self) -> str:
        return short_text(self.values.attrs.get("units", ""))


def _sliced(array: xr.DataArray, position: Mapping[Hashable, int]) -> xr.DataArray:
    """Axes of one cell are kept, so that the stored chunk shape still describes the array."""
    return array.isel({dim: slice(at, at + 1) for dim, at in position.items()})


def views(arrays: ResultArrays, input_title: str) -> Iterator[tuple[str, Figure]]:
    """Captions and figures: an overview of each slice, and a crop of the first."""
    whole = arrays.values
    slices: dict[str, dict[Hashable, int]]
    if thumbnails.colour_dim(whole):
        dims = whole.dims[:2]
        slices = {"": {}}
    else:
        dims = thumbnails.picture_dims(whole.sizes)
        slices = thumbnails.telling_slices(arrays.flags, dims)
    picks = thumbnails.overview_picks(whole, dims)
    draw = _planes if len(dims) == 2 else _series
    for number, (title, position) in enumerate(slices.items()):
        part = arrays.at(position)
        overview = part.take(picks)
        limits = figures.value_range(overview.values.values)
        yield f"{_heading(whole, title, position)} {_coverage(whole, picks)}", draw(overview, limits, input_title)
        if number > 0:
            continue
        first_plane: Any = (..., *[0] * (whole.ndim - len(dims)))
        values = overview.values.values[first_plane]
        flags = overview.flags.values[first_plane]
        crop = thumbnails.crop_picks(whole.sizes, picks, values, flags)
        if crop:
            spans = ", ".join(f"{dim} {at[0]:,} to {at[-1]:,}" for dim, at in crop.items())
            yield f"A detail, with every cell: positions {spans}.", draw(part.take(crop), limits, input_title)


def _heading(array: xr.DataArray, title: str, position: Mapping[Hashable, int]) -> str:
    if not title:
        return "Overview."
    where = ", ".join(f"{dim} = {short_text(array[dim].values[at])}" for dim, at in position.items())
    return f"{title}: {where}."


def _coverage(array: xr.DataArray, picks: Mapping[Hashable, np.ndarray]) -> str:
    thinned = [
        f"{len(at):,} of the {array.sizes[dim]:,} positions along {dim}"
        for dim, at in picks.items()
        if len(at) < array.sizes[dim]
    ]
    if not thinned:
        return ""
    text = f"It shows {' and '.join(thinned)}"
    is_even = all(len(set(np.diff(at))) <= 1 for at in picks.values())
    if not is_even:
        text += ", from scattered chunks set side by side"
    return text + "."


def _planes(view: ResultArrays, limits: _Limits, input_title: str) -> Figure:
    further_dims = view.values.dims[2:]
    is_colour = view.values.shape[2:] in ((3,), (4,))
    # A pixel shows the highest flag among its channels that are not masked.
    flags = view.flags.where(view.flags != MASKED).max(further_dims, keep_attrs=True).fillna(MASKED)
    flag_limits = (-0.5, len(FLAG_COLOURS) - 0.5)
    panels = [
        (input_title, view.observed, "viridis", limits),
        ("Result", view.values, "viridis", limits),
        ("Flags", flags, ListedColormap(list(FLAG_COLOURS.values())), flag_limits),
    ]
    if view.std is not None:
        std = view.std.max(further_dims, keep_attrs=True)
        panels.append(("Standard deviation", std, "magma", figures.value_range(std.values)))

    figure, grid = _lay_out(len(panels), figures.picture_shape(view.values))
    for axes, (title, plane, colours, (low, high)) in zip(grid.flat, panels, strict=True):
        axes.set_title(title)
        if is_colour and plane.ndim == 3:
            figures.show_plane(axes, _as_colour(plane, low, high))
            continue
        plane = plane.squeeze([dim for dim in further_dims if dim in plane.dims])
        # Flags are kinds, so a blend of two must be of their colours and not of their numbers.
        image = figures.show_plane(axes, plane, cmap=colours, vmin=low, vmax=high, interpolation_stage="rgba")
        bar = figure.colorbar(image, ax=axes, location="bottom", aspect=30, shrink=0.9, pad=0.02)
        if title == "Flags":
            bar.set_ticks(range(len(FLAG_COLOURS)), labels=list(FLAG_COLOURS), fontsize=6.5)
        else:
            bar.set_label(view.units)
    for axes in grid[:, 1:].flat:
        axes.set_ylabel("")
        axes.tick_params(labelleft=False)
    return figure


def _lay_out(count: int, picture_shape: float) -> tuple[Figure, np.ndarray]:
    rows = 2 if count == 4 and picture_shape < _FLAT_PICTURE else 1
    columns = count // rows
    # Room is left for the labels beside a picture, and for its title and its scale.
    picture_width = WIDTH / columns - 0.6
    row_height = picture_width * picture_shape + 1.5
    return figures.panels(columns, rows * row_height, rows)


def _as_colour(plane: xr.DataArray, low: float, high: float) -> xr.DataArray:
    """A pixel that lacks some channels shows the others, and one that lacks all is blank."""
    rgb = plane[..., :3]
    levels = np.clip((rgb.values - low) / (high - low), 0, 1)
    is_blank = np.isnan(levels).all(axis=2, keepdims=True)
    return rgb.copy(data=np.where(is_blank, _BLANK_LEVEL, np.nan_to_num(levels)))


def _series(view: ResultArrays, _limits: _Limits, input_title: str) -> Figure:
    figure, ((before,), (after,)) = figures.panels(1, 4.2, rows=2)
    values = view.values.values.ravel()
    flags = view.flags.values.ravel()
    for axes, title, shown in ((before, input_title, (OBSERVED,)), (after, "Result", FLAGS_WITH_VALUES)):
        places = figures.place(axes.xaxis, view.values[view.values.dims[0]])
        draw_dots(axes, places, values, flags, shown, ms=4)
        axes.set(title=title, ylabel=view.units)
    if view.std is not None:
        spread = 2 * view.std.values.ravel()
        band = {"color": ORANGE, "alpha": 0.25, "lw": 0, "label": "± 2 standard deviations"}
        after.fill_between(places, values - spread, values + spread, **band)
    before.set(xlim=after.get_xlim(), ylim=after.get_ylim(), xlabel="")
    if (flags != MASKED).any():
        figure.legend(*after.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw_dots(
    axes: Axes, places: np.ndarray, values: np.ndarray, flags: np.ndarray, shown: Sequence[int], **style: Any
) -> None:
    """The cells whose flags are `shown`, each in its flag's colour."""
    for flag in shown:
        meaning = FLAG_MEANINGS[flag]
        has_flag = flags == flag
        if has_flag.any():
            axes.plot(places[has_flag], values[has_flag], ".", color=FLAG_COLOURS[meaning], label=meaning, **style)
