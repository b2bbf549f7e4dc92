"""The most probable stack of frames under a prior that ties neighbours together, by multigrid conjugate gradients.

Frames are halved level by level. Time is not: each line through the frames is solved exactly.
"""

from typing import NamedTuple, Self

import numpy as np

from kpdask.kernels.stencils import Grid, add_refined, apply_precision, factor_lines, gather_coarse, solve_lines

# Above one half, so that smoothing converges.
_DAMPING = 0.6
_LINKS = ((0, 1), (1, 0), (1, 1), (1, -1))


class Precision(NamedTuple):
    """Q = A K + D'C K D, where A and C are quadratics in the Laplacian L of a frame.

    D is the change from frame to frame along the drift. K takes off `lasting` times the mean over time.
    """

    terms: np.ndarray
    """The factors of 1, L and L^2 in A, and in C."""
    links: np.ndarray
    """The weights in L of the neighbours across, down and on the two diagonals."""
    drift: np.ndarray
    """Cells per step, across and down."""
    lasting: float

    def coarsened(self, side: int, cells: int, steps: int = 1) -> Self:
        """For boxes that are `side` wide, hold `cells` of a frame, and last for `steps`."""
        terms = self.terms * np.outer([steps, 1 / steps], cells / side ** np.array([0, 2, 4]))
        return self._replace(terms=terms, drift=self.drift / side * (steps == 1))

    def spring(self, has_time: bool) -> float:
        """The most weight with which a coarser level feels an observed cell, around which this one can bend."""
        return float(_DAMPING * self.stiffness(self.roughest) @ [1, 2 * has_time])

    def stiffness(self, roughness: float) -> np.ndarray:
        """A and C, for a pattern whose eigenvalue of L is `roughness`."""
        return self.terms @ roughness ** np.arange(3)

    @property
    def roughest(self) -> float:
        across, down, *diagonals = self.links
        return float(4 * max(across + down, max(across, down) + sum(diagonals)))


class _Level:
    """All arrays have a closed ring around each frame."""

    def __init__(self, precision: Precision, weight: np.ndarray, is_open: np.ndarray) -> None:
        self.precision, self.weight, self.is_open = precision, weight, is_open
        self.terms, links, self.drift = (part.astype(np.float32) for part in precision[:3])
        degree = is_open * sum(
            link * (np.roll(is_open, step, (0, 1)) + np.roll(is_open, np.negative(step), (0, 1)))
            for link, step in zip(links, _LINKS, strict=True)
        )
        is_inner = np.prod([np.roll(is_open, step, axis) for step in (-1, 0, 1) for axis in (0, 1)], axis=0)
        self.grid = Grid(is_open.ravel(), is_inner.ravel(), degree.ravel(), links, is_open.shape[1])
        shares = np.array([np.arange(len(weight)) != skipped for skipped in (-1, len(weight) - 1, 0)])
        self.lasting = (precision.lasting * shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)).astype(
            np.float32
        )
        own, tie = precision.stiffness(min(precision.roughest, 2 * float(degree.max()))) * _DAMPING
        own += tie * np.abs(precision.drift).sum() ** 2 * (len(weight) > 1)
        self.tie, self.spring = np.float32(tie), np.float32(precision.spring(len(weight) > 1))
        self.pivots = factor_lines(_flat(weight), is_open.ravel(), own, tie)
        self.coarse: _Level | None = None
        height, width = (n - 2 for n in is_open.shape)
        if max(height, width) > 1:
            inside = np.pad(is_open[1:-1, 1:-1], ((0, height % 2), (0, width % 2)))
            coarse_open = np.pad(inside.reshape(-1, 2, inside.shape[1] // 2, 2).max(axis=(1, 3)), 1)
            reach = np.zeros((1, *is_open.shape), np.float32)
            add_refined(coarse_open[None], is_open, reach)
            self.scale, self.coarse_open = is_open / np.maximum(reach[0], np.float32(1e-6)), coarse_open
            cells = min(height, 2) * min(width, 2)
            self.coarse = _Level(precision.coarsened(2, cells), self.gathered(self.felt), coarse_open)

    @property
    def felt(self) -> np.ndarray:
        return self.weight * self.spring / (self.weight + self.spring)

    def gathered(self, fine: np.ndarray) -> np.ndarray:
        coarse = np.zeros((len(fine), *self.coarse_open.shape), np.float32)
        gather_coarse(fine, self.scale, coarse)
        coarse *= self.coarse_open
        return coarse

    def applied(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        apply_precision(
            _flat(x), _flat(self.weight), self.grid, self.terms, self.drift, self.lasting @ _flat(x), _flat(out)
        )
        return out

    def smoothed(self, residual: np.ndarray) -> np.ndarray:
        solve_lines(self.pivots, self.tie, _flat(residual))
        return residual

    def cycle(self, residual: np.ndarray, spare: np.ndarray) -> np.ndarray:
        """A rough solution, which is a symmetric linear function of `residual`."""
        x = self.smoothed(residual.copy())
        if self.coarse is not None:
            left = self.gathered(np.subtract(residual, self.applied(x, spare), out=spare))
            add_refined(self.coarse.cycle(left, np.empty_like(left)), self.scale, x)
            x += self.smoothed(np.subtract(residual, self.applied(x, spare), out=spare))
        return x

    def solve(self, values: np.ndarray, iterations: int) -> np.ndarray:
        """Starts from the solution of the level above."""
        x = np.zeros_like(values)
        if self.coarse is not None:
            means = self.gathered(self.felt * values) / np.maximum(self.coarse.weight, np.float32(1e-30))
            add_refined(self.coarse.solve(means, min(iterations, 4)), self.scale, x)
        spare = np.empty_like(x)
        residual = self.weight * values - self.applied(x, spare)
        x += self.smoothed(residual)
        residual = np.subtract(self.weight * values, self.applied(x, spare), out=residual)
        direction, before = np.zeros_like(x), np.inf
        for _ in range(iterations):
            rough = self.cycle(residual, spare)
            size = float(np.vdot(rough, residual))
            direction *= size / before
            direction += rough
            curvature = float(np.vdot(direction, self.applied(direction, spare)))
            if not (size > 0 and curvature > 0):
                break
            x += np.multiply(direction, size / curvature, out=rough)
            residual -= np.multiply(spare, size / curvature, out=spare)
            before = size
        return x


def _flat(frames: np.ndarray) -> np.ndarray:
    return frames.reshape(len(frames), -1)


def most_probable(
    precision: Precision, values: np.ndarray, weight: np.ndarray, is_open: np.ndarray, iterations: int
) -> np.ndarray:
    """Minimise x'Qx + sum(weight (x - values)^2). Nothing passes through the cells of a frame that are not open."""
    ring = ((0, 0), (1, 1), (1, 1))
    is_open = np.pad(is_open.astype(np.float32), 1)
    level = _Level(precision, np.pad(weight, ring) * is_open, is_open)
    return level.solve(np.pad(values, ring), iterations)[:, 1:-1, 1:-1]
