"""NumPy, dask and xarray objects with their gaps filled."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.errors import OutputError
from kpdask.io.gaps import Decoding, plan_decoding
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import FLAG, ArrayFills, Fills, is_changed
from kpdask.io.writing.packing import merge

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


def filled_array(array: Any, field: ArrayFills, decoding: Decoding | None = None) -> Any:
    """Lazy if `array` is, and then with its chunks."""
    values, flags = field.variable().data, field.variable(FLAG).data
    combine = partial(_merge, decoding or field.decoding, field.fills.denoise)
    if not isinstance(array, da.Array):
        return combine(array, *da.compute(values, flags))
    aligned = (da.asarray(each).rechunk(array.chunks) for each in (values, flags))
    return da.map_blocks(combine, array, *aligned, dtype=array.dtype, meta=array._meta)


def _merge(decoding: Decoding, denoise: bool, stored: np.ndarray, values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return merge(decoding, stored, values, is_changed(flags, denoise))


def filled_dataset(dataset: xr.Dataset, fields: Sequence[ArrayFills]) -> xr.Dataset:
    filled = dataset.copy()
    for fills in {id(field.fills): field.fills for field in fields}.values():
        filled = _with_absent_steps(filled, fills)
    names = {str(name): name for name in dataset.variables}
    for field in fields:
        name = names[field.key]
        variable = filled[name].variable
        if not variable._in_memory and variable.chunks is None and field.variable().chunks:
            variable = variable.chunk(dict(zip(variable.dims, field.variable().chunks or (), strict=True)))
        values = filled_array(variable.data, field, _within_packing(field.decoding, variable))
        filled[name] = variable.copy(data=values)
        for suffix in field.fills.extras:
            filled[field.key + suffix] = variable.dims, field.variable(suffix).data, field.extra_attrs(suffix)
    return filled


@contextmanager
def lengthened(filled: FilledInput, **how_to_open: Any) -> Iterator[xr.Dataset]:
    """A copy has no room for more steps, so xarray writes the file anew, with its stored values as they are."""
    container = filled.container
    location = filled.location
    if container.default or any("/" in key for key in container.variables) or not location.is_local:
        raise OutputError(
            f"--regular cannot lengthen {location.name}, which is remote or has groups. Write another format, "
            "or pass the variables to kpdask.fill as an xarray Dataset."
        )
    with xr.open_dataset(location.url, mask_and_scale=False, chunks={}, **how_to_open) as dataset:
        yield filled_dataset(dataset, filled.arrays)


def _within_packing(decoding: Decoding, variable: xr.Variable) -> Decoding:
    """xarray packs an unpacked variable again when it is saved, and a fill beyond the type would wrap."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind not in "iu" or variable.dtype.kind != "f":
        return decoding
    attrs = {key: variable.encoding[key] for key in _PACKING if variable.encoding.get(key) is not None}
    packing, _ = plan_decoding(decoding.origin, stored, attrs, {}, None)
    limits = np.iinfo(stored.str.replace("i", "u") if packing.unsigned else stored)
    low, high = int(limits.min), int(limits.max)
    # A mark near an end of the type closes that end.
    low = max([low, *(mark + 1 for mark in packing.marks if mark <= low + 2)])
    high = min([high, *(mark - 1 for mark in packing.marks if mark >= high - 2)])
    ends, valid = replace(packing, stored_range=(low, high)).valid_range, decoding.valid_range
    return replace(decoding, unpacked_range=(max(ends[0], valid[0]), min(ends[1], valid[1])))


def _with_absent_steps(dataset: xr.Dataset, fills: Fills) -> xr.Dataset:
    if (steps := fills.steps) is None:
        return dataset
    dim = fills.labels.dims[steps.axis]
    if dataset.indexes[dim].equals(steps.times):
        return dataset
    positions, firsts = np.unique(steps.positions, return_index=True)
    coordinate, zone = dataset[dim].variable, getattr(dataset.indexes[dim], "tz", None)
    times = steps.times.tz_localize("UTC").tz_convert(zone) if zone else steps.times
    marks = {name: each.attrs["_FillValue"] for name, each in dataset.items() if "_FillValue" in each.attrs}
    spaced = dataset.isel({dim: firsts}).assign_coords({dim: times[positions]}).reindex({dim: times}, fill_value=marks)
    for name, variable in spaced.variables.items():
        if dim in variable.dims:
            dropped = ("chunksizes", "original_shape", "contiguous", *["dtype"] * (name == dim))
            variable.encoding = {key: value for key, value in dataset[name].encoding.items() if key not in dropped}
            if variable.dtype != dataset[name].dtype and "_FillValue" not in variable.encoding:
                variable.encoding.pop("dtype", None)
    spaced[dim].attrs = coordinate.attrs
    return spaced
