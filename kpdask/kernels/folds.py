"""Assign cells to folds by hashing their global position, so that no tiling changes the assignment."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.geometry.tiling import Tiling

# With fewer holes than this, they are dealt out in a shuffled order, so that every fold gets its share.
_FEW_HOLES = 1 << 16


def mix(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A 64-bit hash of each number, by the SplitMix finaliser."""
    mixed = numbers.astype(np.uint64)
    mixed += np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    return mixed ^ (mixed >> np.uint64(31))


@dataclass(frozen=True)
class FoldRule:
    """Folds 1 to `folds`, each made of holes of the given shapes in the given proportions."""

    shape: Shape
    folds: int
    holes: tuple[Shape, ...]
    shares: tuple[float, ...]
    seed: int
    axis: int = 0
    stand_ins: tuple[int, ...] = ()
    """For each index along `axis`, the one whose folds it shares."""
    sizes: tuple[float, ...] = ()
    """For each index along `axis`, the size of its first fold beside the usual one."""

    def assign(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """The fold of each listed cell. Each kind of hole claims its share of the cells still free."""
        assigned = np.zeros(len(indices[0]), np.uint8)
        indices = self._stood_in(indices)
        folds = self.folds / np.array(self.sizes)[indices[self.axis]] if self.sizes else self.folds
        for kind, hole in enumerate(self.holes):
            draw = self._draw(hole, indices, self.seed * 64 + kind) * (sum(self.shares[kind:]) / self.shares[kind])
            fold = np.where(draw < 1, np.minimum(draw * folds + 1, self.folds), 0).astype(np.uint8)
            assigned = np.where(assigned > 0, assigned, fold)
        return assigned

    def cells_per_hole(self, but_along: int | None = None) -> float:
        """On average. With an axis, those of one index on it."""
        return float(
            np.dot(self.shares, [prod(n for a, n in enumerate(hole) if a != but_along) for hole in self.holes])
        )

    def halves(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """A split of cells in two that leaves the largest holes whole."""
        return mix(Tiling(self.shape, max(self.holes, key=prod)).number_of(self._stood_in(indices)), self.seed) % 2 == 0

    def _stood_in(self, indices: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        stand_ins = np.array(self.stand_ins)
        return [stand_ins[i] if a == self.axis and len(stand_ins) else i for a, i in enumerate(indices)]

    def _draw(self, hole: Shape, indices: Sequence[np.ndarray], seed: int) -> np.ndarray:
        """A number in [0, 1) that is the same for all cells of one hole."""
        holes = Tiling(self.shape, hole)
        numbers = holes.number_of(indices) if prod(hole) > 1 else np.ravel_multi_index(indices, self.shape)
        if len(holes) <= _FEW_HOLES:
            return np.argsort(mix(np.arange(len(holes)), seed))[numbers] / len(holes)
        return (mix(numbers, seed) >> np.uint64(11)) * 2.0**-53
