"""Small views of a lazy array, which read a bounded number of its chunks."""

from collections.abc import Hashable, Mapping
from math import ceil, prod

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

from kpdask.basics import FILLED, IRRECOVERABLE, MASKED, OBSERVED, UNFILLED

Dims = tuple[Hashable, ...]

_MOST_CELLS_READ = 1_200_000_000
_OVERVIEW_SIDE = {1: 2000, 2: 600}
_CROP_SIDE = {1: 200, 2: 80}
_SHORTEST_PICTURE_SIDE = 8
_PROBED_SLICES, _PROBE_SIDE, _PROBE_CELLS_READ = 64, 40, 200_000_000
_MAP_DIMS = (("lat", "latitude", "y"), ("lon", "longitude", "x"))


def colour_dim(array: xr.DataArray) -> Hashable | None:
    """The axis of red, green and blue, if the array looks like a photograph."""
    if array.ndim != 3 or min(array.shape[:2]) < _SHORTEST_PICTURE_SIDE:
        return None
    name, size = str(array.dims[-1]).lower(), array.shape[-1]
    is_named = name in ("band", "channel", "colour", "color", "rgb", "rgba", "c")
    return array.dims[-1] if (is_named and size in (3, 4)) or (name == "dim_2" and size == 3) else None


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
    while prod(counts.values()) > max(1, most_cells // prod(stored)):
        widest = max(counts, key=counts.__getitem__)
        counts[widest] = counts[widest] * 3 // 4
    for dim, count in counts.items():
        if count < len(touched[dim]):
            kept = touched[dim][np.linspace(0, len(touched[dim]) - 1, count).round().astype(int)]
            inside = _strided(chunks[dim], ceil(wanted[dim] / count))
            positions = (kept[:, None] * chunks[dim] + inside).ravel()
            picks[dim] = positions[positions < array.sizes[dim]]
    return picks


def _strided(size: int, most: int) -> np.ndarray:
    return np.arange(0, size, ceil(size / most))


def telling_slices(flags: xr.DataArray, dims: Dims) -> dict[str, dict[Hashable, int]]:
    """Positions on the axes that are not drawn: a typical slice, and the one with most gaps."""
    others = [dim for dim in flags.dims if dim not in dims]
    if all(flags.sizes[dim] == 1 for dim in others):
        return {"": dict.fromkeys(others, 0)}
    each = max(2, round(_PROBED_SLICES ** (1 / sum(flags.sizes[dim] > 1 for dim in others))))
    wanted = {**dict.fromkeys(others, each), **dict.fromkeys(dims, _PROBE_SIDE)}
    picks = spread_picks(flags, wanted, _PROBE_CELLS_READ)
    probe = flags.isel(picks).load().transpose(*others, *dims).values
    by_slice = probe.reshape(prod(probe.shape[: len(others)]), -1)
    gaps = np.isin(by_slice, (FILLED, IRRECOVERABLE, UNFILLED)).sum(axis=1)
    shares = gaps / np.maximum(1, (by_slice != MASKED).sum(axis=1))
    order = np.argsort(shares, kind="stable")
    mixed = [at for at in order if 0 < shares[at] < 1] or list(order)
    typical, worst = mixed[(len(mixed) - 1) // 2], order[-1]
    chosen = {"A typical slice": typical, **({"A slice with many gaps": worst} if worst != typical else {})}
    return {
        title: {
            dim: int(picks[dim][at])
            for dim, at in zip(others, np.unravel_index(number, probe.shape[: len(others)]), strict=True)
        }
        for title, number in chosen.items()
    }


def crop_picks(
    sizes: Mapping[Hashable, int], picks: Mapping[Hashable, np.ndarray], values: np.ndarray, flags: np.ndarray
) -> dict[Hashable, np.ndarray] | None:
    """A window where the overview has observed cells, filled ones and detail. None for a small array."""
    side = _CROP_SIDE[len(picks)]
    if all(sizes[dim] <= 1.5 * side for dim in picks):
        return None
    window = [max(5, side * len(positions) // sizes[dim]) for dim, positions in picks.items()]

    def local(field: np.ndarray) -> np.ndarray:
        return np.maximum(uniform_filter(field.astype(float), window, mode="constant"), 0)

    steps = np.nan_to_num(np.abs(np.diff(values, axis=0, prepend=values[:1])))
    interest = local(flags == OBSERVED) * local(flags == FILLED) * (local(steps) + 1e-30)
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
