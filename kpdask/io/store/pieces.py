"""Ragged collections in the model: one flat array for each tile, written by workers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import zarr

from kpdask.io.store.fields import ChunkSink, chunk_key, require_array

# Bounds the memory that one chunk takes to compress.
_LONGEST_CHUNK = 2**20


def require_pieces(group: zarr.Group, path: str, lengths: Sequence[int], dtype: npt.DTypeLike) -> zarr.Array:
    """A subgroup in which row i of `values` starts with piece i, of `lengths[i]` numbers."""
    longest = int(max(lengths, default=0))
    values = require_array(
        group,
        f"{path}/values",
        dims=("piece", "position"),
        shape=(len(lengths), longest),
        chunks=(1, min(max(longest, 1), _LONGEST_CHUNK)),
        dtype=dtype,
        attrs={},
    )
    require_array(
        group,
        f"{path}/lengths",
        dims=("piece",),
        shape=(len(lengths),),
        chunks=(min(max(len(lengths), 1), _LONGEST_CHUNK),),
        dtype=np.int64,
        attrs={},
    )[:] = np.asarray(lengths, np.int64)
    return values


def piece_keys(values: zarr.Array, number: int, length: int) -> Iterator[str]:
    """The files of one piece."""
    return (chunk_key(values, (number, part)) for part in range(math.ceil(length / values.chunks[1])))


@dataclass(frozen=True)
class PieceWriter:
    """Small and picklable."""

    sink: ChunkSink
    values: zarr.Array

    def put(self, number: int, piece: np.ndarray) -> None:
        def write_piece() -> None:
            self.values[number, : piece.size] = piece

        if piece.size:
            self.sink.write(piece_keys(self.values, number, piece.size), write_piece)
