"""The files that an update changes in a result, while they are being written."""

import json
import warnings
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from kpdask.errors import OutputError
from kpdask.geometry.step_change import StepChange
from kpdask.io.location import reading
from kpdask.io.store import layout
from kpdask.io.store.claim import Claim
from kpdask.io.store.draft import lost_chunks
from kpdask.io.store.fields import ChunkSink, box_keys, for_whole_chunks
from kpdask.io.store.growing import GrowingArray
from kpdask.io.store.labels import freshly_encoded, json_ready, with_chunks_along
from kpdask.io.store.place import writing
from kpdask.io.store.result import StoredResult
from kpdask.io.store.swap import PLACEHOLDER

HISTORY_GROUP = "history"


class PatchDraft:
    """For a claim that was made `in_place`. Nothing in the result changes before `commit`."""

    def __init__(self, claim: Claim, stored: StoredResult, change: StepChange) -> None:
        self._claim = claim
        self._stored = stored
        self._change = change
        self._metadata: dict[str, dict[str, Any]] = {}
        """Of each node that changes, by its path."""
        self._has_new_encoding = False
        self.sink = ChunkSink(claim.draft, claim.output)
        writing(claim.output, claim.draft.make_folder)
        self.arrays = {name: self._grown(old) for name, old in stored.arrays_along(change.dim).items()}

    def _grown(self, old: zarr.Array) -> GrowingArray:
        metadata = self._read_metadata(old.path)
        dims = tuple(metadata["dimension_names"])
        metadata["shape"] = list(old.shape)
        metadata["shape"][dims.index(self._change.dim)] = self._change.length
        self._metadata[old.path] = metadata
        return GrowingArray(old, for_whole_chunks(metadata, self._claim.draft.store(), old.path), dims)

    def _read_metadata(self, path: str) -> dict[str, Any]:
        file = self._stored.place / f"{path}/{layout.ROOT}".lstrip("/")
        return reading(lambda: dict(json.loads(file.read() or b"")), str(file))

    def write_coords(self, fresh: xr.Dataset) -> None:
        """`fresh` has every coordinate along the dimension, at the fresh steps."""
        encoded = self._encoded_as_stored(fresh)
        if encoded is None:
            self._write_whole_coords(fresh)
            return
        for name, values in encoded.items():
            self.write_steps(name, values)

    def write_steps(self, name: str, fresh: np.ndarray | None) -> None:
        """An array that is small enough for the driver. With no `fresh` cells, its new steps are empty."""
        array = self.arrays[name]
        change = self._change
        axis = array.dims.index(change.dim)
        for box in array.changed_boxes(change):
            cells = reading(partial(array.as_before, change, box), str(self._stored.place))
            if fresh is not None:
                within = (*box[:axis], change.fresh_within(box[axis]), *box[axis + 1 :])
                array.put_fresh(change, box, cells, fresh[within])
            self.sink.write((), partial(array.new.__setitem__, box, cells))

    def _encoded_as_stored(self, fresh: xr.Dataset) -> dict[str, np.ndarray] | None:
        """None if the stored types or units cannot hold them, as whole days cannot hold a noon."""
        store = MemoryStore()
        fresh = freshly_encoded(fresh)
        for name, variable in fresh.variables.items():
            stored = self._stored.unindexed.variables[name].encoding
            variable.encoding = {key: stored[key] for key in ("units", "calendar") if key in stored}
        _write_quietly(fresh, store)
        encoded = {}
        for name, written in zarr.open_group(store, mode="r").arrays():
            old = self.arrays[name].old
            values = np.asarray(written[...])
            if not _is_same_encoding(written.attrs, old.attrs) or not _can_hold(old.dtype, values):
                return None
            encoded[name] = values.astype(old.dtype)
        return encoded

    def _write_whole_coords(self, fresh: xr.Dataset) -> None:
        change = self._change
        old = self._stored.coords_along(change.dim, slice(None))
        sources = change.stored_at(slice(0, change.length))
        sources[change.fresh] = old.sizes[change.dim] + np.arange(len(change.fresh))
        coords = {}
        for name, variable in old.variables.items():
            joined = xr.Variable.concat([variable.to_base_variable(), fresh.variables[name]], change.dim)
            coords[name] = xr.Variable(joined.dims, joined.isel({change.dim: sources}).values, variable.attrs)
        whole = with_chunks_along(freshly_encoded(xr.Dataset(coords=coords)), change.dim, layout.COORDINATE_STEPS)
        files: dict[str, Buffer] = {}
        _write_quietly(whole, MemoryStore(files))
        self._add_nodes(files, map(str, coords))
        self._has_new_encoding = True

    def _add_nodes(self, files: Mapping[str, Buffer], paths: Iterable[str]) -> None:
        contents = {key: file.to_bytes() for key, file in files.items() if key != layout.ROOT}
        for path in paths:
            self._metadata[path] = json.loads(contents.pop(f"{path}/{layout.ROOT}"))
        writing(self._claim.output, partial(self._claim.draft.write_files, contents))

    def set_aside_history(self, lines: list[str]) -> None:
        """Add a chunk to the table of older lines. Each call must bring as many."""
        group = layout.subgroup_name(HISTORY_GROUP, self._stored.attrs)
        path = f"{group}/line"
        earlier = 0
        if self._stored.has(HISTORY_GROUP):
            (earlier,) = self._read_metadata(path)["shape"]
        files: dict[str, Buffer] = {}
        root = zarr.create_group(MemoryStore(files), zarr_format=3)
        shape = (earlier + len(lines),)
        table = root.create_array(path, shape=shape, chunks=(len(lines),), dtype=str, dimension_names=["update"])
        table[earlier:] = np.array(lines)
        self._add_nodes(files, [group, path])

    def commit(self, attrs: Mapping[str, Any], fields: Collection[str]) -> None:
        """Check that workers wrote every chunk of `fields`, and put the patch in place, with these attributes."""
        claim = self._claim
        expected = [
            key
            for name in fields
            for box in self.arrays[name].changed_boxes(self._change)
            for key in box_keys(self.arrays[name].new, box)
        ]
        lost = writing(claim.output, partial(lost_chunks, claim.draft, expected))
        if lost:
            raise OutputError(
                f"{len(lost)} of the chunks written for {claim.output} are missing or torn, {lost[0]!r} among them, "
                "so it is left as it was. Check that all workers see the same storage, and run the update again."
            )
        documents = {f"{path}/{layout.ROOT}": metadata for path, metadata in self._metadata.items()}
        documents[layout.ROOT] = self._new_root(attrs)
        contents = {key: json.dumps(document, indent=2).encode() for key, document in documents.items()}
        writing(claim.output, partial(claim.draft.write_files, contents))
        if self._changes_what_is_published():
            writing(claim.output, partial((claim.folder / PLACEHOLDER).write, layout.UNFINISHED))
        claim.publish()

    def _new_root(self, attrs: Mapping[str, Any]) -> dict[str, Any]:
        root = self._read_metadata("")
        root["attributes"] |= json_ready(attrs)
        if root.get("consolidated_metadata"):
            root["consolidated_metadata"]["metadata"] |= self._metadata
        return root

    def _changes_what_is_published(self) -> bool:
        """Whether a reader that has the old metadata could see a difference."""
        old_length = self._stored.unindexed.sizes[self._change.dim]
        return self._has_new_encoding or bool(self._change.changed[0] < old_length)


def _write_quietly(coords: xr.Dataset, store: MemoryStore) -> None:
    """xarray warns where it takes finer units than it was given."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Times can't be serialized|Timedeltas can't be serialized")
        coords.reset_coords().to_zarr(store, zarr_format=3, consolidated=False, write_empty_chunks=True)


def _is_same_encoding(written: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    return all(written.get(key) == stored.get(key) for key in ("units", "calendar"))


def _can_hold(dtype: np.dtype[Any], values: np.ndarray) -> bool:
    if dtype.kind not in "biuf" or values.dtype.kind not in "biuf":
        return bool(dtype.kind == values.dtype.kind)
    with np.errstate(invalid="ignore"):
        return bool(np.array_equal(values.astype(dtype), values, equal_nan=True))
