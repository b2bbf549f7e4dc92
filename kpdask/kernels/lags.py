"""The lags at which a Kronecker product repeats itself, whatever its factors.

Two cells that lie whole blocks apart have the same position, so their product holds the square of an entry of B. Such
products agree in sign over a block, while those at any other lag do not.
"""

from functools import partial

import numpy as np

from kpdask.kernels.jit import inner_kernel, kernel


@partial(kernel, fastmath={"reassoc", "contract"})
def agreement_by_lag(
    starts: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    box_width: int,
    length: int,
    out: np.ndarray,
) -> None:
    """For a band of lines, cut into boxes: add how far the products at each lag agree in a box, and its square."""
    cursor = starts.copy()
    sums = np.zeros((length, 2), np.float32)
    # While a box has fewer pairs than there are lags, theirs are listed, and the others need no visit.
    touched = np.empty(2 * length, np.uint32)
    for box_start in range(0, length, box_width):
        pairs = 0
        for line in range(len(cursor)):
            end = ends[line]
            while cursor[line] < end and places[cursor[line]] < box_start + box_width:
                cell = cursor[line]
                for later in range(np.uint64(cell + 1), np.uint64(end)):
                    apart = np.uint64(places[later] - places[cell])
                    product = values[cell] * values[later]
                    sums[apart, 0] += product
                    sums[apart, 1] += product * product
                if pairs < length:
                    for later in range(cell + 1, end):
                        touched[pairs + later - cell - 1] = places[later] - places[cell]
                pairs += end - cell - 1
                cursor[line] += 1
        if pairs < length:
            for lag in touched[:pairs]:
                _close(sums, lag, out)
        else:
            for lag in range(length - box_start):
                _close(sums, lag, out)


@inner_kernel
def _close(sums: np.ndarray, lag: int, out: np.ndarray) -> None:
    """Count one box's products at a lag, and clear them."""
    agreement = sums[lag, 0] * sums[lag, 0] - sums[lag, 1]
    out[0, lag] += agreement
    out[1, lag] += agreement * agreement
    sums[lag, 0] = 0
    sums[lag, 1] = 0
