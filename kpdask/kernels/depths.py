"""How far each cell of a stack of frames lies from an observed one."""

import numpy as np

from kpdask.kernels.jit import kernel

FAR = 4095
"""Distances are counted up to this."""
_DIAGONAL = np.float32(1.4)
"""The step to a diagonal neighbour: about the root of two."""


@kernel
def spread_in_frames(distance: np.ndarray) -> None:
    """Lower each cell's distance to a neighbour's plus the step to it, in place: a chamfer transform."""
    steps, height, width = distance.shape
    for t in range(steps):
        for sweep in range(2):
            for count in range(height):
                y = height - 1 - count if sweep else count
                line = distance[t, y]
                if count:
                    other = distance[t, y + 1 if sweep else y - 1]
                    for x in range(width):
                        line[x] = min(line[x], other[x] + np.float32(1))
                    for x in range(width - 1):
                        line[x] = min(line[x], other[x + 1] + _DIAGONAL)
                    for x in range(width - 1):
                        line[x + 1] = min(line[x + 1], other[x] + _DIAGONAL)
                nearest = np.float32(FAR)
                for step in range(width):
                    at = np.uint64(width - 1 - step if sweep else step)
                    nearest = min(line[at], nearest + np.float32(1))
                    line[at] = nearest


@kernel
def look_up_depths(distance: np.ndarray, tables: np.ndarray, out: np.ndarray) -> None:
    """The product of three factors, by the distance in the frame, that in the frames beside it, and that in time.

    Frames are flat. The first two tables count in halves of a cell.
    """
    steps, size = distance.shape
    apart = np.full(size, np.float32(FAR))
    two = np.float32(2)
    for t in range(steps):
        now = distance[t]
        line = out[t]
        for i in range(size):
            # A factor of zero at the observed cells keeps the loop free of branches.
            since = min(apart[i] + np.float32(1), np.float32(FAR)) * np.float32(now[i] > 0)
            line[i] = since
            apart[i] = since
    apart[:] = FAR
    for t in range(steps - 1, -1, -1):
        now = distance[t]
        line = out[t]
        before = distance[t - 1 if t else min(1, steps - 1)]
        after = distance[t + 1 if t < steps - 1 else max(0, t - 1)]
        for i in range(size):
            apart[i] = min(apart[i] + np.float32(1), line[i])
            own = np.uint32(two * now[i])
            beside = np.uint32(two * min(before[i], after[i]))
            line[i] = tables[0, own] * tables[1, beside] * tables[2, np.uint32(apart[i])]
