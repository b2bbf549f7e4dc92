"""The rearrangement that turns a Kronecker product into a matrix of rank one, and its inverse."""

from collections.abc import Sequence
from math import prod
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from kpdask.basics import Shape, box_shape, format_shape, split, whole
from kpdask.errors import InputError, OptionError
from kpdask.geometry.configuration import Configuration
from kpdask.io.arrays.lazy import box_size
from kpdask.job.shape_checks import checked_block, checked_sizes


def blocks_to_rows(array: Any, block: Sequence[int]) -> Any:
    array = _unwrapped(array)
    block = checked_block(block, array.shape)
    grid = Configuration.of(array.shape, block).grid
    overhangs = [-length % side for length, side in zip(array.shape, block, strict=True)]
    if any(overhangs):
        padding = [(0, overhang) for overhang in overhangs]
        array = np.pad(_as_floats(array), padding, constant_values=np.nan)
    if isinstance(array, da.Array):
        # Such chunks are runs of consecutive blocks, so that reshaping moves nothing between them.
        array = array.rechunk(box_size(array.shape, block))
    paired = array.reshape([size for pair in zip(grid, block, strict=True) for size in pair])
    grid_axes = range(0, paired.ndim, 2)
    block_axes = range(1, paired.ndim, 2)
    return paired.transpose([*grid_axes, *block_axes]).reshape(prod(grid), prod(block))


def rows_to_blocks(matrix: Any, block: Sequence[int], shape: Sequence[int]) -> Any:
    matrix = _unwrapped(matrix)
    shape = checked_sizes(shape, "shape")
    block = checked_block(block, shape)
    expected = (_count_blocks(shape, block), prod(block))
    if matrix.shape != expected:
        raise OptionError(
            f"The block {format_shape(block)} on the shape {format_shape(shape)} gives a matrix of "
            f"{format_shape(expected)}, but this one is {format_shape(matrix.shape)}. Check both."
        )
    if isinstance(matrix, da.Array):
        return _assemble_lazily(matrix, block, shape)
    return _assemble(matrix, block, shape)


def _count_blocks(shape: Shape, block: Shape) -> int:
    return prod(Configuration.of(shape, block).grid)


def _assemble(rows: np.ndarray, block: Shape, shape: Shape) -> np.ndarray:
    grid = Configuration.of(shape, block).grid
    ndim = len(shape)
    paired_axes = [each for axis in range(ndim) for each in (axis, ndim + axis)]
    padded = rows.reshape(grid + block).transpose(paired_axes).reshape(np.multiply(grid, block))
    return padded[whole(shape)]


def _assemble_lazily(matrix: da.Array, block: Shape, shape: Shape) -> da.Array:
    """Each chunk is made of one run of rows."""
    chunk = box_size(shape, block)
    chunk_shapes = [box_shape(box) for box in split(whole(shape), chunk)]
    row_counts = tuple(_count_blocks(chunk_shape, block) for chunk_shape in chunk_shapes)
    runs = matrix.rechunk((row_counts, -1)).to_delayed().ravel()
    chunks = np.empty(len(chunk_shapes), object)
    for number, (run, chunk_shape) in enumerate(zip(runs, chunk_shapes, strict=True)):
        assembled = dask.delayed(_assemble)(run, block, chunk_shape)
        chunks[number] = da.from_delayed(assembled, chunk_shape, matrix.dtype)
    return da.block(chunks.reshape(Configuration.of(shape, chunk).grid).tolist())


def _unwrapped(array: Any) -> Any:
    """A NumPy or a dask array."""
    if isinstance(array, xr.DataArray):
        is_on_disk = array.chunks is None and "source" in array.encoding
        if is_on_disk:
            array = array.chunk("auto")
        array = array.data
    if not isinstance(array, da.Array):
        if hasattr(array, "chunks"):
            array = da.from_array(array)
        elif np.ma.isMaskedArray(array):
            array = np.ma.filled(_as_floats(array), np.nan)
        else:
            array = np.asarray(array)
    if array.dtype.kind not in "biufc" or array.ndim == 0:
        raise InputError("Only an array of numbers can be rearranged. To read a file, use kpdask.open_array.")
    if np.isnan(array.shape).any():
        raise InputError("This dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    return array


def _as_floats(array: Any) -> Any:
    """So that it can hold NaN."""
    return array.astype(np.result_type(array.dtype, np.float32))
