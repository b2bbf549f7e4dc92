"""What every reader hands to the rest of the package."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from kpdask.basics import Box


@dataclass(frozen=True)
class Labels:
    """The description of an array, which the result inherits."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    """float32 or float64: the type of the decoded values and of the result."""
    coords: xr.Dataset = field(default_factory=xr.Dataset)
    """Coordinates, bounds and grid mapping. Its attributes are the input's global ones."""
    attrs: dict[str, Any] = field(default_factory=dict)
    """The variable's attributes, without those of packing and gap marks."""
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    """As declared, in the units of the decoded values."""
    variables: tuple["Labels", ...] = ()
    """Where several are filled together, the last axis numbers them, and each has the other axes."""
    unmarked_packing: tuple[float, float] | None = None
    """The scale and offset of packed integers that declare no mark of gaps, and so may hold one undeclared."""

    @property
    def fields(self) -> tuple["Labels", ...]:
        """What the result has a NAME, NAME_flag and NAME_std for."""
        return self.variables or (self,)

    def with_coords(self, coords: xr.Dataset, shape: tuple[int, ...] | None = None) -> "Labels":
        """`shape` is that of one variable."""
        fields = [replace(each, shape=shape or each.shape, coords=coords) for each in self.fields]
        return Labels.joined(fields, coords) if self.variables else fields[0]

    @classmethod
    def joined(cls, variables: Sequence["Labels"], coords: xr.Dataset) -> "Labels":
        """The labels of variables that share their dimensions, side by side."""
        first = variables[0]
        axis = "variable"
        while axis in {*first.dims, *coords.variables}:
            axis += "_"
        name = ", ".join(each.name for each in variables)
        dtype = np.result_type(*(each.dtype for each in variables))
        parts = tuple(replace(each, coords=coords) for each in variables)
        return cls(name, (*first.dims, axis), (*first.shape, len(parts)), dtype, coords, variables=parts)


@dataclass(frozen=True)
class Dense:
    """An array that is read box by box."""

    chunks: tuple[int, ...] | None
    """The stored chunk shape, or None where any box is as cheap to read as another."""
    piece: Callable[[Box], Delayed]
    """A task that gives the box as a NumPy array."""
    is_stored: bool = False
    """Whether `piece` is small and picklable and its tasks need no others, so that a worker can call it."""


@dataclass(frozen=True)
class Listed:
    """A list of observed cells, in parts of a million or so."""

    parts: Sequence[Delayed]
    """Each gives (indices, values): int64 of shape (ndim, n), 0-based, in range; and n values, none NaN."""
    count: int
    """How many cells are listed, repeats included. An upper bound will do."""


@dataclass(frozen=True)
class Source:
    """An opened input. Values are decoded to `labels.dtype`, with NaN at the gaps."""

    labels: Labels
    data: Dense | Listed
    mask: Dense | None
    """Boolean pieces, broadcast to the box: True where cells may be fitted and filled."""
    origin: str
    """How messages name the input."""
    paths: tuple[str, ...]
    """Every file, folder or URL that is read, the mask's too. Empty for an array in memory."""
    notes: tuple[str, ...]
    """Sentences for the user: the rule that marks the gaps, and each reading that was taken."""
    fingerprint: Callable[[], str]
    """A digest that changes when the input does."""
    absent_chunks: Callable[[], int] | None = None
    """For zarr: counts the stored objects (chunks, or shards) that are absent and read as the fill value."""
    stored_boxes: Callable[[], list[Box]] | None = None
    """For zarr: the boxes of the stored objects that are there."""
    odd_cells: np.ndarray | None = None
    """For a table: the cells that are neither numbers nor gaps, as rising flat positions. They read as NaN."""
    predictors: Mapping[str, str] = field(default_factory=dict)
    """The coordinates that inform the fill, each with its name in the input."""

    def mask_piece(self, box: Box) -> Delayed | None:
        if self.mask is None:
            return None
        return self.mask.piece(box)
