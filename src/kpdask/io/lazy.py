"""Walking a whole array in boxes of a bounded size."""

import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from kpdask.io.readers.variable import split, whole
from kpdask.io.source import Box, Dense

BOX_CELLS = 2**22


def box_size(shape: Sequence[int], chunks: Sequence[int] | None, cells: int = BOX_CELLS) -> tuple[int, ...]:
    """The shape of boxes of about `cells` cells, made of whole chunks and grown from the last axis."""
    size = [min(chunk, length) for chunk, length in zip(chunks or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        size[axis] = min(shape[axis], size[axis] * max(1, cells // math.prod(size)))
    return tuple(size)


def as_dask(dense: Dense, shape: tuple[int, ...], dtype: np.dtype[Any]) -> da.Array:
    size = box_size(shape, dense.chunks)
    return from_pieces([dense.piece(box) for box in split(whole(shape), size)], shape, size, dtype)


def from_pieces(
    pieces: Sequence[Delayed], shape: tuple[int, ...], size: tuple[int, ...], dtype: np.dtype[Any]
) -> da.Array:
    """The array whose chunks of shape `size` are `pieces`, in C order."""
    name = f"input-{uuid.uuid4().hex}"
    chunks = da.core.normalize_chunks(size, shape)
    places = np.ndindex(*map(len, chunks))
    layer = {(name, *place): piece.key for place, piece in zip(places, pieces, strict=True)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=pieces)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), dtype))


def digest_values(
    shape: tuple[int, ...], chunks: tuple[int, ...] | None, read: Callable[[Box], np.ndarray]
) -> str:
    """A digest of the content, for an array that has no files to look at."""
    return tokenize([tokenize(read(box)) for box in split(whole(shape), box_size(shape, chunks))])
