"""New zarr stores, written by xarray. Workers write and check the chunks."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import xarray as xr
from zarr.abc.codec import BaseCodec

from kpdask.io.formats.zarr.copy import METADATA_FILES, without_remarks
from kpdask.io.store.labels import json_ready, node_name
from kpdask.io.store.place import Place
from kpdask.io.writing.dataset_checks import group_differences
from kpdask.io.writing.datasets import Groups, Rules, computable_here, conformed
from kpdask.io.writing.names import note_changed_names
from kpdask.io.writing.read_back import Difference, FolderWriter
from kpdask.io.writing.workers import workers_that_see

if TYPE_CHECKING:
    from distributed import Client

_LONGEST_NAME_BYTES = 240
"""Of the 255 that a folder's name may have, some are left for the number of a name that repeats."""


def _allowed_name(name: str) -> str:
    name = name.replace("\0", "_").encode(errors="replace")[:_LONGEST_NAME_BYTES].decode(errors="ignore")
    if name in METADATA_FILES:
        return f"data{name}"
    return node_name(name)


def _allowed_attribute_name(name: str) -> str:
    """xarray hides these, which belong to the netCDF library's own zarr."""
    if name.lower().startswith("_nc") or name == "_ARRAY_DIMENSIONS":
        return name.lstrip("_")
    return name


def _allowed_variable(variable: xr.Variable) -> xr.Variable:
    """It keeps the chunks and codecs of a store that it came from, as far as they suit it and version 3."""
    encoding = variable.encoding
    codecs = [*(encoding.get("compressors") or ()), *(encoding.get("filters") or ())]
    if "compressor" in encoding or not all(isinstance(codec, BaseCodec) for codec in codecs):
        for key in ("compressor", "compressors", "filters", "serializer"):
            encoding.pop(key, None)
    unit = encoding.get("shards") or encoding.get("chunks")
    if not isinstance(unit, tuple | list) or len(unit) != variable.ndim:
        encoding.pop("shards", None)
        encoding.pop("chunks", None)
    elif variable.chunks is not None:
        # No two tasks may write into one object.
        variable.data = variable.data.rechunk(tuple(unit))
    return variable


_RULES = Rules(_allowed_name, _allowed_attribute_name, json_ready, _allowed_variable)


def _where_to_run(
    groups: Groups, datasets: dict[str, xr.Dataset], draft: Place
) -> tuple[dict[str, xr.Dataset], "Client | None"]:
    client = None if groups.reads is None else workers_that_see(draft, groups.reads)
    if client is None:
        return {group: computable_here(dataset) for group, dataset in datasets.items()}, None
    return datasets, client


def _write(groups: Groups, draft: Place) -> None:
    datasets, changes = conformed(groups, _RULES)
    note_changed_names(list(changes), list(changes.values()), "zarr")
    datasets, client = _where_to_run(groups, datasets, draft)
    with without_remarks():
        for group, dataset in datasets.items():
            chunks = dataset.to_zarr(draft.store(), group=group or None, consolidated=False, compute=False)  # type: ignore[call-overload]
            chunks.compute(scheduler=client or "synchronous")


def _check(groups: Groups, draft: Place) -> Iterator[Difference]:
    datasets, client = _where_to_run(groups, conformed(groups, _RULES)[0], draft)
    how_to_open = {"engine": "zarr", "consolidated": False, "concat_characters": False}
    with without_remarks():
        return iter(list(group_differences(datasets, draft.store(read_only=True), client, **how_to_open)))


DATASETS: FolderWriter[Groups] = FolderWriter(_write, _check)
