"""A copy of a netCDF file in which only the gaps change."""

import posixpath
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends.locks import HDF5_LOCK

from kpdask.io.formats.netcdf.inventory import as_stored, inventory_of, netcdf_file, set_attributes
from kpdask.io.formats.netcdf.locking import LockedArray
from kpdask.io.formats.netcdf.rebuilding import define_like
from kpdask.io.writing.copies import copy_input
from kpdask.io.writing.copy_plan import ACTUAL_RANGE, FOLLOWS_THE_VALUES, AddedArray, CopyPlan
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import FLAG
from kpdask.io.writing.read_back import Difference, FileWriter

_ROUNDING_ATTRIBUTES = (
    "least_significant_digit",
    "_QuantizeBitGroomNumberOfSignificantDigits",
    "_QuantizeGranularBitRoundNumberOfSignificantDigits",
    "_QuantizeBitRoundNumberOfSignificantBits",
)
"""If a variable has one of these when its file is opened, the library rounds all that is written to it."""
_WITH_UNSIGNED_TYPES = ("NETCDF4", "NETCDF3_64BIT_DATA")


def _write(filled: FilledInput, path: Path) -> None:
    if filled.is_longer:
        _write_anew(filled, path)
        return
    copy_input(filled.location, path)
    with _without_rounding(filled, path), netcdf_file(path, "r+") as file:
        plan = CopyPlan.of(filled, inventory_of(file), has_history=True)
        targets = {key: plan.arrays[key].given for key in plan.rewritten}
        _finish(plan, file, targets, copied=plan.rewritten)


def _write_anew(filled: FilledInput, path: Path) -> None:
    """Only an unlimited dimension can grow, and only at its end."""
    with _input_file(filled, path) as source, netcdf_file(path, "w", format=source.data_model) as file:
        plan = CopyPlan.of(filled, inventory_of(source), has_history=True)
        with HDF5_LOCK:
            targets = define_like(source, file, {key: each.shape for key, each in plan.arrays.items()})
        _finish(plan, file, targets, copied=[])


def _finish(plan: CopyPlan, file: Any, targets: Mapping[str, Any], copied: list[str]) -> None:
    with HDF5_LOCK:
        set_attributes(file, plan.root_attrs)
        added = {key: _define_added(file, key, each) for key, each in plan.added.items()}
        for key in plan.rewritten:
            if plan.links(key):
                set_attributes(_variable(file, key), plan.links(key))
    ranges = plan.write({**targets, **added}, copied=copied)
    with HDF5_LOCK:
        for key, ends in ranges.items():
            _variable(file, key).setncattr(ACTUAL_RANGE, ends)


def _variable(file: Any, key: str) -> Any:
    *groups, name = key.split("/")
    for group in groups:
        file = file.groups[group]
    return file.variables[name]


def _define_added(file: Any, key: str, added: AddedArray) -> LockedArray:
    beside = _variable(file, added.beside)
    dtype = added.dtype
    attrs = dict(added.attrs)
    if added.suffix == FLAG and file.data_model not in _WITH_UNSIGNED_TYPES:
        dtype = np.dtype(np.int8)
        attrs["flag_values"] = attrs["flag_values"].astype(dtype)
    storage: dict[str, Any] = {"fill_value": False if added.fill_value is None else added.fill_value}
    if isinstance(beside.chunking(), list):
        storage |= {"chunksizes": beside.chunking(), "zlib": True, "complevel": 1}
    node = beside.group().createVariable(posixpath.basename(key), dtype, beside.get_dims(), **storage)
    set_attributes(node, attrs)
    return as_stored(node)


@contextmanager
def _without_rounding(filled: FilledInput, path: Path) -> Iterator[None]:
    """Within the block, those attributes have other names. As long, so that a classic file's data need not move."""
    found = [(each.key, name) for each in filled.arrays for name in _ROUNDING_ATTRIBUTES if name in each.stored.attrs]
    _rename_attributes(path, [(key, name, name.upper()) for key, name in found])
    yield
    _rename_attributes(path, [(key, name.upper(), name) for key, name in found])


def _rename_attributes(path: Path, changes: list[tuple[str, str, str]]) -> None:
    if not changes:
        return
    with netcdf_file(path, "r+") as file, HDF5_LOCK:
        for key, old, new in changes:
            _variable(file, key).renameAttribute(old, new)


@contextmanager
def _input_file(filled: FilledInput, output: Path) -> Iterator[Any]:
    """The library needs a local file, and may crash on opening one with strings that the caller holds open too."""
    location = filled.location
    has_strings = any(each.dtype.kind == "O" for each in filled.container.variables.values())
    with tempfile.TemporaryDirectory(dir=output.parent) as folder:
        path = Path(location.url)
        if has_strings or not location.is_local:
            path = Path(folder, "input.nc")
            copy_input(location, path)
        with netcdf_file(path) as file:
            yield file


def _check(filled: FilledInput, path: Path) -> Iterator[Difference]:
    with _input_file(filled, path) as source, netcdf_file(path) as written:
        yield from CopyPlan.of(filled, inventory_of(source), has_history=True).differences(inventory_of(written))


COPY: FileWriter[FilledInput] = FileWriter(_write, _check, allows=FOLLOWS_THE_VALUES)
