"""Kriging from a fixed patch of neighbours, at a cost that follows the gaps and not the array."""

from functools import partial

import numpy as np

from kpdask.kernels.jit import kernel

# With more of its open cells missing, a cell lies in a hole, and what is beyond the patch matters.
_MOST_MISSING = 0.3


@partial(kernel, fastmath={"reassoc", "contract"})
def krige_patches(
    dense: np.ndarray,
    allowed: np.ndarray,
    centres: np.ndarray,
    offsets: np.ndarray,
    parents: np.ndarray,
    precision: np.ndarray,
    out: np.ndarray,
) -> None:
    """The mean and the variance at each centre. The variance is left alone at observed cells and in holes.

    The first offset is zero. A cell is cut off with its parent, which comes earlier.
    """
    size = len(offsets)
    values = np.empty(size)
    is_open = np.empty(size, np.bool_)
    missing = np.empty(size, np.int64)
    factor = np.empty((size, size))
    pull = np.empty(size)
    for number, centre in enumerate(centres):
        if not np.isnan(dense[centre]):
            continue
        count = 0
        gaps = 0
        opened = 0
        is_open[0] = True
        values[0] = 0.0
        for at in range(1, size):
            value = dense[centre + offsets[at]]
            is_open[at] = allowed[centre + offsets[at]] & is_open[parents[at]]
            is_known = is_open[at] & (value == value)
            values[at] = value if is_known else 0.0
            missing[count] = at
            # Counted with no branch, since none could be predicted. The next cell overwrites a known one's entry.
            count += int(not is_known)
            gaps += int(is_open[at] ^ is_known)
            opened += int(is_open[at])
        if gaps >= _MOST_MISSING * opened:
            continue
        # The centre comes last, so that the first half of a Cholesky solve gives it.
        missing[count] = 0
        for i in range(count + 1):
            row = precision[missing[i]]
            side = 0.0
            for at in range(size):
                side -= row[at] * values[at]
            for j in range(i + 1):
                entry = row[missing[j]]
                own = factor[i]
                other = factor[j]
                for k in range(j):
                    entry -= own[k] * other[k]
                own[j] = entry * other[j] if j < i else 1 / np.sqrt(max(entry, 1e-30))
                side -= own[j] * pull[j] if j < i else 0.0
            pull[i] = side * factor[i, i]
        out[0, number] = pull[count] * factor[count, count]
        out[1, number] = factor[count, count] ** 2
