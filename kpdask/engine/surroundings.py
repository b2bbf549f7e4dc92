"""The cells within reach of some others, as one dense array."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.panels import Picks, crossing, strides_of

# Coordinates that span more than this many times their number are sorted, and not marked in a table of that span.
_WIDEST_SPAN = 8


@dataclass(frozen=True)
class Surroundings:
    picks: Picks
    """They may overhang the array, so that a step along an axis is always the same step in the dense array."""

    @classmethod
    def of(cls, indices: Picks, reach: Sequence[int]) -> Self:
        picks = []
        for index, steps in zip(indices, reach, strict=True):
            centres = distinct(index)[0]
            starts = np.maximum(centres - steps, np.append(centres[0] - steps, centres[:-1] + steps + 1))
            counts = centres + steps + 1 - starts
            picks.append(np.arange(counts.sum()) + np.repeat(starts + counts - np.cumsum(counts), counts))
        return cls(tuple(picks))

    @property
    def size(self) -> int:
        return prod(map(len, self.picks))

    @property
    def strides(self) -> np.ndarray:
        return np.array(strides_of(tuple(map(len, self.picks))))

    def places(self, indices: Picks) -> list[np.ndarray]:
        """What each axis adds to a cell's flat position."""
        return [np.searchsorted(p, i) * s for p, i, s in zip(self.picks, indices, self.strides, strict=True)]

    def values(self, cells: Cells, fold: int) -> np.ndarray:
        """Flat, with NaN at the gaps, at the cells of `fold`, and beyond the array."""
        return self._padded(cells, cells.dense(self._inside(cells), fold), np.nan)

    def allowed(self, cells: Cells) -> np.ndarray:
        return self._padded(cells, cells.allowed(self._inside(cells)), False)

    def _inside(self, cells: Cells) -> Picks:
        return tuple(pick[(pick >= 0) & (pick < n)] for pick, n in zip(self.picks, cells.staged.shape, strict=True))

    def _padded(self, cells: Cells, inside: np.ndarray, beyond: float) -> np.ndarray:
        padded = np.full(tuple(map(len, self.picks)), beyond, inside.dtype)
        padded[crossing(list(map(np.searchsorted, self.picks, self._inside(cells))))] = inside
        return padded.ravel()


def distinct(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates in order, and each entry's place among them. Faster than sorting when dense."""
    low = coordinates.min()
    high = coordinates.max()
    if high - low > _WIDEST_SPAN * len(coordinates):
        return np.unique(coordinates, return_inverse=True)
    present = np.zeros(high - low + 1, bool)
    present[coordinates - low] = True
    return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[coordinates - low]


def gaps_among(cells: Cells, picks: Picks) -> np.ndarray:
    """Whether each cell in the Cartesian product of `picks` is a gap."""
    return np.isnan(cells.dense(picks)) & cells.allowed(picks)
