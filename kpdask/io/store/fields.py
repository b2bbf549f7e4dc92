"""Arrays that workers write, one task for each chunk."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import numpy.typing as npt
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec
from zarr.storage import StorePath, WrapperStore

from kpdask.basics import Box, whole
from kpdask.errors import OutputError
from kpdask.flushing import flush
from kpdask.io.store.place import Place, writing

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
    """Create an array, unless it is there with the same layout, and open it for writing whole chunks."""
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
    return for_whole_chunks(array.metadata, array.store, array.path)


def for_whole_chunks(metadata: Any, store: Store, path: str) -> zarr.Array:
    """Chunks of the fill value alone are stored too, so that an absent chunk is always a lost one."""
    store_path = StorePath(_WriteOnly(store), path)
    return zarr.Array(zarr.AsyncArray(metadata, store_path, config={"write_empty_chunks": True}))


class _WriteOnly(WrapperStore[Any]):
    """zarr would merge a part of a chunk into what is there, which may be torn. Each chunk has one writer."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> None:
        return None


def chunk_key(array: zarr.Array, index: tuple[int, ...]) -> str:
    return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


@dataclass(frozen=True)
class ChunkSink:
    """Where one attempt's tasks write. They need no lease, since no other attempt's output comes from there."""

    draft: Place
    output: Place
    waits: bool = False
    """For each chunk to be on the disk. Otherwise its flush is only begun, so that less is left for the seal."""

    def write(self, keys: Iterable[str], write_chunks: Callable[[], None]) -> None:
        files = [self.draft / key for key in keys]

        def write_and_flush() -> None:
            if not self.draft.is_local:
                write_chunks()
                return
            # zarr would make the folders again, for nobody.
            if not self.draft.exists():
                raise OutputError(f"The draft of {self.output} has gone. Run the job again with --resume.")
            write_chunks()
            for file in files:
                flush(file.url, self.waits)

        writing(self.output, write_and_flush)


def field_keys(array: zarr.Array) -> Iterator[str]:
    """The files of a whole array."""
    return box_keys(array, whole(array.shape))


def box_keys(array: zarr.Array, box: Box) -> Iterator[str]:
    """The files that hold a box."""
    spans = zip(box, array.chunks, strict=True)
    indices = product(*(range(span.start // side, math.ceil(span.stop / side)) for span, side in spans))
    return (chunk_key(array, index) for index in indices)


@dataclass(frozen=True)
class FieldWriter:
    """Writes arrays that share a shape and its chunks. Small and picklable."""

    sink: ChunkSink
    arrays: tuple[zarr.Array, ...]

    def write(self, box: Box, *fields: np.ndarray | None) -> None:
        """Write whole chunks of each array: in a result, the values, the flags, and the std or None."""
        first = self.arrays[0]
        box = tuple(slice(*span.indices(size)[:2]) for span, size in zip(box, first.shape, strict=True))
        for span, size, chunk in zip(box, first.shape, first.chunks, strict=True):
            if span.start % chunk or (span.stop % chunk and span.stop != size):
                raise ValueError(f"{box} is not made of whole chunks of shape {first.chunks}")
        pairs = list(zip(self.arrays, (field for field in fields if field is not None), strict=True))

        def write_chunks() -> None:
            for array, field in pairs:
                array[box] = field

        self.sink.write((key for array in self.arrays for key in box_keys(array, box)), write_chunks)
