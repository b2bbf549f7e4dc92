"""The neighbour prior's precision, applied to a stack of frames.

Frames are float32, with a ring of closed cells around each and lines that are whole vectors. They are worked through
line by line, each stage a line behind the one before, so that what the stages hand on stays in the first-level cache.
"""

from typing import Any, NamedTuple

import numpy as np

from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.simd import SINGLE_LANES, left_of, load, prefetch, right_of, splat_single, store, total

# A ring for each stage, with room for a line and the two beside it. A power of two, so that a mask wraps round.
RINGS = 7
RING_LINES = 4
# How many lines ahead memory is asked for.
_AHEAD = 3
_LEVEL, _CHANGE, _HALF_LEVEL, _HALF_CHANGE, _WHOLE_LEVEL, _WHOLE_CHANGE, _CARRIED = range(RINGS)


class Stencil(NamedTuple):
    """What a frame's cells are, the prior, and room to work in."""

    is_open: np.ndarray
    is_inner: np.ndarray
    """Whether the four nearest cells are open too."""
    degree: np.ndarray
    links: np.ndarray
    terms: np.ndarray
    drift: np.ndarray
    rings: np.ndarray
    """The latest lines of each stage."""
    pattern: np.ndarray
    usual: np.ndarray
    """What K takes off each frame, and off each change."""
    earlier: np.ndarray
    """C of the change into this frame."""


@inner_kernel
def _line(stencil: Stencil, ring: int, y: int) -> int:
    return (ring * RING_LINES + (y & (RING_LINES - 1))) * stencil.is_open.shape[1]


@inner_kernel
def _add_laplacian(stencil: Stencil, y: int, source: int, plus: int, factor: float, target: int) -> None:
    """On line y of the rings, target = L source + factor plus."""
    rings = stencil.rings
    width = stencil.is_open.shape[1]
    up = _line(stencil, source, y - 1)
    mid = _line(stencil, source, y)
    low = _line(stencil, source, y + 1)
    added = _line(stencil, plus, y)
    out = _line(stencil, target, y)
    here = y * width
    scale = splat_single(factor)
    across = splat_single(stencil.links[0])
    down = splat_single(stencil.links[1])
    falling = splat_single(stencil.links[2])
    rising = splat_single(stencil.links[3])
    # Loaded in three statements, these lines make the compiler fuse other products, and the results round differently.
    above, centre, below = load(rings, up), load(rings, mid), load(rings, low)
    earlier = splat_single(0)
    leftward = across * centre + falling * below + rising * above
    for i in range(0, width, SINGLE_LANES):
        rightward = across * centre + falling * above + rising * below
        own = scale * load(rings, added + i) + load(stencil.degree, here + i) * centre - down * (above + below)
        # What lies past the end of a line reaches only its last cell, which is closed.
        ahead = min(i + SINGLE_LANES, width - SINGLE_LANES)
        above, centre, below = load(rings, up + ahead), load(rings, mid + ahead), load(rings, low + ahead)
        later = across * centre + falling * below + rising * above
        own = own - left_of(earlier, rightward) - right_of(leftward, later)
        store(rings, out + i, own * load(stencil.is_open, here + i))
        earlier = rightward
        leftward = later


@inner_kernel
def _slope(values: np.ndarray, up: int, mid: int, low: int, across: Any, down: Any) -> Any:
    return across * (load(values, mid + 1) - load(values, mid - 1)) + down * (load(values, low) - load(values, up))


@inner_kernel
def _change(
    stencil: Stencil, y: int, frames: np.ndarray, before: int, after: int, out: np.ndarray, target: int
) -> None:
    """From one frame to another, as seen by one who moves with the drift, less the usual change."""
    width = stencil.is_open.shape[1]
    across = splat_single(stencil.drift[0] / 4)
    down = splat_single(stencil.drift[1] / 4)
    for i in range(0, width, SINGLE_LANES):
        here = y * width + i
        old = before + here
        new = after + here
        slope = _slope(frames, old - width, old, old + width, across, down)
        slope = slope + _slope(frames, new - width, new, new + width, across, down)
        step = load(frames, new) - load(frames, old) - load(stencil.usual, here)
        store(out, target + i, load(stencil.is_open, here) * step + load(stencil.is_inner, here) * slope)


@kernel
def _find_lasting(x: np.ndarray, stencil: Stencil, lasting: float, sums: np.ndarray) -> None:
    steps, height, width = x.shape
    size = height * width
    whole = splat_single(lasting / steps)
    part = splat_single(lasting / max(1, steps - 1))
    for i in range(0, size, SINGLE_LANES):
        store(stencil.usual, i, splat_single(0))
        store(stencil.pattern, i, splat_single(0))
    for t in range(steps):
        for i in range(0, size, SINGLE_LANES):
            store(stencil.pattern, i, load(stencil.pattern, i) + load(x, t * size + i))
    for i in range(0, size, SINGLE_LANES):
        summed = load(stencil.pattern, i)
        store(sums, i, part * (summed - load(x, (steps - 1) * size + i)))
        store(sums, size + i, part * (summed - load(x, i)))
        store(stencil.pattern, i, whole * summed)
    for y in range(1, height - 1 if steps > 1 else 0):
        _change(stencil, y, sums, 0, size, stencil.usual, y * width)


@inner_kernel
def _clear(stencil: Stencil, ring: int, y: int) -> None:
    start = _line(stencil, ring, y)
    for i in range(0, stencil.is_open.shape[1], SINGLE_LANES):
        store(stencil.rings, start + i, splat_single(0))


@inner_kernel
def _advance(x: np.ndarray, stencil: Stencil, t: int, y: int) -> None:
    """Begin line y, and take the two before it through the two steps of Horner's rule."""
    steps, height, width = x.shape
    rings = stencil.rings
    terms = stencil.terms
    frame = t * height * width
    has_next = t < steps - 1
    if y < height - 1:
        start = _line(stencil, _LEVEL, y)
        for i in range(0, width, SINGLE_LANES):
            here = y * width + i
            prefetch(x, frame + here + _AHEAD * width)
            prefetch(x, frame + here + (height + _AHEAD) * width)
            store(rings, start + i, (load(x, frame + here) - load(stencil.pattern, here)) * load(stencil.is_open, here))
        if has_next:
            _change(stencil, y, x, frame, frame + height * width, rings, _line(stencil, _CHANGE, y))
    # The last frame has a level and no change to a next one. That is counted, and below multiplied, to spare a branch.
    for term in range(1 + int(has_next)):
        if y == height - 1:
            _clear(stencil, _LEVEL + term, y)
        if 1 <= y - 1 < height - 1:
            _add_laplacian(
                stencil, y - 1, _LEVEL + term, _LEVEL + term, terms[term, 1] / terms[term, 2], _HALF_LEVEL + term
            )
        elif y == height:
            _clear(stencil, _HALF_LEVEL + term, y - 1)
        if 1 <= y - 2 < height - 1:
            factor = terms[term, 0] / terms[term, 2]
            _add_laplacian(stencil, y - 2, _HALF_LEVEL + term, _LEVEL + term, factor, _WHOLE_LEVEL + term)
    if 1 <= y - 2 < height - 1:
        own = splat_single(terms[0, 2])
        tie = splat_single(terms[1, 2])
        onward = splat_single(np.float32(has_next))
        level = _line(stencil, _WHOLE_LEVEL, y - 2)
        change = _line(stencil, _WHOLE_CHANGE, y - 2)
        carried = _line(stencil, _CARRIED, y - 2)
        for i in range(0, width, SINGLE_LANES):
            here = (y - 2) * width + i
            earlier = load(stencil.earlier, here)
            later = onward * load(rings, change + i)
            store(rings, level + i, own * load(rings, level + i) + tie * (earlier - later))
            store(rings, carried + i, tie * (earlier + later) * load(stencil.is_inner, here))
            store(stencil.earlier, here, later)
    elif y > 2:
        _clear(stencil, _CARRIED, y - 2)


@kernel
def take_off_product(
    target: np.ndarray, x: np.ndarray, weight: np.ndarray, stencil: Stencil, lasting: float, out: np.ndarray
) -> float:
    """out = target - (weight + Q) x, where an empty target stands for zeros. Returns the dot product of x and out."""
    steps, height, width = x.shape
    rings = stencil.rings
    dot = 0.0
    across = splat_single(stencil.drift[0] / 4)
    down = splat_single(stencil.drift[1] / 4)
    if lasting:
        _find_lasting(x, stencil, lasting, np.empty((2, height, width), np.float32))
    for t in range(steps):
        for ring in range(RINGS):
            _clear(stencil, ring, 0)
        for y in range(-2, height - 1):
            _advance(x, stencil, t, y + 3)
            if y < 1:
                continue
            up = _line(stencil, _CARRIED, y - 1)
            mid = _line(stencil, _CARRIED, y)
            low = _line(stencil, _CARRIED, y + 1)
            level = _line(stencil, _WHOLE_LEVEL, y)
            start = (t * height + y) * width
            summed = splat_single(0)
            for i in range(0, width, SINGLE_LANES):
                now = load(x, start + i)
                prefetch(weight, start + i + _AHEAD * width)
                prefetch(target if len(target) else x, start + i + _AHEAD * width)
                prefetch(out, start + i + _AHEAD * width)
                left = _slope(rings, up + i, mid + i, low + i, across, down) - load(rings, level + i)
                left = left - load(weight, start + i) * now
                if len(target):
                    left = left + load(target, start + i)
                store(out, start + i, left)
                summed = summed + now * left
            dot += total(summed)
    return dot
