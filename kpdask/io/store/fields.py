"""Arrays that workers write, one task for each chunk."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import zarr
from zarr.codecs import BloscCodec

from kpdask.basics import Box
from kpdask.flushing import flush
from kpdask.io.store.layout import DRAFT
from kpdask.io.store.locks import Permit
from kpdask.io.store.place import writing

# On noisy floats and on flags alike, this is both faster and smaller than zarr's default.
CODEC = BloscCodec(cname="lz4", clevel=1, shuffle="bitshuffle")


def require_array(
    group: zarr.Group,
    path: str,
    *,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: npt.DTypeLike,
    attrs: Mapping[str, Any],
) -> zarr.Array:
    """Create an array, or keep the chunks of an earlier one with the same layout."""
    dtype = np.dtype(dtype)
    shape = tuple(map(int, shape))
    chunks = tuple(map(int, chunks))
    array = group.get(path)
    if not isinstance(array, zarr.Array) or (array.shape, array.chunks, array.dtype) != (shape, chunks, dtype):
        array = group.create_array(
            path,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=np.nan if dtype.kind == "f" else 0,
            compressors=CODEC,
            dimension_names=dims,
            attributes=dict(attrs),
            overwrite=True,
        )
    # Chunks of the fill value alone are stored too, so that an absent chunk is always a lost one.
    metadata: Any = array.metadata
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path, config={"write_empty_chunks": True}))


def chunk_key(array: zarr.Array, index: tuple[int, ...]) -> str:
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


def flush_chunks(permit: Permit, keys: Iterable[str], wait: bool) -> None:
    """Those of the draft. Even without `wait`, less is left to do when it is sealed."""
    for key in keys if permit.output.is_local else ():
        flush((permit.output.beside(DRAFT) / key).url, wait)


def field_keys(array: zarr.Array) -> Iterator[str]:
    """The files of a whole array."""
    counts = (math.ceil(size / chunk) for size, chunk in zip(array.shape, array.chunks, strict=True))
    return (chunk_key(array, index) for index in np.ndindex(*counts))


@dataclass(frozen=True)
class FieldWriter:
    """Writes arrays that share a shape and its chunks. Small and picklable."""

    permit: Permit
    arrays: tuple[zarr.Array, ...]
    flushes: bool = False

    def write(self, box: Box, *fields: np.ndarray | None) -> None:
        """Write one chunk of each array: in a result, the values, the flags, and the std or None."""
        first = self.arrays[0]
        for part, size, chunk in zip(box, first.shape, first.chunks, strict=True):
            start, stop, _ = part.indices(size)
            if start % chunk or stop != min(start + chunk, size):
                raise ValueError(f"{box} is not one chunk of shape {first.chunks}")
        pairs = list(zip(self.arrays, (field for field in fields if field is not None), strict=True))

        def write_chunks() -> None:
            self.permit.check()
            for array, field in pairs:
                array[box] = field
                index = tuple((span.start or 0) // side for span, side in zip(box, array.chunks, strict=True))
                flush_chunks(self.permit, [chunk_key(array, index)], self.flushes)

        writing(self.permit.output, write_chunks)
