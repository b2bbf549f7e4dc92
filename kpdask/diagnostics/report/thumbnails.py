"""Small views of a lazy array, which read a bounded number of its chunks."""

from collections.abc import Hashable, Mapping
from math import ceil, prod

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

from kpdask.basics import FILLED, IRRECOVERABLE, MASKED, OBSERVED, UNFILLED

Dims = tuple[Hashable, ...]

# Whole chunks are decoded, so this bounds the time that one view of a huge result takes.
_MOST_CELLS_READ = 1_200_000_000
# Positions on each axis, by the number of axes drawn. An overview has about as many as can be seen.
_OVERVIEW_SIDE = {1: 2000, 2: 600}
_CROP_SIDE = {1: 200, 2: 80}
# An array that is at most this many crops across shows its detail in the overview.
_CROPS_ACROSS = 1.5
# The crop is placed by means over windows of the overview, and one of fewer positions would follow single cells.
_SMALLEST_WINDOW = 5
# So that the flags still place the crop where the values are constant.
_LEAST_DETAIL = 1e-30
# A shorter axis is more likely a list of channels or levels than the side of a picture.
_SHORTEST_PICTURE_SIDE = 8
# Slices are chosen by a coarse look at their flags, which should cost less than a picture.
_PROBED_SLICES = 64
_PROBE_SIDE = 40
_PROBE_CELLS_READ = 200_000_000
_COLOUR_DIMS = ("band", "channel", "colour", "color", "rgb", "rgba", "c")
_MAP_DIMS = (("lat", "latitude", "y"), ("lon", "longitude", "x"))


def colour_dim(array: xr.DataArray) -> Hashable | None:
    """The axis of red, green and blue, if the array looks like a photograph."""
    if array.ndim != 3 or min(array.shape[:2]) < _SHORTEST_PICTURE_SIDE:
        return None
    dim = array.dims[-1]
    name = str(dim).lower()
    channels = array.shape[-1]
    if name in _COLOUR_DIMS and channels in (3, 4):
        return dim
    if name == "dim_2" and channels == 3:
        return dim
    return None


def picture_dims(sizes: Mapping[Hashable, int]) -> Dims:
    """The one or two axes to draw: a map's, or else the last two, or else the longest."""
    dims = [dim for dim, size in sizes.items() if size > 1] or list(sizes)[:1]
    mapped = [dim for names in _MAP_DIMS for dim in dims if str(dim).lower() in names]
    if len(mapped) == 2:
        return tuple(mapped)
    if all(sizes[dim] >= _SHORTEST_PICTURE_SIDE for dim in dims[-2:]):
        return tuple(dims[-2:])
    longest = sorted(dims, key=sizes.__getitem__)[-2:]
    return tuple(dim for dim in dims if dim in longest)


def overview_picks(array: xr.DataArray, dims: Dims) -> dict[Hashable, np.ndarray]:
    return spread_picks(array, dict.fromkeys(dims, _OVERVIEW_SIDE[len(dims)]))


def spread_picks(
    array: xr.DataArray, wanted: Mapping[Hashable, int], most_cells: int = _MOST_CELLS_READ
) -> dict[Hashable, np.ndarray]:
    """Every n-th position on each axis, or positions in every n-th chunk where that would read too much."""
    stored = array.encoding.get("chunks") or getattr(array.variable.data, "chunksize", array.shape)
    chunks = dict(zip(array.dims, stored, strict=True))
    picks = {dim: _strided(array.sizes[dim], count) for dim, count in wanted.items()}
    touched = {dim: np.unique(picks[dim] // chunks[dim]) for dim in wanted}
    counts = {dim: len(numbers) for dim, numbers in touched.items()}
    most_chunks = max(1, most_cells // prod(stored))
    while prod(counts.values()) > most_chunks:
        widest = max(counts, key=counts.__getitem__)
        counts[widest] = counts[widest] * 3 // 4
    for dim, count in counts.items():
        if count < len(touched[dim]):
            evenly_spread = np.linspace(0, len(touched[dim]) - 1, count).round().astype(int)
            kept = touched[dim][evenly_spread]
            inside = _strided(chunks[dim], ceil(wanted[dim] / count))
            positions = (kept[:, None] * chunks[dim] + inside).ravel()
            picks[dim] = positions[positions < array.sizes[dim]]
    return picks


def _strided(size: int, most: int) -> np.ndarray:
    return np.arange(0, size, ceil(size / most))


def telling_slices(flags: xr.DataArray, dims: Dims) -> dict[str, dict[Hashable, int]]:
    """Positions on the axes that are not drawn: a typical slice, and the one with most gaps."""
    others = [dim for dim in flags.dims if dim not in dims]
    varying = [dim for dim in others if flags.sizes[dim] > 1]
    if not varying:
        return {"": dict.fromkeys(others, 0)}
    positions_per_axis = max(2, round(_PROBED_SLICES ** (1 / len(varying))))
    wanted = {**dict.fromkeys(others, positions_per_axis), **dict.fromkeys(dims, _PROBE_SIDE)}
    picks = spread_picks(flags, wanted, _PROBE_CELLS_READ)
    probe = flags.isel(picks).load().transpose(*others, *dims).values
    slices_shape = probe.shape[: len(others)]
    typical, worst = _typical_and_worst(probe.reshape(prod(slices_shape), -1))

    def position_of(number: int) -> dict[Hashable, int]:
        indices = np.unravel_index(number, slices_shape)
        return {dim: int(picks[dim][index]) for dim, index in zip(others, indices, strict=True)}

    slices = {"A typical slice": position_of(typical)}
    if worst != typical:
        slices["A slice with many gaps"] = position_of(worst)
    return slices


def _typical_and_worst(flags: np.ndarray) -> tuple[int, int]:
    """Rows, by their share of gaps. The typical one has both gaps and observed cells, if any has."""
    gaps = np.count_nonzero(np.isin(flags, (FILLED, IRRECOVERABLE, UNFILLED)), axis=1)
    unmasked = np.count_nonzero(flags != MASKED, axis=1)
    shares = gaps / np.maximum(1, unmasked)
    order = np.argsort(shares, kind="stable").tolist()
    mixed = [row for row in order if 0 < shares[row] < 1] or order
    return mixed[(len(mixed) - 1) // 2], order[-1]


def crop_picks(
    sizes: Mapping[Hashable, int], picks: Mapping[Hashable, np.ndarray], values: np.ndarray, flags: np.ndarray
) -> dict[Hashable, np.ndarray] | None:
    """A window where the overview has observed cells, filled ones and detail. None for a small array."""
    side = _CROP_SIDE[len(picks)]
    if all(sizes[dim] <= _CROPS_ACROSS * side for dim in picks):
        return None
    window = [max(_SMALLEST_WINDOW, side * len(positions) // sizes[dim]) for dim, positions in picks.items()]

    def local_mean(field: np.ndarray) -> np.ndarray:
        return np.maximum(uniform_filter(field.astype(float), window, mode="constant"), 0)

    steps = np.nan_to_num(np.abs(np.diff(values, axis=0, prepend=values[:1])))
    interest = local_mean(flags == OBSERVED) * local_mean(flags == FILLED) * (local_mean(steps) + _LEAST_DETAIL)
    centre = np.unravel_index(np.argmax(interest), interest.shape)
    crop = {}
    for (dim, positions), at in zip(picks.items(), centre, strict=True):
        start = max(0, min(positions[at] - side // 2, sizes[dim] - side))
        crop[dim] = np.arange(start, min(start + side, sizes[dim]))
    return crop


def take(array: xr.DataArray, picks: Mapping[Hashable, np.ndarray]) -> xr.DataArray:
    """The picked cells in memory, with positions where there are no labels, and their `span` in cells."""
    taken = array.isel(picks).load().transpose(*picks, ...)
    taken = taken.assign_coords({dim: at for dim, at in picks.items() if dim not in taken.coords})
    return taken.assign_attrs(span=[int(at[-1] - at[0]) + 1 for at in picks.values()])
