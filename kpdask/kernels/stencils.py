"""Loops over stacks of frames. A frame is flat, `width` cells to a line, with a ring of closed cells around it."""

from typing import NamedTuple

import numpy as np

from kpdask.kernels.jit import kernel


class Grid(NamedTuple):
    """All float32, and the arrays of a frame's size flat."""

    is_open: np.ndarray
    is_inner: np.ndarray
    """Whether the four nearest cells are open too."""
    degree: np.ndarray
    links: np.ndarray
    width: int


@kernel
def _add_laplacian(z: np.ndarray, grid: Grid, plus: np.ndarray, factor: np.float32, out: np.ndarray) -> None:
    """out = L z + factor plus. Both `z` and `out` are zero at closed cells."""
    is_open, _, degree, links, width = grid
    one, line = np.uint64(1), np.uint64(width)
    across, down, falling, rising = links[0], links[1], links[2], links[3]
    for i in range(line + one, np.uint64(len(z)) - line - one):
        straight = across * (z[i - one] + z[i + one]) + down * (z[i - line] + z[i + line])
        slanted = falling * (z[i - line - one] + z[i + line + one]) + rising * (z[i - line + one] + z[i + line - one])
        out[i] = is_open[i] * (factor * plus[i] + degree[i] * z[i] - straight - slanted)


@kernel
def _polynomial(z: np.ndarray, grid: Grid, terms: np.ndarray, spare: np.ndarray, out: np.ndarray) -> None:
    """Of L, over its last factor, by Horner's rule."""
    _add_laplacian(z, grid, z, terms[1] / terms[2], spare)
    _add_laplacian(spare, grid, z, terms[0] / terms[2], out)


@kernel
def _change(
    before: np.ndarray, after: np.ndarray, usual: np.ndarray, grid: Grid, drift: np.ndarray, out: np.ndarray
) -> None:
    """From one frame to the next, as seen by one who moves with the drift, less the `usual` change."""
    is_open, is_inner, one, line = grid.is_open, grid.is_inner, np.uint64(1), np.uint64(grid.width)
    across, down = drift[0] / np.float32(4), drift[1] / np.float32(4)
    for i in range(line + one, np.uint64(len(out)) - line - one):
        slope = across * ((before[i + one] - before[i - one]) + (after[i + one] - after[i - one]))
        slope += down * ((before[i + line] - before[i - line]) + (after[i + line] - after[i - line]))
        out[i] = is_open[i] * (after[i] - before[i] - usual[i]) + is_inner[i] * slope


@kernel
def apply_precision(
    x: np.ndarray,
    weight: np.ndarray,
    grid: Grid,
    terms: np.ndarray,
    drift: np.ndarray,
    lasting: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = (weight + Q) x. `lasting` holds what K takes off all frames, all but the last and all but the first."""
    steps, size = x.shape
    one, line = np.uint64(1), np.uint64(grid.width)
    work = np.zeros((7, size), np.float32)
    z, spare, level, earlier, later, both, usual = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    _change(lasting[1], lasting[2], z, grid, drift, usual)
    is_open, is_inner, pattern, own, tie = grid.is_open, grid.is_inner, lasting[0], terms[0, 2], terms[1, 2]
    across, down = tie * drift[0] / np.float32(4), tie * drift[1] / np.float32(4)
    for t in range(steps):
        now, result, trust = x[t], out[t], weight[t]
        earlier, later = later, earlier
        if t < steps - 1:
            _change(now, x[t + 1], usual, grid, drift, z)
            _polynomial(z, grid, terms[1], spare, later)
        else:
            later[:] = 0
        for i in range(size):
            z[i] = (now[i] - pattern[i]) * is_open[i]
        _polynomial(z, grid, terms[0], spare, level)
        for i in range(size):
            both[i] = (earlier[i] + later[i]) * is_inner[i]
        for i in range(size):
            result[i] = trust[i] * now[i] + own * level[i] + tie * (earlier[i] - later[i])
        for i in range(line + one, np.uint64(size) - line - one):
            result[i] -= across * (both[i + one] - both[i - one]) + down * (both[i + line] - both[i - line])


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
