"""The most probable stack of frames under a prior that ties neighbours together, by multigrid conjugate gradients.

Frames are halved level by level. Time is not: each line through the frames is solved exactly.
"""

from typing import NamedTuple, Self

import numpy as np

from kpdask.kernels.levels import add_refined, dot, factor_lines, gather_coarse, mix_into, soften, solve_lines
from kpdask.kernels.records import aligned_zeros
from kpdask.kernels.simd import SINGLE_LANES
from kpdask.kernels.stencils import RING_LINES, RINGS, Stencil, take_off_product

# Above one half, so that smoothing converges.
_DAMPING = 0.6
# Coarse corrections fall short, since interpolation leaves kinks. A prior that bends more easily makes up for it.
_BOLDER = 0.7
# A coarse level only gives the one below its start.
_COARSE_ITERATIONS = 2
_LINKS = ((0, 1), (1, 0), (1, 1), (1, -1))
_NOTHING = np.empty((0, 0, 0), np.float32)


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
        # Boxes that last for several steps blur the drift away.
        drift = self.drift / side if steps == 1 else np.zeros_like(self.drift)
        return self._replace(terms=terms, drift=drift)

    def spring(self, has_time: bool) -> float:
        """The most weight with which a coarser level feels an observed cell, around which this one can bend."""
        in_frame, in_time = _DAMPING * self.stiffness(self.roughest)
        return float(in_frame + 2 * in_time if has_time else in_frame)

    def stiffness(self, roughness: float) -> np.ndarray:
        """A and C, for a pattern whose eigenvalue of L is `roughness`."""
        return self.terms @ roughness ** np.arange(3)

    @property
    def roughest(self) -> float:
        across, down, *diagonals = self.links
        return float(4 * max(across + down, max(across, down) + sum(diagonals)))


def _zeros(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape, dtype=np.float32)


def _ringed(frames: np.ndarray) -> np.ndarray:
    """With a closed ring around each frame, which on the right fills the line's last vector."""
    *steps, height, width = frames.shape
    ringed = _zeros(*steps, height + 2, -(-(width + 2) // SINGLE_LANES) * SINGLE_LANES)
    ringed[..., 1 : height + 1, 1 : width + 1] = frames
    return ringed


def _stencil(precision: Precision, inside: np.ndarray) -> Stencil:
    is_open = _ringed(inside)
    height, width = inside.shape
    terms = precision.terms.astype(np.float32)
    links = precision.links.astype(np.float32)
    drift = precision.drift.astype(np.float32)

    def beside(down: int, across: int) -> np.ndarray:
        return is_open[1 + down : 1 + down + height, 1 + across : 1 + across + width]

    degree = inside * sum(link * (beside(y, x) + beside(-y, -x)) for link, (y, x) in zip(links, _LINKS, strict=True))
    is_inner = inside * beside(0, 1) * beside(0, -1) * beside(1, 0) * beside(-1, 0)
    # A spare line, since the last ring is read one cell past its end.
    rings = _zeros(RINGS * RING_LINES + 1, is_open.shape[1])
    frames = _zeros(3, *is_open.shape)
    return Stencil(is_open, _ringed(is_inner), _ringed(degree), links, terms, drift, rings, *frames)


class _Level:
    def __init__(self, precision: Precision, weight: np.ndarray, inside: np.ndarray) -> None:
        """`weight` has its ring. `inside`, which says what is open, has none."""
        self.weight = weight
        self.stencil = _stencil(precision, inside)
        self.lasting = float(precision.lasting)
        is_open = self.stencil.is_open
        has_time = len(weight) > 1
        own, self.tie = precision.stiffness(min(precision.roughest, 2 * float(self.stencil.degree.max()))) * _DAMPING
        if has_time:
            own += self.tie * np.abs(precision.drift).sum() ** 2
        self.spring = precision.spring(has_time)
        self.pivots = _zeros(*weight.shape)
        self.residual = _zeros(*weight.shape)
        self.rough = _zeros(*weight.shape)
        self.spare = _zeros(*weight.shape)
        factor_lines(weight, is_open, own, self.tie, self.pivots)
        self.coarse: _Level | None = None
        height, width = inside.shape
        if max(height, width) > 1:
            even = np.zeros((height + height % 2, width + width % 2), bool)
            even[:height, :width] = inside
            halved = even[::2, ::2] | even[::2, 1::2] | even[1::2, ::2] | even[1::2, 1::2]
            coarse_open = _ringed(halved)
            reach = _zeros(1, *is_open.shape)
            add_refined(coarse_open[None], is_open, reach)
            self.scale = np.divide(is_open, np.maximum(reach[0], np.float32(1e-6)), out=reach[0])
            soften(weight, self.spring, _NOTHING, self.spare)
            felt = _zeros(len(weight), *coarse_open.shape)
            gather_coarse(self.spare, self.scale, coarse_open, felt)
            coarser = precision.coarsened(2, min(height, 2) * min(width, 2))
            self.coarse = _Level(coarser._replace(terms=coarser.terms * [1, 1, _BOLDER]), felt, halved)

    def _left_of(self, target: np.ndarray, x: np.ndarray, out: np.ndarray) -> float:
        return take_off_product(target, x, self.weight, self.stencil, self.lasting, out)

    def _gather_spare(self, coarse: "_Level", out: np.ndarray) -> None:
        gather_coarse(self.spare, self.scale, coarse.stencil.is_open, out)

    def cycle(self) -> np.ndarray:
        """A rough solution, which is a symmetric linear function of the residual."""
        solve_lines(self.pivots, self.tie, self.residual, False, self.rough)
        if self.coarse is not None:
            self._left_of(self.residual, self.rough, self.spare)
            self._gather_spare(self.coarse, self.coarse.residual)
            add_refined(self.coarse.cycle(), self.scale, self.rough)
            self._left_of(self.residual, self.rough, self.spare)
            solve_lines(self.pivots, self.tie, self.spare, True, self.rough)
        return self.rough

    def solve(self, values: np.ndarray, iterations: int) -> np.ndarray:
        """Starts from the solution of the level above, and overwrites `values`."""
        x = _zeros(*values.shape)
        if self.coarse is not None:
            soften(self.weight, self.spring, values, self.spare)
            means = _zeros(*self.coarse.weight.shape)
            self._gather_spare(self.coarse, means)
            means /= np.maximum(self.coarse.weight, np.float32(1e-30))
            add_refined(self.coarse.solve(means, _COARSE_ITERATIONS), self.scale, x)
        values *= self.weight
        self._left_of(values, x, self.residual)
        solve_lines(self.pivots, self.tie, self.residual, True, x)
        self._left_of(values, x, self.residual)
        if not iterations:
            solve_lines(self.pivots, self.tie, self.residual, True, x)
        direction = values
        before = np.inf
        for remaining in reversed(range(iterations)):
            size = dot(self.cycle(), self.residual)
            mix_into(direction, size / before, self.rough, 1.0)
            curvature = -self._left_of(_NOTHING, direction, self.spare)
            if not (size > 0 and curvature > 0):
                break
            mix_into(x, 1.0, direction, size / curvature)
            if remaining:
                mix_into(self.residual, 1.0, self.spare, size / curvature)
            before = size
        return x


def most_probable(
    precision: Precision, values: np.ndarray, weight: np.ndarray, is_open: np.ndarray, iterations: int
) -> np.ndarray:
    """Minimise x'Qx + sum(weight (x - values)^2). Nothing passes through the cells of a frame that are not open."""
    height, width = is_open.shape
    if not is_open.all():
        weight = np.where(is_open, weight, np.float32(0))
    level = _Level(precision, _ringed(weight), is_open)
    return level.solve(_ringed(values), iterations)[:, 1 : height + 1, 1 : width + 1]
