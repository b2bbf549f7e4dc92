"""The neighbour prior on a small patch, which is all that a lone gap needs."""

from dataclasses import dataclass
from itertools import product
from math import isqrt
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
# The torus on which the prior's covariance is worked out: large beside a patch, so that wrapping round hardly shows.
_PERIODS = (32, 64, 64)
# Keeps the variance of the longest waves finite.
_MOST_POWER = 1e10


@dataclass(frozen=True)
class PatchKriging:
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
        reach = isqrt(max(_SQUARED_RADII))
        around = product(steps, range(-reach, reach + 1), range(-reach, reach + 1))
        cells = [(t, y, x) for t, y, x in around if y**2 + x**2 <= _SQUARED_RADII[abs(t)]]
        cells.sort(key=np.linalg.norm)
        offsets = np.array(cells)
        parents = [0] * len(cells)
        if sealed:
            parents = [cells.index(tuple(cell - np.sign(cell))) for cell in offsets]
        covariance = np.fft.ifftn(_spectrum(prior, frames.time is not None)).real
        between = covariance[tuple((offsets[:, None] - offsets).T)]
        return cls(frames, offsets, np.array(parents), np.linalg.inv(between + np.eye(len(cells))))

    def krige(self, cells: Cells, indices: Picks, fold: int) -> np.ndarray:
        """The mean at each lone gap, and its variance beside that with a whole patch. Both are NaN at other cells."""
        out = np.full((2, len(indices[0])), np.nan, np.float32)
        steps = np.zeros((len(self.offsets), len(indices)), int)
        if len(indices[0]):
            for axis, along in zip((self.frames.time, *self.frames.plane), self.offsets.T, strict=True):
                steps[:, axis or 0] += along
            around = Surroundings.of(indices, steps.max(axis=0))
            values = around.values(cells, fold)
            allowed = around.allowed(cells)
            centres = np.sum(around.places(indices), axis=0)
            krige_patches(values, allowed, centres, steps @ around.strides, self.parents, self.precision, out)
        out[1] *= self.precision[0, 0]
        return out


def _spectrum(prior: Precision, has_time: bool) -> np.ndarray:
    """The eigenvalues of the prior's covariance on a torus."""
    periods = _PERIODS if has_time else (1, *_PERIODS[1:])
    t, y, x = np.ix_(*(2 * np.pi * np.fft.fftfreq(period) for period in periods))
    bend = sum(2 * link * (1 - np.cos(angle)) for link, angle in zip(prior.links, (x, y, y + x, y - x), strict=True))
    level, change = (a + b * bend + c * bend**2 for a, b, c in prior.terms)
    moved = 2 * np.sin(t / 2) + np.cos(t / 2) * (prior.drift[0] * np.sin(x) + prior.drift[1] * np.sin(y))
    stiffness = level + moved**2 * change if has_time else level
    passing = np.where(t == 0, 1 - prior.lasting, 1.0)
    return 1 / (stiffness * passing + 1 / _MOST_POWER)
