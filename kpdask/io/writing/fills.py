"""A result, seen from the input that it fills."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kpdask.basics import FILLED, IRRECOVERABLE, Box, cached
from kpdask.io.arrays.lazy import box_size
from kpdask.io.arrays.variable import Variable
from kpdask.io.gaps import Decoding
from kpdask.io.source import Labels
from kpdask.io.store.labels import storable

STD = "_std"
FLAG = "_flag"
_LEAST_BOX_CELLS = 2**14
"""For an array without chunks: long enough a run to be read at the disk's speed."""
_MOST_BOX_CELLS = 2**23
"""A check holds a box of the input, of the output and of the result at once."""


def is_changed(flags: Any, denoise: bool) -> Any:
    """Masked cells, and gaps that were to be left, stay as the input has them."""
    if denoise:
        return flags <= IRRECOVERABLE
    return (flags == FILLED) | (flags == IRRECOVERABLE)


@dataclass(frozen=True)
class Fills:
    labels: Labels
    """Of the input."""
    result: xr.Dataset
    extras: tuple[str, ...] = ()
    """The suffixes of the arrays that are written too: STD, FLAG, and for an export those of the draws."""
    denoise: bool = False
    regular: bool = False
    """Whether --regular was given. A series of a long table may lack steps though the table as a whole does not."""
    store: str | None = None
    """Where `result` is read from box by box, without dask. A task can then carry it."""

    @cached
    def stored(self) -> tuple[Labels, ...]:
        """Each variable under the names that it has in the result."""
        return storable(self.labels).fields

    def variable(self, number: int, suffix: str = "") -> xr.Variable:
        return self.result[self.stored[number].name + suffix].variable

    @cached
    def steps(self) -> "Steps | None":
        """Where the result has a regular time axis in place of the input's."""
        if not self.regular:
            return None
        for axis, dim in enumerate(self.stored[0].dims):
            given = self.stored[0].coords.indexes.get(dim)
            regular = self.result.indexes.get(dim)
            if given is None or regular is None or not _can_hold_times(given):
                continue
            if not np.array_equal(given, regular) and not given.equals(regular):
                return Steps(axis, regular, regular.get_indexer(given, method="nearest"))
        return None


def _can_hold_times(index: pd.Index) -> bool:
    return index.dtype.kind in "iufM" or isinstance(index, xr.CFTimeIndex)


@dataclass(frozen=True)
class Steps:
    axis: int
    times: pd.Index
    positions: np.ndarray
    """Of each of the input's steps among `times`."""


@dataclass(frozen=True)
class ResultArray:
    """One array of a result, with its axes in the order in which the input stores them."""

    variable: xr.Variable
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.variable.dtype.name)

    def __getitem__(self, box: Box) -> np.ndarray:
        within = tuple(box[at] for at in np.argsort(self.axes))
        return np.asarray(self.variable[within]).transpose(self.axes)

    def box_size(self, chunks: tuple[int, ...] | None) -> tuple[int, ...]:
        """Whole stored chunks, and as near the result's chunks as memory allows, so that each is unpacked seldom."""
        result_chunks = self.variable.encoding.get("chunks", (1,) * len(self.axes))
        size = list(chunks or box_size(self.shape, None, _LEAST_BOX_CELLS))
        wanted = [math.ceil(result_chunks[axis] / side) * side for axis, side in zip(self.axes, size, strict=True)]
        while math.prod(size) * 2 <= _MOST_BOX_CELLS:
            shortfalls = np.divide(wanted, size)
            if shortfalls.max() <= 1:
                break
            axis = int(np.argmax(shortfalls))
            size[axis] = min(2 * size[axis], wanted[axis])
        return box_size(self.shape, size)


@dataclass(frozen=True)
class ReaderArray:
    """A stored array, as this package's reader gives it."""

    variable: Variable

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.variable.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.variable.read(box)


@dataclass(frozen=True)
class ArrayFills:
    """One stored array's part of a result."""

    key: str
    stored: Variable
    decoding: Decoding
    fills: Fills
    number: int
    axes: tuple[int, ...]

    def cells(self, suffix: str = "") -> ResultArray:
        return ResultArray(self.fills.variable(self.number, suffix), self.axes)

    def lazy(self, suffix: str = "") -> Any:
        """A dask array, unless the result is in memory."""
        variable = as_chunked(self.fills.variable(self.number, suffix))
        return variable.data.transpose(self.axes)

    def extra_attrs(self, suffix: str) -> dict[str, Any]:
        attrs = dict(self.fills.variable(self.number, suffix).attrs)
        if suffix == FLAG:
            attrs["flag_values"] = np.array(attrs["flag_values"], np.uint8)
        return attrs


def as_chunked(variable: xr.Variable) -> xr.Variable:
    """A variable of a store as a dask array, so that it is never loaded whole. Any other stays as it is."""
    chunks = variable.encoding.get("chunks")
    if chunks is None or variable.chunks is not None or variable._in_memory:
        return variable
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
