"""From a normal score to a value: how the truth lay around fills of a like outlook, where it was held out.

Most columns have one law, with the intervals of the stated deviation. Near a bound, or under a transform, the law
depends on the fill: a forecast of drizzle is mostly dry, and now and then a downpour. Such a column has a law for each
of several bins.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpdask.method.draws.outlook import Outlook

SCORES = np.linspace(-4, 4, 129)
"""Those at which a law is tabled."""
NEAR = 3.0
"""Within so many deviations of a bound, a miss is measured in that part of the way to it, so that NEAR is the bound."""

# Keeps the logarithm of a fill's distance from a bound finite.
_LEAST_ROOM = 1e-6


class Placed(NamedTuple):
    """For each cell: the row of its law's quantiles, the middle of its draws, and their units on each side."""

    rows: np.ndarray
    middle: np.ndarray
    down: np.ndarray
    up: np.ndarray


@dataclass(frozen=True)
class Laws:
    of_column: np.ndarray
    """The number of each column's law."""
    is_binned: np.ndarray
    room_edges: np.ndarray
    """By law: they cut its cells by their room to the bounds. Those that it does not use are infinite."""
    level_edges: np.ndarray
    """By law and room: they cut those again by their level."""
    first_rows: np.ndarray
    """By law and room: the row of its lowest level."""
    quantiles: np.ndarray
    """By row and score."""
    tilts: np.ndarray
    """By law: how many deviations the truth lies above the fill for each unit of level; then the lowest, the mean and
    the highest level that this was seen at. Without it, a fill that is too near the mean would lose its extremes."""
    doubts: np.ndarray
    """By law: how far the sum of the misses above the fill may be off, as a share. A binned law keeps the bias that the
    trials showed, and a few large misses make most of that. All the cells of a draw share this error."""

    @classmethod
    def normal(
        cls, of_column: np.ndarray, is_binned: np.ndarray, room_edges: np.ndarray, level_edges: np.ndarray
    ) -> "Laws":
        """With the normal law in every bin, and no tilt."""
        is_used = np.arange(level_edges.shape[1]) <= np.isfinite(room_edges).sum(axis=1, keepdims=True)
        rows = np.where(is_used, 1 + np.isfinite(level_edges).sum(axis=2), 0)
        first_rows = np.cumsum(rows).reshape(rows.shape) - rows
        quantiles = np.tile(SCORES, (rows.sum(), 1))
        tilts = np.zeros((len(is_binned), 4))
        return cls(of_column, is_binned, room_edges, level_edges, first_rows, quantiles, tilts, np.zeros(len(tilts)))

    @classmethod
    def unlearned(cls, columns: int) -> "Laws":
        return cls.normal(np.zeros(columns, np.int64), np.zeros(1, bool), np.empty((1, 0)), np.empty((1, 1, 0)))

    def placed(self, outlook: Outlook) -> Placed:
        laws = self.of_column[outlook.column]
        middle = outlook.fill
        if self.tilts.any():
            slope, lowest, mean, highest = self.tilts.T[:, laws]
            middle = middle + outlook.std * slope * (np.clip(outlook.level, lowest, highest) - mean)
        placed = Placed(self.first_rows[laws, 0], middle, outlook.std.copy(), outlook.std.copy())
        for law in np.flatnonzero(self.is_binned):
            own = np.flatnonzero(laws == law)
            near = outlook.at(own)
            rooms = np.searchsorted(self.room_edges[law], room_of(near))
            levels = np.count_nonzero(self.level_edges[law, rooms] < near.level[:, None], axis=1)
            placed.rows[own] = self.first_rows[law, rooms] + levels
            placed.down[own] = np.minimum(near.std, (near.fill - near.low) / NEAR)
            placed.up[own] = np.minimum(near.std, (near.high - near.fill) / NEAR)
        return placed


def values_at(laws: Laws, outlook: Outlook, placed: Placed, scores: np.ndarray, by_law: np.ndarray) -> np.ndarray:
    """The inverse of taking the normal scores. `by_law` has one further score for the doubt of each law."""
    steps = np.clip((scores - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1)
    below = np.minimum(steps.astype(np.int64), len(SCORES) - 2)
    entries = placed.rows * len(SCORES) + below
    lower = laws.quantiles.take(entries)
    misses = lower + (steps - below) * (laws.quantiles.take(entries + 1) - lower)
    if not laws.is_binned.any():
        return placed.middle + misses * outlook.std
    stretches = np.exp(laws.doubts * by_law - laws.doubts**2 / 2)[laws.of_column]
    values = placed.middle + misses * np.where(misses < 0, placed.down, placed.up * stretches[outlook.column])
    # Exactly, or a dry cell would get the drizzle of a rounding error.
    values = np.where((misses <= -NEAR) & (placed.down < outlook.std), outlook.low, values)
    return np.where((misses >= NEAR) & (placed.up < outlook.std), outlook.high, values)


def room_of(outlook: Outlook) -> np.ndarray:
    """It rises from the low bound to the high one."""
    rooms = [(outlook.fill - outlook.low) / outlook.std, (outlook.high - outlook.fill) / outlook.std]
    below, above = (np.log(np.where(np.isfinite(room), room.clip(_LEAST_ROOM), 1)) for room in rooms)
    return below - above
