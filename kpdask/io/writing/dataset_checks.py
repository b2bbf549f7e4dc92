"""Compare a new netCDF file or zarr store, as xarray opens it, with the datasets that were written."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from kpdask.basics import Box, split, whole
from kpdask.graphs import task
from kpdask.io.writing.cell_checks import first_wrong, plain, unequal
from kpdask.io.writing.inventory import Entry, entry_differences
from kpdask.io.writing.planned import unfilled_box_size
from kpdask.io.writing.read_back import Difference
from kpdask.io.writing.workers import in_waves

if TYPE_CHECKING:
    from distributed import Client

_CODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_TIME_TOLERANCE = np.timedelta64(1, "ms")
"""For times that are stored as floats. In days since the year 1, a double's last digit is worth ten microseconds."""


def group_differences(
    datasets: Mapping[str, xr.Dataset], source: Any, client: "Client | None" = None, **how_to_open: Any
) -> Iterator[Difference]:
    """With a `client`, its workers compare the chunks of dask arrays."""
    for path, due in datasets.items():
        options = _decoding_like(due) | how_to_open
        with xr.open_dataset(source, group=path or None, cache=False, decode_coords=False, **options) as written:
            yield from entry_differences(path, _attributes_among(written.attrs, due.attrs), _attributes(due.attrs))
            for name in {**due.variables, **written.variables}:
                key = f"{path}/{name}".lstrip("/")
                if name not in written.variables:
                    yield Difference("contents", f"{key} is missing")
                elif name not in due.variables:
                    yield Difference("contents", f"{key} was not to be written")
                else:
                    yield from _variable_differences(key, _with_inherited(written, name), due.variables[name], client)


def _decoding_like(dataset: xr.Dataset) -> dict[str, Any]:
    """Each variable is decoded as far as it was when it was written."""
    options: dict[str, Any] = {"mask_and_scale": {}, "decode_times": {}, "decode_timedelta": {}}
    for name, variable in dataset.variables.items():
        is_encoded = any(key in variable.attrs for key in _CODING)
        gets_encoded = any(variable.encoding.get(key) is not None for key in _CODING)
        options["mask_and_scale"][name] = variable.dtype.kind != "O" and (gets_encoded or not is_encoded)
        options["decode_times"][name] = _time_coder(variable)
        options["decode_timedelta"][name] = variable.dtype.kind == "m"
    return options


def _time_coder(variable: xr.Variable) -> Any:
    if variable.dtype.kind == "M":
        unit: Any = np.datetime_data(variable.dtype)[0]
        return xr.coders.CFDatetimeCoder(time_unit=unit)
    if variable.dtype.kind == "O" and variable.size and hasattr(variable.values.flat[0], "calendar"):
        return xr.coders.CFDatetimeCoder(use_cftime=True)
    return False


def _with_inherited(dataset: xr.Dataset, name: Any) -> xr.Variable:
    """By CF, bounds have their coordinate's attributes, and xarray does not write those twice."""
    variable = dataset.variables[name].copy(deep=False)
    for other in dataset.variables.values():
        if str(other.attrs.get("bounds")) == name:
            variable.attrs = {**other.encoding, **other.attrs, **variable.attrs}
    return variable


def _attributes(attrs: Mapping[Any, Any]) -> Entry:
    """One number and a list of one are the same, and so are a float and the integer that it equals."""
    return Entry(attrs={name: _listed(value) for name, value in attrs.items()})


def _listed(value: Any) -> list[Any]:
    items = plain(value)
    if not isinstance(items, list):
        items = [items]
    return [int(item) if isinstance(item, float) and item.is_integer() else item for item in items]


def _attributes_among(found: Mapping[Any, Any], wanted: Mapping[Any, Any]) -> Entry:
    """xarray adds some of its own."""
    return _attributes({name: found[name] for name in wanted if name in found})


def _variable_differences(
    key: str, written: xr.Variable, due: xr.Variable, client: "Client | None"
) -> Iterator[Difference]:
    found = replace(_attributes_among({**written.encoding, **written.attrs}, due.attrs), facts=_layout(written, due))
    yield from entry_differences(key, found, replace(_attributes(due.attrs), facts=_layout(due, due)))
    if written.shape != due.shape or 0 in due.shape:
        return
    if due.chunks is None:
        for box in split(whole(due.shape), unfilled_box_size(due.shape, None)):
            yield from _box_differences(key, written, box, due[box].values)
        return
    blocks = zip(da.core.slices_from_chunks(due.chunks), due.data.to_delayed().flat, strict=True)
    tasks = (task(_box_differences, key, written, box, after=[block]) for box, block in blocks)
    for differences in in_waves(tasks, client):
        yield from differences


def _layout(variable: xr.Variable, due: xr.Variable) -> dict[str, Any]:
    facts: dict[str, Any] = {"dimensions": variable.dims, "shape": variable.shape}
    if due.dtype.kind in "iuf":
        # xarray stores an unsigned type as the signed one, where `_Unsigned` is set.
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        facts["type"] = stored.name.lstrip("u") if "_Unsigned" in due.encoding else stored.name
    return facts


def _box_differences(key: str, written: xr.Variable, box: Box, due: np.ndarray) -> list[Difference]:
    found = written[box].values
    due = np.asarray(due)
    wrong = unequal(found, due)
    if wrong.any():
        wrong = wrong & ~_is_within_rounding(found, due, written.encoding)
    return first_wrong(key, box, wrong, found, due)


def _is_within_rounding(found: np.ndarray, due: np.ndarray, encoding: Mapping[Any, Any]) -> Any:
    """That of the type and the packing that the variable's own encoding asked for."""
    stored = np.dtype(encoding.get("dtype", due.dtype))
    if due.dtype.kind in "Mm" and stored.kind == "f":
        return np.abs(found - due) <= _TIME_TOLERANCE
    is_packed = "scale_factor" in encoding or "add_offset" in encoding
    if due.dtype.kind != "f" or (stored.name == due.dtype.name and not is_packed):
        return np.False_
    half_step = abs(encoding.get("scale_factor", 1)) / 2 if stored.kind in "iu" else 0
    # Scaling and offsetting each round once on the way in, and once on the way out.
    rounding = 4 * np.finfo(np.float32).eps * (np.abs(due) + abs(encoding.get("add_offset", 0)))
    return np.abs(found - due) <= half_step + rounding
