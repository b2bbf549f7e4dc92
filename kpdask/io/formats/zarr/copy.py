"""A copy of a zarr store in which only the gaps change. Workers write it and check it."""

import posixpath
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, MemoryStore, StorePath

from kpdask.basics import Box
from kpdask.io.arrays.zarr_wrappers import WithoutFolderMarks, store_at, with_length_check
from kpdask.io.location import ZARR_METADATA, Location, reading
from kpdask.io.store.labels import json_ready
from kpdask.io.store.place import Place, writing
from kpdask.io.writing.copies import copy_file, sibling
from kpdask.io.writing.copy_plan import ACTUAL_RANGE, FOLLOWS_THE_VALUES, AddedArray, CopyPlan, Run, run_here
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import ReaderArray
from kpdask.io.writing.inventory import Entry, Inventory, entry_differences
from kpdask.io.writing.read_back import Difference, FolderWriter
from kpdask.io.writing.workers import run_parts

METADATA_FILES = (*ZARR_METADATA, ".zattrs", ".zmetadata")
_FILES_PER_JOB = 256
"""Chunks may be tiny, and a task for each would cost more than its copy."""
_V2_DIMENSIONS = "_ARRAY_DIMENSIONS"


@contextmanager
def without_remarks() -> Iterator[None]:
    """zarr remarks on what the input's author chose, and on files in a store that are not its own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at .* is not recognized|Numcodecs codecs")
        warnings.simplefilter("ignore", zarr.errors.UnstableSpecificationWarning)
        yield


def _nodes(location: Location, bare_key: str, use_consolidated: bool = False) -> dict[str, Any]:
    """A store that is one array has it under `bare_key`."""
    store = store_at(location, read_only=True)
    root = zarr.open(store=store, mode="r")
    if isinstance(root, zarr.Array):
        return {bare_key: root}
    if isinstance(store, FsspecStore):
        store = WithoutFolderMarks(store)
    root = zarr.open_group(store, mode="r", use_consolidated=use_consolidated)
    return {"": root} | dict(sorted(root.members(max_depth=None)))


def _entry(node: Any) -> Entry:
    facts = node.metadata.to_dict()
    attrs = dict(node.attrs)
    for name in ("attributes", "shape", "consolidated_metadata"):
        facts.pop(name, None)
    if isinstance(node, zarr.Group):
        return Entry(facts, attrs)
    facts["dimensions"] = facts.pop("dimension_names", None) or attrs.get(_V2_DIMENSIONS)
    rounding = partial(_as_read_back, node.metadata)
    return Entry(facts, attrs, with_length_check(node), node.shards or node.chunks, rounding=rounding)


def _as_read_back(metadata: Any, box: Box, values: np.ndarray) -> np.ndarray:
    array = zarr.Array(zarr.AsyncArray(metadata, StorePath(MemoryStore())))
    array[box] = values
    return np.asarray(array[box])


def _plan(filled: FilledInput) -> CopyPlan:
    nodes = reading(partial(_nodes, filled.location, filled.arrays[0].key), filled.origin)
    given = {key: _entry(node) for key, node in nodes.items()}
    for each in filled.arrays:
        # The reader masks the chunks that are absent and have no fill value, where zarr gives zeros.
        given[each.key] = replace(given[each.key], array=ReaderArray(each.stored.bare()))
    return CopyPlan.of(filled, given, has_history=True)


def _runner(filled: FilledInput, draft: Place) -> Run:
    if filled.paths_for_tasks is None:
        return run_here
    return partial(run_parts, draft=draft, reads=filled.paths_for_tasks)


def _is_consolidated(location: Location) -> bool:
    root = zarr.open(store=store_at(location, read_only=True), mode="r")
    return getattr(root.metadata, "consolidated_metadata", None) is not None


def _place_of(plan: CopyPlan, key: str, draft: Place) -> Place:
    if not plan.is_bare:
        return draft / key
    if key in plan.added:
        return draft.sibling(sibling(Path(draft.base_name), plan.added[key].suffix).name)
    return draft


def _write(filled: FilledInput, draft: Place) -> None:
    with without_remarks():
        plan = _plan(filled)
        run = _runner(filled, draft)
        _copy_what_stays(plan, draft, run)
        arrays = {key: _emptied(plan, key, draft) for key in plan.rewritten}
        for key, added in plan.added.items():
            arrays[key] = _define_added(_place_of(plan, key, draft), added, arrays[added.beside])
        for key, ends in plan.write(arrays, run).items():
            arrays[key].attrs[ACTUAL_RANGE] = json_ready(ends)
        if plan.is_bare:
            root = arrays[filled.arrays[0].key]
        else:
            root = zarr.open_group(draft.store(), mode="r+", use_consolidated=False)
        root.attrs.update(plan.root_attrs)
        if _is_consolidated(filled.location):
            zarr.consolidate_metadata(draft.store())


def _copy_what_stays(plan: CopyPlan, draft: Place, run: Run) -> None:
    """Every file but the chunks of the arrays that are written anew."""
    location = plan.filled.location
    names = [name for name in reading(location.files, location.name) if name and not name.endswith("/")]
    metadata = [name for name in names if posixpath.basename(name) in METADATA_FILES]
    _copy_files(location, draft, metadata)
    if plan.is_bare:
        return
    rewritten = tuple(f"{key}/" for key in plan.rewritten)
    others = [name for name in sorted(set(names) - set(metadata)) if not name.startswith(rewritten)]
    batches = (others[start : start + _FILES_PER_JOB] for start in range(0, len(others), _FILES_PER_JOB))
    list(run(partial(_copy_files, location, draft, batch) for batch in batches))


def _copy_files(source: Location, target: Place, names: Sequence[str]) -> None:
    for name in names:
        writing(target, partial(copy_file, source.child(name), target / name))


def _emptied(plan: CopyPlan, key: str, draft: Place) -> Any:
    array = zarr.open_array(_place_of(plan, key, draft).store(), mode="r+")
    if key in plan.lengthened:
        array.resize(plan.lengthened[key].shape)
    if plan.links(key):
        array.attrs.update(plan.links(key))
    # A chunk that is left out is undefined without a fill value, and looks lost with one of 0.
    config: Any = {"write_empty_chunks": not array.fill_value}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config=config))


def _define_added(place: Place, added: AddedArray, beside: Any) -> Any:
    attrs = json_ready(added.attrs)
    if _V2_DIMENSIONS in beside.attrs:
        attrs[_V2_DIMENSIONS] = beside.attrs[_V2_DIMENSIONS]
    return zarr.create_array(
        place.store(),
        shape=beside.shape,
        dtype=added.dtype,
        chunks=beside.chunks,
        shards=beside.shards,
        fill_value=added.fill_value,
        attributes=attrs,
        dimension_names=getattr(beside.metadata, "dimension_names", None),
        zarr_format=beside.metadata.zarr_format,
        config={"write_empty_chunks": True},
    )


def _check(filled: FilledInput, draft: Place) -> Iterator[Difference]:
    with without_remarks():
        plan = _plan(filled)
        key = filled.arrays[0].key
        nodes = _nodes(draft, key)
        if plan.is_bare:
            for name in plan.added:
                nodes |= _nodes(_place_of(plan, name, draft), name)
        written: Inventory = {name: _entry(node) for name, node in nodes.items()}
        differences = list(plan.differences(written, _runner(filled, draft)))
        if _is_consolidated(filled.location):
            differences += _stale_metadata(_nodes(draft, key, use_consolidated=True), written)
    yield from differences


def _stale_metadata(consolidated: dict[str, Any], written: Inventory) -> Iterator[Difference]:
    """Most readers go by the consolidated metadata alone."""
    for key, entry in written.items():
        if key not in consolidated or any(entry_differences(key, _entry(consolidated[key]), entry)):
            yield Difference("consolidated metadata", f"the consolidated metadata of {key or 'the store'} is stale")


COPY: FolderWriter[FilledInput] = FolderWriter(_write, _check, allows=FOLLOWS_THE_VALUES)
