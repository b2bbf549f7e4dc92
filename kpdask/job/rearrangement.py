"""The rearrangement that turns a Kronecker product into a matrix of rank one, and its inverse."""

import operator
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


def rearrange(array: Any, block: Sequence[int]) -> Any:
    """Make each block of an array one row of a matrix.

    Rows follow the grid in C order, and columns the block in C order, so `np.kron(A, B)` becomes
    `np.outer(A, B)`. Blocks that overhang the edge are padded with NaN. An array in memory gives a NumPy
    array; a dask, zarr or lazy xarray one gives a dask array, each chunk of which holds whole rows.
    """
    array = _unwrapped(array)
    block = checked_block(block, array.shape)
    grid = Configuration.of(array.shape, block).grid
    overhang = [(0, -size % side) for size, side in zip(array.shape, block, strict=True)]
    if any(after for _, after in overhang):
        array = np.pad(array.astype(np.result_type(array.dtype, np.float32)), overhang, constant_values=np.nan)
    if isinstance(array, da.Array):
        # Such chunks are runs of consecutive blocks, so that reshaping moves nothing between them.
        array = array.rechunk(box_size(array.shape, block))
    paired = array.reshape([size for pair in zip(grid, block, strict=True) for size in pair])
    order = [*range(0, paired.ndim, 2), *range(1, paired.ndim, 2)]
    return paired.transpose(order).reshape(prod(grid), prod(block))


def unrearrange(matrix: Any, block: Sequence[int], shape: Sequence[int]) -> Any:
    """The array of the given shape that `rearrange` turns into `matrix`. Any padding is cropped."""
    matrix, shape = _unwrapped(matrix), checked_sizes(shape, "shape")
    block = checked_block(block, shape)
    expected = prod(Configuration.of(shape, block).grid), prod(block)
    if matrix.shape != expected:
        raise OptionError(
            f"The block {format_shape(block)} on the shape {format_shape(shape)} gives a matrix of "
            f"{format_shape(expected)}, but this one is {format_shape(matrix.shape)}. Check both."
        )
    if not isinstance(matrix, da.Array):
        return _assemble(matrix, block, shape)
    size = box_size(shape, block)
    shapes = [box_shape(box) for box in split(whole(shape), size)]
    rows = tuple(prod(Configuration.of(each, block).grid) for each in shapes)
    runs = matrix.rechunk((rows, -1)).to_delayed().ravel()
    pieces = np.empty(len(shapes), object)
    for number, (run, each) in enumerate(zip(runs, shapes, strict=True)):
        pieces[number] = da.from_delayed(dask.delayed(_assemble)(run, block, each), each, matrix.dtype)
    return da.block(pieces.reshape(Configuration.of(shape, size).grid).tolist())


def _assemble(rows: np.ndarray, block: Shape, shape: Shape) -> np.ndarray:
    grid = Configuration.of(shape, block).grid
    order = [axis + side for axis in range(len(shape)) for side in (0, len(shape))]
    padded = rows.reshape(grid + block).transpose(order).reshape(np.multiply(grid, block))
    return padded[whole(shape)]


def _unwrapped(array: Any) -> Any:
    """A NumPy or a dask array."""
    if isinstance(array, xr.DataArray):
        is_on_disk = array.chunks is None and "source" in array.encoding
        array = array.chunk("auto").data if is_on_disk else array.data
    if not isinstance(array, da.Array):
        if hasattr(array, "chunks"):
            array = da.from_array(array)
        elif np.ma.isMaskedArray(array):
            array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
        else:
            array = np.asarray(array)
    if array.dtype.kind not in "biufc" or array.ndim == 0:
        raise InputError("Only an array of numbers can be rearranged. To read a file, use kpdask.open_array.")
    if np.isnan(array.shape).any():
        raise InputError("This dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    return array


def checked_sizes(sizes: Any, what: str) -> Shape:
    try:
        checked = tuple(map(operator.index, sizes))
    except TypeError:
        checked = ()
    if not checked or min(checked) < 1:
        raise OptionError(f"The {what} needs a positive whole number for each axis, not {sizes!r}.")
    return checked


def checked_block(block: Any, shape: Shape) -> Shape:
    checked = checked_sizes(block, "block")
    if len(checked) != len(shape) or any(map(operator.gt, checked, shape)):
        raise OptionError(
            f"The block {format_shape(checked)} does not fit the shape {format_shape(shape)}. "
            "Give one side for each axis, none longer than its axis."
        )
    return checked
