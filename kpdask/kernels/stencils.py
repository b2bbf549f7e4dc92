"""Loops over stacks of frames. A frame is flat, `width` cells to a line, with a ring of closed cells around it."""

import numpy as np
from numba import uint64

from kpdask.kernels.jit import kernel


@kernel
def _add_laplacian(out: np.ndarray, z: np.ndarray, degree: np.ndarray, links: np.ndarray, width: int) -> None:
    """`z` is zero at closed cells, and what they get is of no use."""
    one, line = uint64(1), uint64(width)
    across, down, falling, rising = links[0], links[1], links[2], links[3]
    for i in range(line + one, uint64(len(z)) - line - one):
        straight = across * (z[i - one] + z[i + one]) + down * (z[i - line] + z[i + line])
        slanted = falling * (z[i - line - one] + z[i + line + one]) + rising * (z[i - line + one] + z[i + line - one])
        out[i] += degree[i] * z[i] - straight - slanted


@kernel
def apply_precision(
    x: np.ndarray,
    weight: np.ndarray,
    is_open: np.ndarray,
    degree: np.ndarray,
    links: np.ndarray,
    width: int,
    terms: np.ndarray,
    lasting: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = weight x + the sum over j of L^j (terms[0, j] (x - lasting) + terms[1, j] T x), by Horner's rule."""
    steps, size = x.shape
    inner, middle = np.empty(size, np.float32), np.empty(size, np.float32)
    a0, a1, a2, c0, c1, c2 = terms[0, 0], terms[0, 1], terms[0, 2], terms[1, 0], terms[1, 1], terms[1, 2]
    for t in range(steps):
        before, now, after, outer, own = x[max(t - 1, 0)], x[t], x[min(t + 1, steps - 1)], out[t], weight[t]
        for i in range(size):
            level, bend = now[i] - lasting[i], (now[i] - before[i]) + (now[i] - after[i])
            inner[i] = (a2 * level + c2 * bend) * is_open[i]
            middle[i] = a1 * level + c1 * bend
        _add_laplacian(middle, inner, degree, links, width)
        for i in range(size):
            middle[i] *= is_open[i]
        for i in range(size):
            outer[i] = own[i] * now[i] + a0 * (now[i] - lasting[i]) + c0 * ((now[i] - before[i]) + (now[i] - after[i]))
        _add_laplacian(outer, middle, degree, links, width)
        for i in range(size):
            outer[i] *= is_open[i]


@kernel
def factor_lines(weight: np.ndarray, is_open: np.ndarray, own: float, tie: float) -> np.ndarray:
    """The inverse pivots of weight + own + tie T, for each line through the frames."""
    steps, size = weight.shape
    pivots, excess = np.empty_like(weight), np.zeros(size)
    for t in range(steps):
        onward = tie if t < steps - 1 else 0.0
        for i in range(size):
            # Kept apart from the tie, against which it could round to nothing.
            rest = weight[t, i] + own + excess[i]
            pivots[t, i] = is_open[i] / (rest + onward)
            excess[i] = rest * tie / (rest + tie)
    return pivots


@kernel
def solve_lines(pivots: np.ndarray, tie: np.float32, x: np.ndarray) -> None:
    """In place."""
    steps, size = x.shape
    for t in range(steps):
        now, before, pivot, pull = x[t], x[max(t - 1, 0)], pivots[t], tie * np.float32(t > 0)
        for i in range(size):
            now[i] = (now[i] + pull * before[i]) * pivot[i]
    for t in range(steps - 2, -1, -1):
        now, after, pivot = x[t], x[t + 1], pivots[t]
        for i in range(size):
            now[i] += tie * pivot[i] * after[i]


_NEAR, _FAR = np.float32(0.75), np.float32(0.25)


@kernel
def add_refined(coarse: np.ndarray, scale: np.ndarray, fine: np.ndarray) -> None:
    """fine += scale times the bilinear interpolation of `coarse`. Here frames have two axes."""
    steps, height, width = fine.shape
    mixed, wide = np.empty(coarse.shape[2], np.float32), np.empty(2 * coarse.shape[2] - 2, np.float32)
    for t in range(steps):
        for y in range(1, height - 1):
            near, far = coarse[t, (y + 1) // 2], coarse[t, (y + 1) // 2 + 1 - 2 * (y % 2)]
            for i in range(len(mixed)):
                mixed[i] = _NEAR * near[i] + _FAR * far[i]
            for i in range(len(mixed) - 1):
                left, right = mixed[i], mixed[i + 1]
                wide[2 * i], wide[2 * i + 1] = _NEAR * left + _FAR * right, _FAR * left + _NEAR * right
            line, factor = fine[t, y], scale[y]
            for i in range(width):
                line[i] += factor[i] * wide[i]


@kernel
def gather_coarse(fine: np.ndarray, scale: np.ndarray, coarse: np.ndarray) -> None:
    """The transpose of `add_refined`, added to `coarse`."""
    steps, height, width = fine.shape
    wide = np.empty(2 * coarse.shape[2] - 2, np.float32)
    for t in range(steps):
        for y in range(1, coarse.shape[1] - 1):
            wide[:] = 0
            for source in range(2 * y - 2, min(2 * y + 2, height)):
                share = _NEAR if 2 * y - 1 <= source <= 2 * y else _FAR
                line, factor = fine[t, source], scale[source]
                for i in range(width):
                    wide[i] += share * factor[i] * line[i]
            out = coarse[t, y, 1:]
            for i in range(len(out) - 1):
                out[i] += _NEAR * (wide[2 * i + 1] + wide[2 * i + 2]) + _FAR * (wide[2 * i] + wide[2 * i + 3])
