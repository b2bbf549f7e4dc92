"""Stored arrays as every gridded format presents them, before any decoding."""

import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.tokenize import tokenize

from kpdask.basics import Box, cached, split, whole
from kpdask.errors import InputError
from kpdask.graphs import task
from kpdask.io.location import reading

Fetch = Callable[[Box], Callable[[], np.ndarray] | da.Array]
"""Gives, for a box, a small picklable job that returns an array of its own, or else a dask array."""
_MOST_NAMES = 8
"""Keeps a message on a line or two."""


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Fetch
    dims: tuple[str, ...] | None = None
    chunks: tuple[int, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    format_marks: dict[str, Any] = field(default_factory=dict)
    """Gap marks that the format declares outside the attributes, by how a note names them."""
    notes: tuple[str, ...] = ()
    fingerprint: Callable[[], str] | None = None
    """None where a digest of the whole file serves."""
    absent_chunks: Callable[[], int] | None = None
    stored_boxes: Callable[[], list[Box]] | None = None
    """Where chunks may be absent: the boxes of those that are there."""
    from_text: bool = False
    """Whether --missing may name words, which the parser has turned into NaN."""
    decoded: bool = False
    """Whether gaps are NaN and values unpacked already, so that no rule may be applied again."""
    is_in_dataset: bool = False
    """Whether its key is its name, slashes and all, and no path."""
    coordinates: tuple[str, ...] = ()
    """The keys of some that no attribute names. An attribute could not hold a name with a blank."""

    @property
    def is_stored(self) -> bool:
        return isinstance(self.fetch, _FromStorage)

    @cached
    def all_values(self) -> np.ndarray:
        """For a coordinate, which the many variables of a file would each read again."""
        return np.asarray(self.read())

    def bare(self) -> "Variable":
        """Just what reading needs, which is small and picklable if it is stored."""
        return Variable(self.shape, self.dtype, self.fetch)

    def read(self, box: Box | None = None) -> np.ndarray:
        job = self.fetch(box or whole(self.shape))
        if isinstance(job, da.Array):
            return job.compute()
        return job()

    def piece(self, convert: Callable[[np.ndarray], np.ndarray], box: Box) -> Delayed:
        job = self.fetch(box)
        if isinstance(job, da.Array):
            return delayed(partial(_convert_copy, convert), pure=False)(job)
        return task(run_converted, convert, job)


@dataclass(frozen=True)
class Container:
    """The arrays in a file, a store or a dataset, by their path within it."""

    variables: dict[str, Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    default: str | None = None
    """The variable that the path itself points to."""
    coords: xr.Dataset | None = None
    """Coordinates that are decoded already."""
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each group, by its path."""


def own_name(key: str, variable: Variable) -> str:
    return key if variable.is_in_dataset else posixpath.basename(key)


def group_of(key: str, variable: Variable) -> str:
    return "" if variable.is_in_dataset else posixpath.dirname(key)


def is_vector(shape: Sequence[int]) -> bool:
    """MATLAB and others give a vector, and even a single number, two axes."""
    return len([length for length in shape if length > 1]) <= 1


def is_sparse(array: Any) -> bool:
    """Whether it is one of scipy's or of pydata's sparse arrays. The latter library need not be installed."""
    return hasattr(array, "nnz") and hasattr(array, "asformat")


def some_names(names: Sequence[str]) -> str:
    """The first few, for a message."""
    shown = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        return f"{shown} and {len(names) - _MOST_NAMES:,} more"
    return shown


def run_converted(convert: Callable[[np.ndarray], np.ndarray], job: Callable[[], np.ndarray]) -> np.ndarray:
    return convert(job())


def _convert_copy(convert: Callable[[np.ndarray], np.ndarray], shared: np.ndarray) -> np.ndarray:
    return convert(_own_copy(shared))


def _own_copy(array: Any) -> np.ndarray:
    if np.ma.isMaskedArray(array):
        return array.copy()
    if is_sparse(array):
        raise InputError(
            "The array has sparse chunks where dense ones were expected. Pass it alone, not in a Dataset, and let a "
            "dask array declare its chunks, as in array.map_blocks(scipy.sparse.csr_array)."
        )
    return np.array(array, order="C")


def check_shape_is_known(array: da.Array) -> None:
    if np.isnan(array.shape).any():
        raise InputError("The dask array's shape is unknown. Call its compute_chunk_sizes() first.")


def held(array: Any, **description: Any) -> Variable:
    """A NumPy or dask array. Each job carries only its own slice."""
    if isinstance(array, da.Array):
        check_shape_is_known(array)
        description |= {"fetch": array.__getitem__, "chunks": array.chunksize}
    else:
        description["fetch"] = lambda box: partial(_own_copy, array[box])
    if np.ma.isMaskedArray(array):
        description["notes"] = ("The masked array's masked cells are gaps.",)
    description.setdefault("fingerprint", lambda: tokenize(array))
    return Variable(array.shape, array.dtype, **description)


def from_storage(read: Callable[[Box], np.ndarray], name: str, chunks: tuple[int, ...] | None = None) -> Fetch:
    """Jobs that call `read` with retries, and whose failures name the file and the place."""
    return _FromStorage(partial(_read_box, read, name, chunks))


@dataclass(frozen=True)
class _FromStorage:
    read: Callable[[Box], np.ndarray]

    def __call__(self, box: Box) -> Callable[[], np.ndarray]:
        return partial(self.read, box)


def _read_box(read: Callable[[Box], np.ndarray], name: str, chunks: tuple[int, ...] | None, box: Box) -> np.ndarray:
    place = ", ".join(f"{side.start}:{side.stop}" for side in box)
    try:
        return reading(partial(read, box), f"cells [{place}] of {name}")
    except InputError as error:
        if chunks is not None and not isinstance(error.__cause__, OSError):
            for chunk in split(box, chunks):  # to name the very chunk that is damaged
                _read_box(read, name, None, chunk)
        raise
