"""A whole file of arrays in another format: the filled variables unpacked, and the others as they are stored."""

import math
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kpdask.basics import MASKED, Box, whole
from kpdask.errors import InputError
from kpdask.io.arrays.default_fills import DEFAULT_FILL_RULE
from kpdask.io.arrays.gridded import default_dims
from kpdask.io.arrays.variable import Variable
from kpdask.io.gaps import STORAGE_ATTRIBUTES, attribute_numbers
from kpdask.io.writing.copy_plan import ACTUAL_RANGE, CopyPlan
from kpdask.io.writing.datasets import Groups, as_lazy
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import ReaderArray
from kpdask.io.writing.inventory import Entry
from kpdask.io.writing.planned import PlannedArray

_CONVERTIBLE_KINDS = "biufSUTOMm"
"""Neither complex numbers nor records have a form that both netCDF and zarr settle on."""
_MOST_LOADED_CELLS = 2**16
"""A smaller array is not worth a task."""


@dataclass(frozen=True)
class _Unpacked:
    """A result's values, and under the mask, where it has none, the input's."""

    planned: PlannedArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.planned.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        assert self.planned.patch is not None
        return self.planned.patch.values.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        patch = self.planned.patch
        assert patch is not None
        values = patch.values[box]
        is_masked = patch.flags[box] == MASKED
        if not is_masked.any():
            return values
        return np.where(is_masked, patch.decoding(self.planned.given[box]), values).astype(self.dtype)


def can_convert(variable: Variable) -> bool:
    if variable.dtype.kind != "O":
        return variable.dtype.kind in _CONVERTIBLE_KINDS
    # Of the types of variable length, only text.
    try:
        first = np.asarray(variable.read(tuple(slice(0, min(length, 1)) for length in variable.shape)))
    except InputError:
        return False
    return all(isinstance(item, str | bytes) for item in first.flat)


def converted(filled: FilledInput) -> Groups:
    container = filled.container
    variables = {key: each for key, each in container.variables.items() if can_convert(each)}
    given = {key: Entry(array=ReaderArray(each.bare()), chunks=each.chunks) for key, each in variables.items()}
    plan = CopyPlan.of(filled, {"": Entry(attrs=container.attrs), **given}, has_history=True)
    plan.give_notes()
    members: dict[str, dict[str, xr.Variable]] = defaultdict(dict)
    for key, variable in _variables(plan, variables):
        members[posixpath.dirname(key)][posixpath.basename(key)] = variable
    attrs = {**container.groups, "": {**container.attrs, **plan.root_attrs}}
    datasets = {path: xr.Dataset(members[path], attrs=attrs.get(path)) for path in [*members, *attrs]}
    if not all(each.is_stored for each in variables.values()):
        return Groups(datasets, reads=None)
    return Groups(datasets, filled.paths_for_tasks)


def _variables(plan: CopyPlan, stored: Mapping[str, Variable]) -> Iterator[tuple[str, xr.Variable]]:
    lengths: dict[str, dict[str, int]] = defaultdict(dict)
    dims = {}
    # Those whose axes have names come first, and so keep them.
    for key in sorted(stored, key=lambda key: stored[key].dims is None):
        dims[key] = _free_dims(key, stored, plan.arrays[key].shape, lengths[posixpath.dirname(key)])
    for key, variable in stored.items():
        planned = plan.arrays[key]
        if planned.patch is None:
            attrs = _with_declared_mark(key, variable)
            encoding = {} if "_FillValue" in attrs else {"_FillValue": None}
            yield key, xr.Variable(dims[key], _values(planned), attrs, encoding)
        else:
            dropped = (*STORAGE_ATTRIBUTES, ACTUAL_RANGE)
            attrs = {name: value for name, value in variable.attrs.items() if name not in dropped}
            yield key, xr.Variable(dims[key], as_lazy(_Unpacked(planned), planned.size), attrs | plan.links(key))
    for key, added in plan.added.items():
        yield key, xr.Variable(dims[added.beside], as_lazy(added.planned.given, added.planned.size), added.attrs)


def _free_dims(key: str, stored: Mapping[str, Variable], shape: tuple[int, ...], lengths: dict[str, int]) -> list[str]:
    """In a group each name has one length, and a variable has each name once."""
    variable = stored[key]
    dims: list[str] = []
    for wanted, length in zip(variable.dims or default_dims(len(shape)), shape, strict=True):
        dim = wanted
        number = 1
        while dim in dims or lengths.get(dim, length) != length or _names_other_array(key, dim, stored):
            number += 1
            dim = f"{wanted}_{number}"
        lengths[dim] = length
        dims.append(dim)
    return dims


def _names_other_array(key: str, dim: str, stored: Mapping[str, Variable]) -> bool:
    """An array that has a dimension's name must lie along it."""
    namesake = stored.get(posixpath.join(posixpath.dirname(key), dim))
    return namesake is not None and dim not in (namesake.dims or ())


def _values(planned: PlannedArray) -> Any:
    if 0 in planned.shape:
        return np.empty(planned.shape, planned.dtype)
    if planned.dtype.kind in "OT" or math.prod(planned.shape) <= _MOST_LOADED_CELLS:
        return np.asarray(planned[whole(planned.shape)]).reshape(planned.shape)
    return as_lazy(planned, planned.size)


def _with_declared_mark(key: str, variable: Variable) -> dict[str, Any]:
    """A mark that only the old format knows becomes `_FillValue`, which must have the variable's own type."""
    attrs = dict(variable.attrs)
    attrs.pop("_FillValue", None)
    if variable.dtype.kind not in "iuf":
        return attrs
    marks = attribute_numbers(variable.attrs, "_FillValue", key)
    # With a `_FillValue`, xarray would turn whole numbers into floats, though most such arrays have no gap.
    is_coordinate = variable.dims == (posixpath.basename(key),)
    takes_default = variable.dtype.kind == "f" and not is_coordinate
    marks += [mark for rule, mark in variable.format_marks.items() if rule != DEFAULT_FILL_RULE or takes_default]
    if marks and (variable.dtype.kind == "f" or math.isfinite(marks[0])):
        attrs["_FillValue"] = np.array(marks[0]).astype(variable.dtype.name)[()]
    return attrs


def left_out(filled: FilledInput, is_whole: bool) -> list[str]:
    """What of the container a conversion lacks: one of the whole file, or else one of a result alone."""
    variables = filled.container.variables
    if is_whole:
        return [f"the variable {key}" for key, each in variables.items() if not can_convert(each)]
    filled_keys = [each.key for each in filled.arrays]
    coordinates = filled.fills.labels.coords.variables
    others = [key for key in variables if key not in filled_keys and posixpath.basename(key) not in coordinates]
    parts = [f"the variable {key}" for key in others]
    if filled.options.mask is not None:
        parts.append("any values outside the mask")
    parts += [
        f"the attributes of the group {path}" for path, attrs in filled.container.groups.items() if path and attrs
    ]
    return parts
