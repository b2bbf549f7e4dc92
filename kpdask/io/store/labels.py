"""Turn an input's names, attributes and coordinates into ones that a zarr store can hold."""

import json
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kpdask.basics import FLAG_MEANINGS
from kpdask.errors import OptionError
from kpdask.io.source import Labels
from kpdask.io.store.fields import CODEC
from kpdask.io.store.layout import ATTR_PREFIX, DRAW_DIM, DRAWS, ROOT

_SUFFIXES = ("", "_flag", "_std")
# Earlier releases kept the second for themselves, and their stores' names must stay.
_RESERVED_NAMES = (ROOT, f"{ROOT}.pending")
_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")
# A predictor, or the coordinates of a curvilinear grid, can be as large as the data, and is then written in chunks.
_LARGEST_WHOLE_COORDINATE_BYTES = 2**24
# The ids of a list may run to hundreds of millions, of which it uses few.
_LONGEST_WRITTEN_COUNT = 2**20


def json_ready(value: Any) -> Any:
    """The value in plain Python types. What JSON has no type for becomes text."""
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return json_ready(value[()])
    if isinstance(value, list | tuple | np.ndarray):
        return [json_ready(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biuU":
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value)


def true_attrs(attrs: Mapping[Any, Any], present: Collection[Any] = ()) -> dict[str, Any]:
    """An input's attributes as strict JSON, without those that a fill or a lost variable would make false."""
    kept = {}
    for key, value in json_ready(attrs).items():
        linked = []
        if key in _LINKS:
            linked = [word for word in str(value).split() if not word.endswith(":")]
        if key != "actual_range" and all(name in present for name in linked):
            kept[key] = _finite(value)
    return kept


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are spelled as zarr spells them."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        items = list(map(_finite, value))
        if items == value:
            return items
        # Once one item is text, all must be, for the list to make an array.
        return [item if isinstance(item, dict | list) else str(item) for item in items]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value


def node_name(name: object) -> str:
    """A name that zarr takes for one node, and not for a path or for its own metadata."""
    text = re.sub(r"[/\\]", "_", str(name).strip("/"))
    reserved = not text.strip(".") or text.startswith("__") or text in _RESERVED_NAMES
    return f"data{text}" if reserved else text


def storable(labels: Labels) -> Labels:
    """The labels under the names that they have in the store."""
    coords = labels.coords
    stacked = [dim for dim in coords.dims if dim in coords.indexes and coords.indexes[dim].nlevels > 1]
    coords = coords.reset_index(stacked)
    coords = coords.rename({old: node_name(old) for old in {*coords.variables, *coords.dims} if node_name(old) != old})
    fields = []
    taken = {*coords.variables, *map(node_name, labels.fields[0].dims)}
    for field in labels.fields:
        name = node_name(field.name)
        while taken.intersection(field_names(name)):
            name += "_filled"
        taken.update(field_names(name))
        fields.append(replace(field, name=name, dims=tuple(map(node_name, field.dims)), coords=coords))
    return Labels.joined(fields, coords) if labels.variables else fields[0]


def field_names(name: str) -> list[str]:
    return [name + suffix for suffix in _SUFFIXES]


def field_arrays(labels: Labels, std: bool) -> dict[str, tuple[np.dtype[Any], dict[str, Any]]]:
    """For each variable in turn: the name, type and attributes of its values, its flags and, if asked, its std."""
    arrays: dict[str, tuple[np.dtype[Any], dict[str, Any]]] = {}
    for field in storable(labels).fields:
        name, flag, spread = field_names(field.name)
        attrs = true_attrs(field.attrs, field.coords.variables)
        grid = {key: attrs[key] for key in ("grid_mapping",) if key in attrs}
        units = {key: attrs[key] for key in ("units",) if key in attrs}
        meanings = {"flag_values": list(range(len(FLAG_MEANINGS))), "flag_meanings": " ".join(FLAG_MEANINGS)}
        ancillary = f"{flag} {spread}" if std else flag
        arrays[name] = field.dtype, {**attrs, "ancillary_variables": ancillary}
        arrays[flag] = np.dtype(np.uint8), {"long_name": f"origin of each value of {name}", **meanings, **grid}
        if std:
            arrays[spread] = (
                field.dtype,
                {"long_name": f"standard deviation of the prediction of {name}", **units, **grid},
            )
    return arrays


def draw_arrays(labels: Labels) -> dict[str, tuple[np.dtype[Any], dict[str, Any]]]:
    """For each variable: the name, type and attributes of its draws."""
    arrays = {}
    for field in storable(labels).fields:
        attrs = true_attrs(field.attrs, field.coords.variables)
        shared: dict[str, Any] = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
        arrays[field.name + DRAWS] = field.dtype, {"long_name": f"plausible completions of {field.name}", **shared}
    return arrays


def check_room_for_draws(labels: Labels) -> None:
    stored = storable(labels)
    taken = {
        *stored.coords.variables,
        *stored.coords.dims,
        *stored.fields[0].dims,
        *(each.name for each in stored.fields),
    }
    for name in (DRAW_DIM, *draw_arrays(labels)):
        if name in taken:
            raise OptionError(f"--draws needs the name {name!r}, which the input uses. Rename that in the input.")


def long_counts(labels: Labels) -> list[str]:
    """The dimensions whose coordinate is 1, 2, 3 and so on, to more than is worth writing out."""
    return [
        str(dim)
        for dim, index in labels.coords.indexes.items()
        if len(index) > _LONGEST_WRITTEN_COUNT and index.equals(pd.RangeIndex(1, len(index) + 1))
    ]


def labels_as_record(labels: Labels, counted: Collection[str] = ()) -> dict[str, Any]:
    """What a store keeps of storable labels, beside the coordinates themselves."""

    def describe(each: Labels) -> dict[str, Any]:
        return {"name": each.name, "dtype": np.dtype(each.dtype).name, "attrs": each.attrs}

    first = labels.fields[0]
    record = {**describe(first), "dims": first.dims, "shape": first.shape, "coords": list(labels.coords.variables)}
    if counted:
        record["counted"] = list(counted)
    if labels.variables:
        record["variables"] = list(map(describe, labels.variables))
    return json_ready(record)


def labels_from_record(record: Mapping[str, Any], coords: xr.Dataset) -> Labels:
    dims = tuple(record["dims"])
    shape = tuple(record["shape"])
    for dim in record.get("counted", ()):
        coords = coords.assign_coords({dim: pd.RangeIndex(1, shape[dims.index(dim)] + 1)})
    described = record.get("variables", [record])
    fields = [Labels(each["name"], dims, shape, np.dtype(each["dtype"]), coords, each["attrs"]) for each in described]
    return Labels.joined(fields, coords) if "variables" in record else fields[0]


def inherited_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The input's global attributes, without those of any kpdask run that made it."""
    return {key: value for key, value in true_attrs(attrs).items() if not key.startswith(ATTR_PREFIX)}


def freshly_encoded(dataset: xr.Dataset) -> xr.Dataset:
    """A copy without the chunks, codecs and packing of the file that it came from."""
    variables = {name: _fresh_variable(variable, dataset.variables) for name, variable in dataset.variables.items()}
    fresh = xr.Dataset(variables, attrs=json_ready(dataset.attrs))
    return fresh.set_coords(list(dataset.coords))


def with_chunks_along(coords: xr.Dataset, dim: str, steps: int) -> xr.Dataset:
    """For writing. A coordinate with many cells in each step gets fewer steps in a chunk."""
    coords = coords.copy()
    for variable in coords.variables.values():
        if dim in variable.dims and variable.chunks is None:
            step_cells = variable.size // variable.sizes[dim]
            own_steps = max(1, steps // max(1, step_cells))
            variable.encoding["chunks"] = tuple(own_steps if each == dim else n for each, n in variable.sizes.items())
            # Even times take next to no room under this one.
            variable.encoding["compressors"] = (CODEC,)
    return coords


def _fresh_variable(variable: xr.Variable, present: Collection[Any]) -> xr.Variable:
    links = {key: variable.encoding[key] for key in ("bounds", "grid_mapping") if key in variable.encoding}
    attrs = true_attrs({**links, **variable.attrs}, present)
    encoding = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
    is_numeric = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
    if is_numeric and variable.nbytes > _LARGEST_WHOLE_COORDINATE_BYTES:
        chunked = variable.to_base_variable()
        if chunked.chunks is None:
            chunked = chunked.chunk(dict.fromkeys(variable.dims, "auto"))
        even = chunked.chunk({dim: max(sizes) for dim, sizes in chunked.chunksizes.items()})
        return xr.Variable(variable.dims, even.data, attrs)
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
    else:
        values = np.asarray(variable.values)
    is_cftime = values.size > 0 and hasattr(values.flat[0], "calendar")
    if values.dtype.kind in "OSUT" and not is_cftime:
        # Only strings of variable length have a settled form in zarr v3.
        texts = [str(json_ready(item)) for item in values.flat]
        values = np.array(texts, dtype=object).reshape(values.shape)
    elif encoding and "dtype" in variable.encoding:
        encoding["dtype"] = variable.encoding["dtype"]
    return xr.Variable(variable.dims, values, attrs, encoding)
