"""Cholesky factors and inverses of eight matrices at a time, one in each lane. Triangles are packed by rows.

Each is made of dot products, which are taken four by two: that halves the loads and hides the latency of the sums.
Past the last row or column, the last is simply done again.
"""

from typing import Any

import numpy as np

from kpdask.kernels.jit import inner_kernel
from kpdask.kernels.records import aligned_zeros
from kpdask.kernels.simd import LANES, load, root_above, splat, store

_PRODUCTS = 8 * LANES


def room_for(rank: int) -> np.ndarray:
    """For eight dot products, and then the columns of an inverse factor."""
    return aligned_zeros(_PRODUCTS + (rank + 1) * (rank + 2) * LANES)


@inner_kernel
def _row(i: int) -> int:
    return (i * (i + 1) >> 1) * LANES


@inner_kernel
def _column(j: int, rank: int) -> int:
    # An odd stride spreads the columns over the cache.
    return _PRODUCTS + min(j, rank - 1) * (rank | 1) * LANES


@inner_kernel
def _dots(left: np.ndarray, four: Any, right: np.ndarray, two: Any, start: int, stop: int, room: np.ndarray) -> None:
    """Product 2 m + n is that of the m-th stretch of `left` and the n-th of `right`."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for k in range(start * LANES, stop * LANES, LANES):
        x = load(right, two[0] + k)
        y = load(right, two[1] + k)
        p = load(left, four[0] + k)
        q = load(left, four[1] + k)
        r = load(left, four[2] + k)
        s = load(left, four[3] + k)
        a = a + p * x
        b = b + p * y
        c = c + q * x
        d = d + q * y
        e = e + r * x
        f = f + r * y
        g = g + s * x
        h = h + s * y
    for at, product in enumerate((a, b, c, d, e, f, g, h)):
        store(room, at * LANES, product)


@inner_kernel
def factorise(matrix: np.ndarray, rank: int, floor: Any, room: np.ndarray) -> None:
    """In place. The diagonal is left as its reciprocal."""
    last = rank - 1
    one = splat(1.0)
    for j in range(0, rank, 2):
        at = j * LANES
        first = one
        second = one
        tie = one
        for top in range(j, rank, 4):
            rows = _row(top), _row(min(top + 1, last)), _row(min(top + 2, last)), _row(min(top + 3, last))
            _dots(matrix, rows, matrix, (_row(j), _row(min(j + 1, last))), 0, j, room)
            for i in range(top, min(top + 4, rank)):
                place = _row(i) + at
                product = 2 * (i - top) * LANES
                entry = load(matrix, place) - load(room, product)
                if i == j:
                    first = one / root_above(entry, floor)
                    store(matrix, place, first)
                    continue
                entry = entry * first
                store(matrix, place, entry)
                rest = load(matrix, place + LANES) - load(room, product + LANES)
                if i == j + 1:
                    tie = entry
                    second = one / root_above(rest - entry * entry, floor)
                store(matrix, place + LANES, second if i == j + 1 else (rest - entry * tie) * second)


@inner_kernel
def invert(factor: np.ndarray, rank: int, room: np.ndarray) -> None:
    """Replace the factor L by inv(L L')."""
    last = rank - 1
    for j in range(0, rank, 4):
        columns = _column(j, rank), _column(j + 1, rank), _column(j + 2, rank), _column(j + 3, rank)
        for i in range(j, rank, 2):
            upper = _row(i)
            lower = _row(min(i + 1, last))
            at = i * LANES
            _dots(room, columns, factor, (upper, lower), j, i, room)
            for c in range(j, min(j + 4, rank)):
                product = 2 * (c - j) * LANES
                # The comparisons give the identity matrix, with no branch.
                entry = (splat(np.float64(c == i)) - load(room, product)) * load(factor, upper + at)
                store(room, _column(c, rank) + at, entry)
                if i < last:
                    entry = (
                        splat(np.float64(c == i + 1)) - load(room, product + LANES) - load(factor, lower + at) * entry
                    )
                    store(room, _column(c, rank) + at + LANES, entry * load(factor, lower + at + LANES))
    for j in range(0, rank, 4):
        columns = _column(j, rank), _column(j + 1, rank), _column(j + 2, rank), _column(j + 3, rank)
        for i in range(j, rank, 2):
            _dots(room, columns, room, (_column(i, rank), _column(i + 1, rank)), i, rank, room)
            for row in range(i, min(i + 2, rank)):
                for c in range(j, min(j + 4, row + 1)):
                    store(factor, _row(row) + c * LANES, load(room, (2 * (c - j) + row - i) * LANES))
