"""Sets of rows of a rearranged matrix, and their division into panels that fit in a task."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from kpdask.basics import Shape
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.tiling import Tiling, compact_tile, strip_tile, tile_spanning

Picks = tuple[np.ndarray, ...]

# A sample keeps at least this many indices on every axis, so that it sees all parts of the array.
_FEWEST_PICKS = 12
# And it lies in about this many patches, so that it opens few tiles however large the array.
_MOST_PATCHES = 36
_FEWEST_PATCHES = 4
# A sample of more than this share would save too little, so all is taken.
_LARGEST_SHARE = 0.7
# An axis is cut into windows only as far as each keeps this length, so that its cells have neighbours.
_SHORTEST_WINDOW = 32


@dataclass(frozen=True)
class RowSet:
    """The rows in the Cartesian product of sorted row coordinates, in C order."""

    configuration: Configuration
    picks: Picks | None = None
    """The coordinates on each axis. None stands for all rows."""
    column_picks: Picks | None = None
    """Likewise for the columns, which are then numbered within the sample."""

    @property
    def shape(self) -> Shape:
        return self.configuration.row_shape if self.picks is None else tuple(map(len, self.picks))

    @property
    def column_shape(self) -> Shape:
        picks = self.column_picks
        return self.configuration.column_shape if picks is None else tuple(map(len, picks))

    @property
    def columns(self) -> int:
        return prod(self.column_shape)

    def on_axis(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the rows and of the columns."""
        rows = np.arange(self.shape[axis]) if self.picks is None else self.picks[axis]
        columns = np.arange(self.column_shape[axis]) if self.column_picks is None else self.column_picks[axis]
        return rows, columns

    def panel(self, tiling: Tiling, number: int) -> "RowSet":
        box = tiling.box(number)
        if self.picks is None:
            picks = tuple(np.arange(span.start, span.stop) for span in box)
        else:
            picks = tuple(pick[span] for pick, span in zip(self.picks, box, strict=True))
        return RowSet(self.configuration, picks, self.column_picks)

    def tiling(self, rows: float) -> Tiling:
        """Panels of at most `rows` rows. Whole lines of the array are the cheapest to read."""
        cut = compact_tile if self.configuration.rows_are_blocks else strip_tile
        return Tiling(self.shape, cut(self.shape, rows))


def sample_rows(configuration: Configuration, share: float, rng: np.random.Generator, among: int = 1) -> RowSet:
    """About `share` of the rows, whole. It is one of `among` samples that will be used together."""
    return RowSet(configuration, _thinned(configuration.row_shape, share, rng, _MOST_PATCHES / among))


def sample_square(configuration: Configuration, share: float, rng: np.random.Generator) -> RowSet:
    """About `share` of the matrix, as near a square as it allows: the most evidence for the cells read."""
    side = (share * configuration.rows * configuration.columns) ** 0.5
    columns = _thinned(configuration.column_shape, side / configuration.columns, rng)
    kept = 1 if columns is None else prod(map(len, columns)) / configuration.columns
    return RowSet(configuration, _thinned(configuration.row_shape, share / kept, rng), columns)


def _thinned(shape: Shape, share: float, rng: np.random.Generator, patches: float = _MOST_PATCHES) -> Picks | None:
    """Stratified on each axis. Leading axes are thinned first, since whole lines are the cheapest to read."""
    if share > _LARGEST_SHARE:
        return None
    counts = list(shape)
    for floor in (_FEWEST_PICKS, 2):
        for axis, n in enumerate(counts):
            counts[axis] = min(n, max(floor, round(n * share * prod(shape) / prod(counts))))
    long_axes = [n for n in shape if n > 1]
    runs = round(max(_FEWEST_PATCHES, patches) ** (1 / max(1, len(long_axes))))
    return tuple(in_runs(n, count, runs, rng) for n, count in zip(shape, counts, strict=True))


def in_runs(length: int, count: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in at most `most` runs, one at random in each equal stretch of the axis."""
    runs = max(1, min(most, count))
    widths = np.diff(np.arange(runs + 1) * count // runs)
    slack = np.arange(runs + 1) * (length - count) // runs
    skipped = rng.integers(slack[:-1], slack[1:], endpoint=True)
    return np.arange(count) + np.repeat(skipped, widths)


def sample_windows(
    shape: Shape, cells: float, rng: np.random.Generator, per_axis: int = 4, entire: Sequence[int] = ()
) -> Picks:
    """Indices on each axis whose product is about `cells` cells, in a few windows spread over the array."""
    sides = zip(shape, tile_spanning(shape, cells, entire), strict=True)
    return tuple(in_runs(n, extent, min(per_axis, extent // _SHORTEST_WINDOW), rng) for n, extent in sides)


def strides_of(shape: Shape) -> Shape:
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))


def crossing(picks: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """An index for a Cartesian product. Slices are far faster, where they will do."""
    if all(len(pick) and (np.diff(pick) == 1).all() for pick in picks):
        return tuple(slice(pick[0], pick[-1] + 1) for pick in picks)
    return np.ix_(*picks)


def picked(picks: Picks, places: np.ndarray) -> Picks:
    """The indices of the cells at flat `places` in a Cartesian product."""
    coordinates = np.unravel_index(places, tuple(map(len, picks)))
    return tuple(pick[at] for pick, at in zip(picks, coordinates, strict=True))
