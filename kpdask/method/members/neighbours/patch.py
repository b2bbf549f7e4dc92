"""The neighbour prior on a small patch, which is all that a lone gap needs."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.surroundings import Surroundings
from kpdask.geometry.panels import Picks
from kpdask.kernels.multigrid import Precision
from kpdask.kernels.patches import krige_patches
from kpdask.method.members.neighbours.frames import Frames

# The squared radius in the cell's own frame, and in those one, two and three steps away.
_SQUARED_RADII = (13, 10, 4, 1)
_PERIODS = (32, 64, 64)
_MOST_POWER = 1e10


@dataclass(frozen=True)
class Patch:
    frames: Frames
    offsets: np.ndarray
    """In steps, lines and places, the nearest first."""
    parents: np.ndarray
    """For each cell, the one through which it sees the centre."""
    precision: np.ndarray
    """Of the observed values."""

    @classmethod
    def of(cls, frames: Frames, prior: Precision, sealed: bool) -> Self:
        steps = range(1) if frames.time is None else range(1 - len(_SQUARED_RADII), len(_SQUARED_RADII))
        around = product(steps, range(-3, 4), range(-3, 4))
        cells = sorted((c for c in around if c[1] ** 2 + c[2] ** 2 <= _SQUARED_RADII[abs(c[0])]), key=np.linalg.norm)
        offsets = np.array(cells)
        parents = [cells.index(tuple(cell - np.sign(cell))) * sealed for cell in offsets]
        covariance = np.fft.ifftn(_spectrum(prior, frames.time is not None)).real
        between = covariance[tuple((offsets[:, None] - offsets).T)]
        return cls(frames, offsets, np.array(parents), np.linalg.inv(between + np.eye(len(cells))))

    def krige(self, cells: Cells, indices: Picks, fold: int) -> np.ndarray:
        """The mean at each lone gap, and its variance beside that with a whole patch. Both are NaN at other cells."""
        out, steps = np.full((2, len(indices[0])), np.nan, np.float32), np.zeros((len(self.offsets), len(indices)), int)
        if len(indices[0]):
            for axis, along in zip((self.frames.time, *self.frames.plane), self.offsets.T, strict=True):
                steps[:, axis or 0] += along
            around = Surroundings.of(indices, steps.max(axis=0))
            read, centres = (around.values(cells, fold), around.allowed(cells)), np.sum(around.places(indices), axis=0)
            krige_patches(*read, centres, steps @ around.strides, self.parents, self.precision, out)
        out[1] *= self.precision[0, 0]
        return out


def _spectrum(prior: Precision, has_time: bool) -> np.ndarray:
    """The eigenvalues of the prior's covariance on a torus."""
    t, y, x = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in (_PERIODS[0] if has_time else 1, *_PERIODS[1:])))
    bend = sum(2 * link * (1 - np.cos(angle)) for link, angle in zip(prior.links, (x, y, y + x, y - x), strict=True))
    level, change = (a + b * bend + c * bend**2 for a, b, c in prior.terms)
    moved = 2 * np.sin(t / 2) + np.cos(t / 2) * (prior.drift[0] * np.sin(x) + prior.drift[1] * np.sin(y))
    return 1 / ((level + has_time * moved**2 * change) * (1 - prior.lasting * (t == 0)) + 1 / _MOST_POWER)
