"""The packed layout that moments and normal equations share.

A record of rank r is a head and a tail, each padded to whole vectors:

    moments            head: w E[x], w            tail: w E[x x'] (lower triangle), 1
    normal equations   head: sum y w E[x], sum y^2 w    tail: sum w E[x x'], the count

so the normal equations of one side are a sum of the other side's moments over the observed cells.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from kpdask.kernels.simd import LANES, SINGLE_LANES

_CACHE_LINE_BYTES = 64
# Unpacked entries that are rotated at a time: few enough to stay in the processor's cache.
_ENTRIES_IN_CACHE = 32768


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two lines costs twice as much."""
    buffer: np.ndarray = np.zeros(prod(shape) + SINGLE_LANES, dtype)
    address = buffer.__array_interface__["data"][0]
    start = -address % _CACHE_LINE_BYTES // buffer.itemsize
    return buffer[start : start + prod(shape)].reshape(shape)


def aligned_copy(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its rows padded to whole vectors."""
    copy = aligned_zeros(len(matrix), padded(matrix.shape[1]))
    copy[:, : matrix.shape[1]] = matrix
    return copy


@dataclass(frozen=True)
class Layout:
    rank: int

    @property
    def head(self) -> int:
        return padded(self.rank + 1)

    @property
    def count(self) -> int:
        """The position of the count, just past the triangle."""
        return self.head + self.rank * (self.rank + 1) // 2

    @property
    def width(self) -> int:
        return padded(self.count + 1)

    @property
    def triangle(self) -> slice:
        return slice(self.head, self.count)

    def moments(self, mean: np.ndarray, second: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        records = aligned_zeros(len(mean), self.width)
        records[:, : self.rank] = mean
        records[:, self.rank] = 1
        records[:, self.triangle] = second
        if weight is not None:
            records *= weight[:, None]
        records[:, self.count] = 1
        return records


@lru_cache
def _triangle(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.tril_indices(rank)
    position = np.zeros((rank, rank), np.intp)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return rows, columns, position


def pack(matrices: np.ndarray) -> np.ndarray:
    rows, columns, _ = _triangle(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(triangles: np.ndarray, rank: int) -> np.ndarray:
    return triangles[..., _triangle(rank)[2]]


def diagonal(triangles: np.ndarray, rank: int) -> np.ndarray:
    return triangles[..., np.diagonal(_triangle(rank)[2])]


def outer(vectors: np.ndarray) -> np.ndarray:
    rows, columns, _ = _triangle(vectors.shape[-1])
    return vectors[..., rows] * vectors[..., columns]


def inner(left: np.ndarray, right: np.ndarray, rank: int) -> np.ndarray:
    """trace(A B) for each pair of packed symmetric matrices."""
    on_diagonal = np.einsum("ij,ij->i", diagonal(left, rank), diagonal(right, rank))
    return 2 * np.einsum("ij,ij->i", left, right) - on_diagonal


def rotate(triangles: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """basis' M basis for each packed M, a few at a time so that the unpacked copies stay in cache."""
    rank, kept = basis.shape
    rotated = np.empty((len(triangles), kept * (kept + 1) // 2))
    step = max(1, _ENTRIES_IN_CACHE // rank**2)
    for start in range(0, len(triangles), step):
        half = unpack(triangles[start : start + step], rank).reshape(-1, rank) @ basis
        whole = half.reshape(-1, rank, kept).transpose(0, 2, 1).reshape(-1, rank) @ basis
        rotated[start : start + step] = pack(whole.reshape(-1, kept, kept))
    return rotated
