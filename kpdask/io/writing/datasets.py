"""Datasets on their way into a new netCDF file or zarr store, with names and attributes that it can hold."""

import posixpath
import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from kpdask.basics import Box
from kpdask.io.writing.cell_checks import Readable
from kpdask.io.writing.names import free_names

_LINKS = (
    "coordinates",
    "bounds",
    "climatology",
    "grid_mapping",
    "ancillary_variables",
    "cell_measures",
    "formula_terms",
)
"""CF's attributes that name other variables."""
_ROUNDING = ("significant_digits", "quantize_mode")
"""With these in its encoding, a variable's observed values would be rounded again."""


@dataclass(frozen=True)
class Groups:
    datasets: Mapping[str, xr.Dataset]
    """By path. That of the root is empty."""
    reads: Collection[str] | None = ()
    """The paths that their dask arrays read, or None if those cannot be computed on workers."""


@dataclass(frozen=True)
class Rules:
    """Each function gives the nearest thing that a format allows."""

    name: Callable[[str], str]
    attribute_name: Callable[[str], str]
    attribute: Callable[[Any], Any]
    variable: Callable[[xr.Variable], xr.Variable]


def conformed(groups: Groups, rules: Rules) -> tuple[dict[str, xr.Dataset], dict[str, str]]:
    """The datasets as they will be written, each after those above it, and the names that have changed."""
    changes: dict[str, str] = {}
    paths = {"": ""}
    datasets: dict[str, xr.Dataset] = {}
    for path in sorted({above for each in groups.datasets for above in _path_and_above(each)}):
        if path:
            parent = paths[posixpath.dirname(path)]
            taken = [
                *map(str, datasets[parent].variables),
                *(posixpath.relpath(f"/{each}", f"/{parent}") for each in datasets),
            ]
            [name] = free_names([posixpath.basename(path)], taken, rules.name)
            changes[posixpath.basename(path)] = name
            paths[path] = posixpath.join(parent, name)
        datasets[paths[path]] = _conformed(groups.datasets.get(path, xr.Dataset()), rules, changes)
    return datasets, {old: new for old, new in changes.items() if old != new}


def _path_and_above(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[:length]) for length in range(len(parts) + 1)]


def _conformed(dataset: xr.Dataset, rules: Rules, changes: dict[str, str]) -> xr.Dataset:
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    old = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
    names = dict(zip(old, free_names(map(str, old), allowed_form=rules.name), strict=True))
    links = {str(name): new for name, new in names.items() if str(name) != new}
    changes |= links
    variables = {}
    for name, variable in dataset.variables.items():
        variable = _storable(variable.to_base_variable())
        attrs = _conformed_attrs(_relinked(variable.attrs, links), rules, changes)
        dims = [names[dim] for dim in variable.dims]
        encoding = _relinked(variable.encoding, links)
        variables[names[name]] = rules.variable(xr.Variable(dims, variable._data, attrs, encoding))
    fresh = xr.Dataset(variables, attrs=_conformed_attrs(dataset.attrs, rules, changes))
    fresh.encoding["unlimited_dims"] = {
        names[dim] for dim in dataset.encoding.get("unlimited_dims", ()) if dim in names
    }
    return fresh.set_coords([names[name] for name in dataset.coords])


def _conformed_attrs(attrs: Mapping[Any, Any], rules: Rules, changes: dict[str, str]) -> dict[str, Any]:
    names = free_names(map(str, attrs), allowed_form=rules.attribute_name)
    changes |= {str(old): new for old, new in zip(attrs, names, strict=True) if str(old) != new}
    return dict(zip(names, map(rules.attribute, attrs.values()), strict=True))


def _relinked(attrs: Mapping[Any, Any], names: Mapping[str, str]) -> dict[Any, Any]:
    relinked = dict(attrs)
    for link in _LINKS:
        if names and isinstance(attrs.get(link), str):
            relinked[link] = " ".join(names.get(word, word) for word in attrs[link].split())
    return relinked


def _storable(variable: xr.Variable) -> xr.Variable:
    """With a type that xarray can write, in even chunks, and with nothing in its encoding that would harm it."""
    attrs = dict(variable.attrs)
    encoding = {key: value for key, value in variable.encoding.items() if key not in _ROUNDING}
    if "least_significant_digit" in encoding:
        attrs["least_significant_digit"] = encoding.pop("least_significant_digit")
    marks = [encoding.get(name) for name in ("_FillValue", "missing_value")]
    if marks[0] is not None and marks[1] is not None and not np.array_equal(marks[0], marks[1], equal_nan=True):
        # xarray writes a gap as one mark, and refuses a choice of two.
        attrs["missing_value"] = encoding.pop("missing_value")
    data = variable._data
    if str(attrs.get("dtype")) == "bool":  # as xarray stores truth values in netCDF
        del attrs["dtype"]
        data = variable.data.astype(bool)
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind in "OT":
        data = _plain_values(variable)
    elif isinstance(data, da.Array):
        data = data.rechunk(data.chunksize)
    return xr.Variable(variable.dims, data, attrs, encoding)


def _plain_values(variable: xr.Variable) -> np.ndarray:
    """Objects become text, unless they are numbers or dates. Times with a zone become UTC."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
    values = np.asarray(variable.values)
    if values.dtype.kind not in "OT" or (values.size and hasattr(values.flat[0], "calendar")):
        return values
    inferred = pd.Series(values.ravel(), dtype=object).infer_objects()
    if isinstance(inferred.dtype, np.dtype) and inferred.dtype.kind != "O":
        return inferred.to_numpy().reshape(values.shape)
    return np.array([_as_text(item) for item in values.flat], object).reshape(values.shape)


def _as_text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    if np.ndim(item) == 0 and pd.isna(item):
        return ""
    return str(item)


def computable_here(dataset: xr.Dataset) -> xr.Dataset:
    """What has been persisted on a cluster is fetched a chunk at a time, by tasks that this process can run."""
    from distributed import futures_of

    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if variable.chunks is not None and futures_of(variable.data):
            variable.data = as_lazy(_Fetched(variable.data), variable.chunks)
    return dataset


def as_lazy(array: Readable, chunks: Any) -> da.Array:
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.map_blocks(
        _BoxReader(array), chunks=da.core.normalize_chunks(chunks, array.shape), meta=meta, name=_fresh_key()
    )


def _fresh_key() -> str:
    return f"kpdask-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class _BoxReader:
    array: Readable

    def __call__(self, block_info: Any = None) -> np.ndarray:
        return np.asarray(self.array[tuple(slice(*side) for side in block_info[None]["array-location"])])


class _Fetched:
    def __init__(self, array: da.Array) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        from distributed import futures_of

        return self._array[box].compute(scheduler=futures_of(self._array)[0].client)
