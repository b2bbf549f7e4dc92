"""Overlapping windows whose estimates fade into each other, so that their borders do not show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, prod
from typing import NamedTuple, Self

import numpy as np

from kpdask.basics import Box, Shape, cached
from kpdask.geometry.panels import Picks

# Only the innermost of so many parts of a halo counts, since estimates near a window's edge are poor.
_HALO_PARTS = 3


class Share(NamedTuple):
    """What one window gives to some indices on one axis."""

    position: int
    at: np.ndarray
    """Which of the indices."""
    local: np.ndarray
    """Their places in what the window keeps."""
    weight: np.ndarray


@dataclass(frozen=True)
class Cuts:
    """One axis, in `parts` cores that begin at multiples of `unit`. A window sees `halo` beyond its core."""

    length: int
    parts: int = 1
    halo: int = 0
    unit: int = 1
    wraps: bool = False

    @classmethod
    def of(cls, length: int, side: int, halo: int, unit: int = 1, wraps: bool = False) -> Self:
        """Into windows that are about `side` long with their halos."""
        if side >= length:
            return cls(length, 1, min(halo, length // 2) if wraps else halo, unit, wraps)
        core = max(1, side - 2 * halo)
        parts = min(ceil(length / core), ceil(length / unit))
        return cls(length, parts, halo, unit, wraps)

    @cached
    def edges(self) -> np.ndarray:
        units = -(-self.length // self.unit)
        return np.minimum(np.arange(self.parts + 1) * units // self.parts * self.unit, self.length)

    @property
    def fade(self) -> int:
        """How far beyond its core a window's estimate counts."""
        return min(self.halo // _HALO_PARTS, int(np.diff(self.edges).min()) // 2)

    def span(self, position: int, margin: int = 0) -> slice:
        return self.around(int(self.edges[position]), int(self.edges[position + 1]), margin)

    def around(self, start: int, stop: int, margin: int) -> slice:
        """On an axis that wraps, it may overhang either end."""
        if self.wraps:
            return slice(start - margin, stop + margin)
        return slice(max(0, start - margin), min(self.length, stop + margin))

    def position_of(self, index: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, index, side="right") - 1

    def shares(self, index: np.ndarray) -> Iterator[Share]:
        """The weights of each index sum to one. A window that wraps onto itself appears more than once."""
        fade = self.fade
        found = self.position_of(np.array([index.min() - self.fade, index.max() + self.fade]))
        first, last = found if self.wraps else np.clip(found, 0, self.parts - 1)
        for unwrapped in range(first, last + 1):
            turns, position = divmod(unwrapped, self.parts)
            core = self.span(position)
            kept = self.span(position, fade)
            here = index - turns * self.length
            at = np.flatnonzero((here >= kept.start) & (here < kept.stop))
            ramp = np.ones(kept.stop - kept.start, np.float32)
            if kept.start < core.start:
                ramp[: 2 * fade] = (np.arange(2 * fade) + 0.5) / (2 * fade)
            if kept.stop > core.stop:
                ramp[-2 * fade :] = (np.arange(2 * fade, 0, -1) - 0.5) / (2 * fade)
            if len(at):
                local = here[at] - kept.start
                yield Share(position, at, local, ramp[local])


@dataclass(frozen=True)
class Windows:
    """Numbered in C order."""

    cuts: tuple[Cuts, ...]

    @property
    def counts(self) -> Shape:
        return tuple(cut.parts for cut in self.cuts)

    def __len__(self) -> int:
        return prod(self.counts)

    def core(self, number: int) -> Box:
        return self._box(number, [0] * len(self.cuts))

    def kept(self, number: int) -> Box:
        return self._box(number, [cut.fade for cut in self.cuts])

    def seen(self, number: int) -> Box:
        return self._box(number, [cut.halo for cut in self.cuts])

    def indices(self, box: Box) -> Picks:
        return tuple(np.arange(span.start, span.stop) % cut.length for span, cut in zip(box, self.cuts, strict=True))

    def cores_of(self, indices: Picks) -> np.ndarray:
        return np.ravel_multi_index([c.position_of(i) for c, i in zip(self.cuts, indices, strict=True)], self.counts)

    def crossing(self, picks: Picks) -> Iterator[tuple[int, tuple[Share, ...]]]:
        """The windows that serve the Cartesian product of `picks`."""
        for shares in product(*(list(cut.shares(pick)) for cut, pick in zip(self.cuts, picks, strict=True))):
            yield int(np.ravel_multi_index([share.position for share in shares], self.counts)), shares

    def listing(self, indices: Picks, axis: int = 0) -> Iterator[tuple[int, np.ndarray, Picks, np.ndarray]]:
        """The windows that serve listed cells: the number, which cells, their places in it, and their weights."""
        for share in self.cuts[axis].shares(indices[0]):
            if len(indices) == 1:
                yield share.position, share.at, (share.local,), share.weight
                continue
            first = share.position * prod(self.counts[axis + 1 :])
            for number, at, local, weight in self.listing(tuple(index[share.at] for index in indices[1:]), axis + 1):
                yield first + number, share.at[at], (share.local[at], *local), share.weight[at] * weight

    def _box(self, number: int, margins: Sequence[int]) -> Box:
        positions = np.unravel_index(number, self.counts)
        return tuple(cut.span(int(at), m) for cut, at, m in zip(self.cuts, positions, margins, strict=True))
