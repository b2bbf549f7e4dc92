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
        return rows, np.arange(self.column_shape[axis]) if self.column_picks is None else self.column_picks[axis]

    def panel(self, tiling: Tiling, number: int) -> "RowSet":
        spans = enumerate(tiling.box(number))
        picks = (np.arange(s.start, s.stop) if self.picks is None else self.picks[a][s] for a, s in spans)
        return RowSet(self.configuration, tuple(picks), self.column_picks)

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
    if share > 0.7:
        return None
    counts = list(shape)
    for floor in (_FEWEST_PICKS, 2):
        for axis, n in enumerate(counts):
            counts[axis] = min(n, max(floor, round(n * share * prod(shape) / prod(counts))))
    runs = round(max(4, patches) ** (1 / max(1, sum(n > 1 for n in shape))))
    return tuple(_windows(n, count, runs, rng) for n, count in zip(shape, counts, strict=True))


def _windows(length: int, count: int, most: int, rng: np.random.Generator) -> np.ndarray:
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
    return tuple(_windows(n, extent, min(per_axis, extent // 32), rng) for n, extent in sides)


def strides_of(shape: Shape) -> Shape:
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))


def crossing(picks: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """An index for a Cartesian product. Slices are far faster, where they will do."""
    if all(len(pick) and (np.diff(pick) == 1).all() for pick in picks):
        return tuple(slice(pick[0], pick[-1] + 1) for pick in picks)
    return np.ix_(*picks)


def picked(picks: Picks, places: np.ndarray) -> Picks:
    """The indices of the cells at flat `places` in a Cartesian product."""
    return tuple(pick[at] for pick, at in zip(picks, np.unravel_index(places, tuple(map(len, picks))), strict=True))
