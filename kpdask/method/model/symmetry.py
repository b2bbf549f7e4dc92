"""An array that equals its own transpose: each cell tells its mirror image, and both get one estimate."""

from typing import NamedTuple

import numpy as np

from kpdask.basics import FILLED, Box
from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import box_indices
from kpdask.method.model.member import Query

MIRROR_ROUNDING = 2.0**-21
"""Two sides that were computed apart, as those of a correlation matrix are, may differ in a float32's last digits."""


class Estimates(NamedTuple):
    """In the data's units."""

    values: np.ndarray
    std: np.ndarray
    flags: np.ndarray


def mirror_cells(given: Cells, axes: Axes, picks: Picks) -> tuple[Picks, np.ndarray]:
    """The cells in the Cartesian product of `picks` whose mirror images are observed, and the values of those."""
    indices, values = given.as_read(axes.mirrored(picks))
    return axes.mirrored(indices), values


def pairs_in(given: Cells, axes: Axes, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
    """The values of the cells off the diagonal that are observed on both sides, and those of their images."""
    shape = given.staged.shape
    indices, values = given.as_read(picks)
    mirror_indices, of_images = mirror_cells(given, axes, picks)
    places, mirror_places = (np.ravel_multi_index(each, shape) for each in (indices, mirror_indices))
    _, own, images = np.intersect1d(places, mirror_places, assume_unique=True, return_indices=True)
    is_off_diagonal = ~axes.on_diagonal(indices)[own]
    return values[own[is_off_diagonal]], of_images[images[is_off_diagonal]]


def told_by_mirror(given: Cells, axes: Axes, box: Box, observed: Picks) -> tuple[Picks, np.ndarray]:
    """The gaps of a box whose mirror images are observed, and their values. `observed` lists its own cells."""
    shape = given.staged.shape
    indices, values = mirror_cells(given, axes, box_indices(box))
    is_gap = ~np.isin(np.ravel_multi_index(indices, shape), np.ravel_multi_index(observed, shape))
    is_gap &= given.allowed_at(indices)
    return tuple(index[is_gap] for index in indices), values[is_gap]


def averaged(own: Estimates, image: Estimates) -> Estimates:
    """The estimates of some cells and of their mirror images, as one.

    A model learns each column's noise, so the side that states the larger variance knows of a wild index that the
    other side takes for an ordinary row. That side counts for more.
    """
    size = np.hypot(own.std, image.std)
    share = np.where(size > 0, (own.std / np.where(size > 0, size, 1)) ** 2, 0.5)
    share = np.where(own.flags == image.flags, share, np.where(own.flags == FILLED, 1.0, 0.0))
    values = share * own.values + (1 - share) * image.values
    std = np.hypot(np.sqrt(share) * own.std, np.sqrt(1 - share) * image.std)
    return Estimates(values, std, np.minimum(own.flags, image.flags))


def mirror_values(given: Cells, axes: Axes, query: Query) -> np.ndarray:
    """In the query's shape: at each gap the value of its mirror image, if that is observed. NaN elsewhere."""
    image = _observed_at(given, query._replace(indices=axes.mirrored(query.indices)))
    if query.crossed:
        image = image.swapaxes(*axes.mirror)
    if query.gaps_only:
        return image
    return np.where(np.isnan(_observed_at(given, query)), image, np.nan)


def _observed_at(given: Cells, query: Query) -> np.ndarray:
    shape = given.staged.shape
    indices, values = given.as_read(tuple(np.unique(index) for index in query.indices))
    if not len(values):
        return np.full(query.shape, np.nan)
    places = np.ravel_multi_index(indices, shape)
    order = np.argsort(places)
    wanted = np.ravel_multi_index(query.spread, shape)
    nearest = order[np.searchsorted(places, wanted, sorter=order).clip(max=len(order) - 1)]
    return np.where(places[nearest] == wanted, values[nearest], np.nan)
