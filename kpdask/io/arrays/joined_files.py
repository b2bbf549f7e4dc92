"""Many files joined along one dimension, each decoded by its own attributes."""

import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import Box, box_shape, format_shape
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import (
    choose_variable,
    coordinates_of,
    decoding_of,
    default_dims,
    find_variable,
)
from kpdask.io.arrays.joined_coordinates import check_one_grid, concatenated, on_one_scale
from kpdask.io.arrays.variable import Container, Variable, run_converted
from kpdask.io.gaps import Decoding
from kpdask.io.options import ReadOptions

_NEW_DIMENSION = "file"


@dataclass(frozen=True)
class _FilePart:
    """One file's array, and where it lies along the joining axis."""

    variable: Variable
    decoding: Decoding
    start: int
    stop: int


def join_series(files: dict[str, Container], options: ReadOptions, origin: str) -> Container:
    """`files` come by name, in the order that holds where no coordinate gives one."""
    first_name, first = next(iter(files.items()))
    key, notes = choose_variable(first, options, first_name)
    for name, container in files.items():
        if key not in container.variables:
            raise InputError(f"{name} has no variable {key!r}, which {first_name} has. Narrow the pattern.")
    coords = on_one_scale({name: coordinates_of(container, key) for name, container in files.items()})
    dims = first.variables[key].dims or default_dims(len(first.variables[key].shape))
    dim = _joining_dimension(dims, list(coords.values()), origin)
    is_ordered = all(dim in each.coords for each in coords.values())
    names = _in_coordinate_order(coords, dim) if is_ordered else list(files)
    mappings = [each.variables[key].attrs.get("grid_mapping") for each in files.values()]
    check_one_grid(coords, dim, next(filter(None, mappings), None))

    joined = _join({name: files[name].variables[key] for name in names}, dim, options.missing)
    order = "that coordinate" if is_ordered else "their names"
    notes.append(f"{len(files)} files are joined along {dim}, in the order of {order}.")
    variables = {posixpath.basename(key): replace(joined, notes=(*notes, *joined.notes))}
    mask = find_variable(first, options.mask) if isinstance(options.mask, str) else None
    if mask is not None:
        variables[mask] = first.variables[mask]
        if dim in (variables[mask].dims or ()):
            masks = {name: files[name].variables[mask] for name in names if mask in files[name].variables}
            variables[mask] = _join(masks, dim, None)
    labels = coords[first_name]
    if is_ordered:
        labels = concatenated([coords[name] for name in names], dim)
    elif dim == _NEW_DIMENSION:
        labels = labels.assign_coords({dim: np.array([posixpath.basename(name) for name in names], dtype=object)})
    return Container(variables, dict(coords[first_name].attrs), posixpath.basename(key), labels)


def _joining_dimension(dims: tuple[str, ...], coords: list[xr.Dataset], origin: str) -> str:
    first, second = coords[:2]
    differing = [str(name) for name in first.coords if not first[name].variable.equals(second.variables.get(name))]
    for name in differing:
        if name in dims:
            return name
    for name in differing:
        if first[name].ndim == 0:
            return name
    if "time" in dims[0].lower():
        return dims[0]
    return _NEW_DIMENSION


def _in_coordinate_order(coords: dict[str, xr.Dataset], dim: str) -> list[str]:
    values = {name: np.atleast_1d(each[dim].values) for name, each in coords.items()}
    descending = any(each[0] > each[-1] for each in values.values())
    names = sorted(values, key=lambda name: values[name][0], reverse=descending)
    for earlier, later in pairwise(names):
        end = values[earlier][-1]
        start = values[later][0]
        overlaps = (start >= end) if descending else (start <= end)
        if overlaps:
            raise InputError(f"{earlier} and {later} overlap in {dim}, at {start}. Narrow the pattern or trim one.")
    return names


def _join(variables: dict[str, Variable], dim: str, missing: tuple[Any, ...] | None) -> Variable:
    first = next(iter(variables.values()))
    dims = first.dims or default_dims(len(first.shape))
    chunks = first.chunks
    shapes = [each.shape for each in variables.values()]
    is_new_axis = dim not in dims
    if is_new_axis:
        dims = (dim, *dims)
        shapes = [(1, *shape) for shape in shapes]
        if chunks:
            chunks = (1, *chunks)
    axis = dims.index(dim)
    _check_alike(variables, shapes, axis)

    plans = [decoding_of(each, name, missing) for name, each in variables.items()]
    decodings, rules = zip(*plans, strict=True)
    dtype = np.result_type(*{decoding.dtype for decoding in decodings})
    edges = [0, *accumulate(shape[axis] for shape in shapes)]
    parts = [
        _FilePart(variable, decoding, start, stop)
        for variable, decoding, (start, stop) in zip(variables.values(), decodings, pairwise(edges), strict=True)
    ]
    notes = [*rules[0], *first.notes]
    if any(each != rules[0] for each in rules):
        notes.append("That is for the first file; the others declare other rules, and each is read by its own.")
    shape = (*shapes[0][:axis], edges[-1], *shapes[0][axis + 1 :])
    fetch = partial(_fetch, parts, axis, is_new_axis, dtype)
    return Variable(shape, dtype, fetch, dims, chunks, first.attrs, notes=tuple(notes), decoded=True)


def _check_alike(variables: dict[str, Variable], shapes: list[tuple[int, ...]], axis: int) -> None:
    """`shapes` include the joining axis, which alone may differ in length."""
    first_name, first = next(iter(variables.items()))
    other_lengths = np.delete(shapes[0], axis).tolist()
    for (name, each), shape in zip(variables.items(), shapes, strict=True):
        if each.dims != first.dims or np.delete(shape, axis).tolist() != other_lengths:
            raise InputError(
                f"{name} has the shape {format_shape(each.shape, spaced=True)} on {each.dims or 'unnamed axes'}, "
                f"which does not fit {format_shape(first.shape, spaced=True)} in {first_name}. Narrow the pattern."
            )
        if each.attrs.get("units") != first.attrs.get("units"):
            raise InputError(f"{name} and {first_name} differ in their units. Convert one of them.")


def _fetch(
    parts: Sequence[_FilePart], axis: int, is_new_axis: bool, dtype: np.dtype[Any], box: Box
) -> Callable[[], np.ndarray]:
    jobs = []
    for part in parts:
        start = max(part.start, box[axis].start)
        stop = min(part.stop, box[axis].stop)
        if start >= stop:
            continue
        within = (*box[:axis], slice(start - part.start, stop - part.start), *box[axis + 1 :])
        stored_box = within[1:] if is_new_axis else within
        job: Any = part.variable.fetch(stored_box)
        jobs.append((partial(run_converted, part.decoding, job), box_shape(within)))
    return partial(_concatenate, jobs, axis, dtype)


def _concatenate(jobs: list[tuple[Any, tuple[int, ...]]], axis: int, dtype: np.dtype[Any]) -> np.ndarray:
    return np.concatenate([job().reshape(shape) for job, shape in jobs], axis, dtype=dtype)
