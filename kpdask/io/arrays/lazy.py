"""Walking a whole array in boxes of a bounded size."""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed
from dask.tokenize import tokenize

from kpdask.basics import Box, box_shape, split, whole
from kpdask.graphs import assemble
from kpdask.io.source import Dense, Listed

BOX_CELLS = 2**22
"""32 MiB of float64: small beside a worker's memory, and large beside the cost of a task."""


def box_size(shape: Sequence[int], chunks: Sequence[int] | None, cells: int = BOX_CELLS) -> tuple[int, ...]:
    """The shape of boxes of about `cells` cells, made of whole chunks and grown from the last axis."""
    size = [min(chunk, length) for chunk, length in zip(chunks or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        size[axis] = min(shape[axis], size[axis] * max(1, cells // math.prod(size)))
    return tuple(size)


def as_dask(dense: Dense, shape: tuple[int, ...], dtype: np.dtype[Any]) -> da.Array:
    size = box_size(shape, dense.chunks)
    return assemble(shape, size, [dense.piece(box) for box in split(whole(shape), size)], dtype)


def listed_as_dask(listed: Listed, shape: tuple[int, ...], dtype: np.dtype[Any]) -> da.Array:
    """Each chunk is made dense only when it is computed, from the listed cells that fall in it."""
    size = box_size(shape, None)
    chunks = da.core.normalize_chunks(size, shape)
    put_in_order = delayed(partial(_in_flat_order, shape), pure=False)
    ordered = delayed(list, pure=False)([put_in_order(part) for part in listed.parts])
    return da.map_blocks(
        partial(_scatter, shape, dtype),
        ordered,
        chunks=chunks,
        dtype=dtype,
        meta=np.empty((0,) * len(shape), dtype),
        name=f"input-{uuid.uuid4().hex}",
    )


def _in_flat_order(shape: tuple[int, ...], part: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    indices, values = part
    flat = np.ravel_multi_index(tuple(indices), shape)
    order = np.argsort(flat)
    return flat[order], values[order]


def _scatter(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    parts: list[tuple[np.ndarray, np.ndarray]],
    block_info: Any = None,
) -> np.ndarray:
    """A chunk is a run of adjacent cells in C order, since `box_size` fills the last axes first."""
    box = tuple(slice(*side) for side in block_info[None]["array-location"])
    start = int(np.ravel_multi_index([side.start for side in box], shape))
    cells = math.prod(box_shape(box))
    spans = [slice(*np.searchsorted(flat, [start, start + cells])) for flat, _ in parts]
    places = np.concatenate([flat[span] for (flat, _), span in zip(parts, spans, strict=True)]) - start
    values = np.concatenate([values[span] for (_, values), span in zip(parts, spans, strict=True)])
    # A repeated cell gets the mean of its values, and a cell that is not listed gets 0 / 0.
    with np.errstate(invalid="ignore"):
        means = np.bincount(places, values, cells) / np.bincount(places, minlength=cells)
    return means.astype(dtype).reshape(box_shape(box))


def digest_values(shape: tuple[int, ...], chunks: tuple[int, ...] | None, read: Callable[[Box], np.ndarray]) -> str:
    """A digest of the content, for an array that has no files to look at."""
    return tokenize([tokenize(read(box)) for box in split(whole(shape), box_size(shape, chunks))])
