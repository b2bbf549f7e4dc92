"""Ragged collections in the model: one flat array for each tile, written and read by workers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import zarr

from kpdask.errors import InputError
from kpdask.io.location import reading
from kpdask.io.store.fields import chunk_key, flush_chunks, open_model_array, require_array
from kpdask.io.store.labels import node_name
from kpdask.io.store.locks import Permit
from kpdask.io.store.place import Place, require_files, writing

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

    permit: Permit
    values: zarr.Array
    flushes: bool = False

    def put(self, number: int, piece: np.ndarray) -> None:
        def write_piece() -> None:
            self.permit.check()
            self.values[number, : piece.size] = piece
            flush_chunks(self.permit, piece_keys(self.values, number, piece.size), self.flushes)

        if piece.size:
            writing(self.permit.output, write_piece)


@dataclass(frozen=True)
class Shelf:
    """Reads the pieces of a stored model. Small and picklable."""

    place: Place
    group: str

    def get(self, name: str, number: int) -> np.ndarray:
        return reading(lambda: self._read(f"{self.group}/{node_name(name)}", number), str(self.place))

    def _read(self, path: str, number: int) -> np.ndarray:
        values, lengths = (open_model_array(self.place, f"{path}/{part}") for part in ("values", "lengths"))
        if number >= lengths.shape[0]:
            raise InputError(f"The model in {self.place} is damaged: {path!r} has too few pieces. Fit it again.")
        length = int(np.asarray(lengths[number]))
        length_key = chunk_key(lengths, (number // lengths.chunks[0],))
        require_files(self.place, (length_key, *piece_keys(values, number, length)))
        piece = np.asarray(values[number, :length]) if length else np.empty(0, values.dtype)
        # Like scratch data, so that one compiled kernel serves both.
        piece.flags.writeable = False
        return piece
