"""Multigrid's smoothing along time, and its transfers between levels, on frames as `stencils` has them."""

import numpy as np

from kpdask.kernels.jit import kernel
from kpdask.kernels.simd import (
    SINGLE_LANES,
    evens,
    load,
    odds,
    prefetch,
    splat_single,
    store,
    total,
    woven_high,
    woven_low,
)

# The weights of linear interpolation at a fine cell, which lies a quarter of the way from one coarse cell to the next.
_NEAR = 0.75
_FAR = 0.25
# The cells whose lines through time are solved together, so that the way back finds them in the cache.
_CACHED_CELLS = 1 << 16


@kernel
def factor_lines(weight: np.ndarray, is_open: np.ndarray, own: float, tie: float, pivots: np.ndarray) -> None:
    """The inverse pivots of weight + own + tie T, for each line through the frames."""
    steps = len(weight)
    size = is_open.size
    pull = splat_single(tie)
    excess = np.zeros(size, np.float32)
    for t in range(steps):
        onward = splat_single(tie if t < steps - 1 else 0.0)
        for i in range(0, size, SINGLE_LANES):
            # Kept apart from the tie, against which it could round to nothing.
            rest = load(weight, t * size + i) + splat_single(own) + load(excess, i)
            store(pivots, t * size + i, load(is_open, i) / (rest + onward))
            store(excess, i, rest * (pull / (rest + pull)))


@kernel
def solve_lines(pivots: np.ndarray, tie: float, residual: np.ndarray, adding: bool, x: np.ndarray) -> None:
    """Put the solution into x, or add it."""
    steps = len(pivots)
    size = pivots[0].size
    pull = splat_single(tie)
    block = min(size, max(4, _CACHED_CELLS // steps // SINGLE_LANES) * SINGLE_LANES)
    work = np.zeros((steps + 2) * block, np.float32)
    for first in range(0, size, block):
        length = min(block, size - first)
        for t in range(steps):
            for i in range(0, length, SINGLE_LANES):
                at = t * size + first + i
                own = (t + 1) * block + i
                prefetch(residual, at + size)
                prefetch(pivots, at + size)
                store(work, own, (load(residual, at) + pull * load(work, own - block)) * load(pivots, at))
        for t in range(steps - 1, -1, -1):
            for i in range(0, length, SINGLE_LANES):
                at = t * size + first + i
                own = (t + 1) * block + i
                prefetch(x, at - size)
                solved = load(work, own) + pull * load(pivots, at) * load(work, own + block)
                store(work, own, solved)
                store(x, at, solved + load(x, at) if adding else solved)


@kernel
def add_refined(coarse: np.ndarray, scale: np.ndarray, fine: np.ndarray) -> None:
    """fine += scale times the bilinear interpolation of `coarse`."""
    steps, height, width = fine.shape
    _, lines, places = coarse.shape
    near = splat_single(_NEAR)
    far = splat_single(_FAR)
    mixed = np.zeros(places + SINGLE_LANES, np.float32)
    for t in range(steps):
        for y in range(1, height - 1):
            nearer = (t * lines + (y + 1) // 2) * places
            farther = nearer + (1 - 2 * (y % 2)) * places
            start = (t * height + y) * width
            for i in range(0, places, SINGLE_LANES):
                store(mixed, i, near * load(coarse, nearer + i) + far * load(coarse, farther + i))
            for i in range(0, width, SINGLE_LANES):
                pair = i // (2 * SINGLE_LANES) * SINGLE_LANES
                left = load(mixed, pair)
                right = load(mixed, pair + 1)
                even = near * left + far * right
                odd = far * left + near * right
                wide = woven_high(even, odd) if i & SINGLE_LANES else woven_low(even, odd)
                store(fine, start + i, load(fine, start + i) + load(scale, y * width + i) * wide)


@kernel
def gather_coarse(fine: np.ndarray, scale: np.ndarray, is_open: np.ndarray, coarse: np.ndarray) -> None:
    """The transpose of `add_refined`, at the open cells of `coarse`."""
    steps, height, width = fine.shape
    _, lines, places = coarse.shape
    near = splat_single(_NEAR)
    far = splat_single(_FAR)
    wide = np.zeros(2 * places + 2 * SINGLE_LANES, np.float32)
    for t in range(steps):
        for y in range(1, lines - 1):
            for i in range(0, width, SINGLE_LANES):
                summed = splat_single(0)
                prefetch(fine, (t * height + 2 * y + 4) * width + i)
                prefetch(fine, (t * height + 2 * y + 5) * width + i)
                for source in range(2 * y - 2, min(2 * y + 2, height)):
                    part = load(scale, source * width + i) * load(fine, (t * height + source) * width + i)
                    summed = summed + part * (near if 2 * y - 1 <= source <= 2 * y else far)
                store(wide, SINGLE_LANES + i, summed)
            for i in range(0, places, SINGLE_LANES):
                at = SINGLE_LANES + 2 * i
                before = load(wide, at - 2)
                beyond = load(wide, at + SINGLE_LANES - 2)
                first = load(wide, at)
                second = load(wide, at + SINGLE_LANES)
                summed = near * (odds(before, beyond) + evens(first, second))
                summed = summed + far * (evens(before, beyond) + odds(first, second))
                store(coarse, (t * lines + y) * places + i, summed * load(is_open, y * places + i))


@kernel
def soften(weight: np.ndarray, spring: float, values: np.ndarray, out: np.ndarray) -> None:
    """The weight behind a spring, times `values` unless that is empty."""
    for i in range(0, weight.size, SINGLE_LANES):
        felt = load(weight, i) * (splat_single(spring) / (load(weight, i) + splat_single(spring)))
        store(out, i, felt * load(values, i) if len(values) else felt)


@kernel
def mix_into(target: np.ndarray, kept: float, added: np.ndarray, factor: float) -> None:
    """target = kept target + factor added."""
    for i in range(0, target.size, SINGLE_LANES):
        store(target, i, splat_single(kept) * load(target, i) + splat_single(factor) * load(added, i))


@kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    found = 0.0
    width = left.shape[-1]
    for start in range(0, left.size, width):
        summed = splat_single(0)
        for i in range(start, start + width, SINGLE_LANES):
            summed = summed + load(left, i) * load(right, i)
        found += total(summed)
    return found


@kernel
def split_gaps(values: np.ndarray, weight: np.ndarray) -> None:
    """Turn NaN into zero, with weight zero. The other cells get weight one."""
    flat = values.reshape(-1)
    weights = weight.reshape(-1)
    for i in range(len(flat)):
        is_seen = flat[i] == flat[i]
        flat[i] = flat[i] if is_seen else np.float32(0)
        weights[i] = np.float32(is_seen)


@kernel
def add_to_boxes(values: np.ndarray, weight: np.ndarray, units: tuple[int, int, int], sums: np.ndarray) -> None:
    """For each box of `units` cells, the weighted sum and the weight."""
    steps, height, width = values.shape
    totals = np.zeros(width, np.float32)
    weights = np.zeros(width, np.float32)
    for t in range(steps):
        for y in range(height):
            line = values[t, y]
            trust = weight[t, y]
            for x in range(width):
                totals[x] += line[x] * trust[x]
                weights[x] += trust[x]
            if (y + 1) % units[1] and y < height - 1:
                continue
            for box in range(sums.shape[3]):
                for x in range(box * units[2], min(width, (box + 1) * units[2])):
                    sums[0, t // units[0], y // units[1], box] += totals[x]
                    sums[1, t // units[0], y // units[1], box] += weights[x]
            totals[:] = 0
            weights[:] = 0
