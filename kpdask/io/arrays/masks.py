"""The mask that says which cells may be fitted and filled, lined up with the data."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from kpdask.basics import Box, box_shape, format_shape
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import choose_variable, coordinates_of, decoding_of, list_variables
from kpdask.io.arrays.variable import Container, Variable
from kpdask.io.gaps import Decoding
from kpdask.io.options import ReadOptions
from kpdask.io.source import Dense, Labels

_COORDINATE_TOLERANCE = 0.05
"""As a share of the grid's smallest step. It allows for coordinates that were rounded, and not for a shift."""


def choose_mask(container: Container, origin: str) -> str:
    """The variable that serves, where a whole file or dataset is given as the mask."""
    named = [key for key in container.variables if "mask" in key.lower()]
    if len(named) == 1 and container.default is None:
        return named[0]
    try:
        return choose_variable(container, ReadOptions(), origin)[0]
    except InputError:
        raise InputError(
            f"{origin} must hold one array, or one with 'mask' in its name, to serve as the mask. "
            f"It holds: {list_variables(container.variables)}."
        ) from None


def line_up_mask(container: Container, key: str, labels: Labels, origin: str) -> tuple[Dense, str]:
    """The mask's pieces and a note on how it was lined up."""
    variable = container.variables[key]
    # A storage fill value of 1 is the usual way to keep a mask that is mostly set small.
    marks = {rule: mark for rule, mark in variable.format_marks.items() if mark != 1}
    decoding, _ = decoding_of(replace(variable, format_marks=marks), origin, None)
    by_name = variable.dims is not None and set(variable.dims) <= set(labels.dims)
    ndim = len(labels.shape)
    if by_name:
        axes = tuple(labels.dims.index(dim) for dim in variable.dims or ())
    else:
        axes = tuple(range(ndim - len(variable.shape), ndim))
    if not _broadcasts(variable.shape, axes, labels.shape):
        raise InputError(
            f"The mask {origin} has the shape {format_shape(variable.shape, spaced=True)}, which does not fit "
            f"the data's {format_shape(labels.shape, spaced=True)} ({', '.join(labels.dims)}). "
            "It needs the data's dimension names, or the lengths of its last axes."
        )
    if by_name:
        _check_coordinates(coordinates_of(container, key), labels.coords, origin)
    note = (
        f"Cells are neither fitted nor filled where the mask {origin} is zero or a gap. "
        f"Its dimensions are {', '.join(labels.dims[axis] for axis in axes)}."
    )
    return Dense(None, partial(_piece, variable.bare(), decoding, axes), variable.is_stored), note


def _broadcasts(shape: tuple[int, ...], axes: tuple[int, ...], data_shape: tuple[int, ...]) -> bool:
    """`axes` says which of the data's each axis of the mask is."""
    if len(set(axes)) < len(axes) or any(axis < 0 for axis in axes):
        return False
    return all(length in (1, data_shape[axis]) for axis, length in zip(axes, shape, strict=True))


def _check_coordinates(mask: xr.Dataset, data: xr.Dataset, origin: str) -> None:
    for dim in set(mask.indexes) & set(data.indexes):
        ours = mask[dim].values
        theirs = data[dim].values
        if len(ours) == 1:
            continue
        if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
            step = np.abs(np.diff(theirs.astype(float))).min()
            same = np.allclose(ours, theirs, rtol=0, atol=_COORDINATE_TOLERANCE * step)
        else:
            same = np.array_equal(ours, theirs)
        if not same:
            raise InputError(
                f"The mask {origin} has other {dim} coordinates than the data: {ours[0]} to {ours[-1]}, "
                f"against {theirs[0]} to {theirs[-1]}. Put it on the data's grid, in the same order."
            )


def _piece(variable: Variable, decoding: Decoding, axes: tuple[int, ...], box: Box) -> Delayed:
    within = tuple(slice(0, 1) if length == 1 else box[axis] for axis, length in zip(axes, variable.shape, strict=True))
    return variable.piece(partial(_broadcast, decoding, axes, box_shape(box)), within)


def _broadcast(decoding: Decoding, axes: tuple[int, ...], shape: tuple[int, ...], stored: np.ndarray) -> np.ndarray:
    allowed = np.abs(decoding(stored)) > 0
    absent = tuple(axis for axis in range(len(shape)) if axis not in axes)
    aligned = np.expand_dims(allowed.transpose(np.argsort(axes)), absent)
    return np.broadcast_to(aligned, shape).copy()
