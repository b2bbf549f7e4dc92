"""The input beside the result, with the flags and the uncertainty."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from kpdask.basics import FLAG_MEANINGS, MASKED, OBSERVED
from kpdask.diagnostics.report import figures, thumbnails
from kpdask.diagnostics.report.figures import BLANK, BLUE, GREY, ORANGE, RED, WIDTH, short_text

FLAG_COLOURS = dict(zip(FLAG_MEANINGS, (BLUE, ORANGE, RED, BLANK, GREY), strict=True))


@dataclass(frozen=True)
class Fields:
    """A result's arrays, or the same part of each."""

    values: xr.DataArray
    flags: xr.DataArray
    std: xr.DataArray | None

    def at(self, position: Mapping[Hashable, int]) -> "Fields":
        std = None if self.std is None else _sliced(self.std, position)
        return Fields(_sliced(self.values, position), _sliced(self.flags, position), std)

    def take(self, picks: Mapping[Hashable, np.ndarray]) -> "Fields":
        std = None if self.std is None else thumbnails.take(self.std, picks)
        return Fields(thumbnails.take(self.values, picks), thumbnails.take(self.flags, picks), std)

    @property
    def observed(self) -> xr.DataArray:
        return self.values.copy(data=np.where(self.flags.values == OBSERVED, self.values, np.nan))

    @property
    def units(self) -> str:
        return short_text(self.values.attrs.get("units", ""))


def _sliced(array: xr.DataArray, position: Mapping[Hashable, int]) -> xr.DataArray:
    """Axes of one cell are kept, so that the stored chunk shape still describes the array."""
    return array.isel({dim: slice(at, at + 1) for dim, at in position.items()})


def views(fields: Fields, input_title: str) -> Iterator[tuple[str, Figure]]:
    """Captions and figures: an overview of each slice, and a crop of the first."""
    whole, colour = fields.values, thumbnails.colour_dim(fields.values)
    dims = whole.dims[:2] if colour else thumbnails.picture_dims(whole.sizes)
    slices = {"": {}} if colour else thumbnails.telling_slices(fields.flags, dims)
    draw = _planes if len(dims) == 2 else _series
    picks = thumbnails.overview_picks(whole, dims)
    for number, (title, position) in enumerate(slices.items()):
        part = fields.at(position)
        overview = part.take(picks)
        limits = figures.value_range(overview.values.values)
        where = ", ".join(f"{dim} = {short_text(whole[dim].values[at])}" for dim, at in position.items())
        heading = f"{title}: {where}." if title else "Overview."
        yield f"{heading} {_coverage(whole, picks)}", draw(overview, limits, input_title)
        first: Any = (..., *[0] * (whole.ndim - len(dims)))
        crop = thumbnails.crop_picks(whole.sizes, picks, overview.values.values[first], overview.flags.values[first])
        if number == 0 and crop:
            spans = ", ".join(f"{dim} {at[0]:,} to {at[-1]:,}" for dim, at in crop.items())
            yield f"A detail, with every cell: positions {spans}.", draw(part.take(crop), limits, input_title)


def _coverage(array: xr.DataArray, picks: Mapping[Hashable, np.ndarray]) -> str:
    thinned = [
        f"{len(at):,} of the {array.sizes[dim]:,} positions along {dim}"
        for dim, at in picks.items()
        if len(at) < array.sizes[dim]
    ]
    if not thinned:
        return ""
    is_even = all(len(set(np.diff(at))) <= 1 for at in picks.values())
    return f"It shows {' and '.join(thinned)}{'' if is_even else ', from scattered chunks set side by side'}."


def _planes(view: Fields, limits: tuple[float, float], input_title: str) -> Figure:
    count, shape = 3 + (view.std is not None), figures.picture_shape(view.values)
    columns = 2 if count == 4 and shape < 0.8 else count
    rows = count // columns
    figure, grid = figures.panels(columns, rows * ((WIDTH / columns - 0.6) * shape + 1.5), rows)
    extra = view.values.dims[2:]
    is_colour = view.values.shape[2:] in ((3,), (4,))
    flags = view.flags.where(view.flags != MASKED).max(extra, keep_attrs=True)
    panels = [
        (input_title, view.observed, "viridis", limits),
        ("Result", view.values, "viridis", limits),
        (
            "Flags",
            flags.fillna(MASKED),
            ListedColormap(list(FLAG_COLOURS.values())),
            (-0.5, len(FLAG_COLOURS) - 0.5),
        ),
    ]
    if view.std is not None:
        std = view.std.max(extra, keep_attrs=True)
        panels.append(("Standard deviation", std, "magma", figures.value_range(std.values)))
    for axes, (title, plane, colours, (low, high)) in zip(grid.flat, panels, strict=True):
        axes.set_title(title)
        if is_colour and plane.ndim == 3:
            figures.show_plane(axes, _as_colour(plane, low, high))
            continue
        plane = plane.squeeze([dim for dim in extra if dim in plane.dims])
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


def _as_colour(plane: xr.DataArray, low: float, high: float) -> xr.DataArray:
    """A pixel that lacks some channels shows the others, and one that lacks all is blank."""
    rgb = plane[..., :3]
    levels = np.clip((rgb.values - low) / (high - low), 0, 1)
    return rgb.copy(data=np.where(np.isnan(levels).all(axis=2, keepdims=True), 0.9, np.nan_to_num(levels)))


def _series(view: Fields, _limits: tuple[float, float], input_title: str) -> Figure:
    figure, ((before,), (after,)) = figures.panels(1, 4.2, rows=2)
    values, flags = view.values.values.ravel(), view.flags.values.ravel()
    for axes, title, kinds in ((before, input_title, 1), (after, "Result", 3)):
        places = figures.place(axes.xaxis, view.values[view.values.dims[0]])
        for flag, (kind, colour) in enumerate(list(FLAG_COLOURS.items())[:kinds]):
            if (chosen := flags == flag).any():
                axes.plot(places[chosen], values[chosen], ".", color=colour, ms=4, label=kind)
        axes.set(title=title, ylabel=view.units)
    if view.std is not None:
        spread = 2 * view.std.values.ravel()
        band = {"color": ORANGE, "alpha": 0.25, "lw": 0, "label": "± 2 standard deviations"}
        after.fill_between(places, values - spread, values + spread, **band)
    before.set(xlim=after.get_xlim(), ylim=after.get_ylim(), xlabel="")
    if (flags != MASKED).any():
        figure.legend(*after.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
