"""A store while it is being written."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt
import xarray as xr
import zarr
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from kpdask._version import __version__
from kpdask.errors import OutputError
from kpdask.io.source import Labels
from kpdask.io.store import layout
from kpdask.io.store.claim import Claim
from kpdask.io.store.fields import CODEC, ChunkSink, FieldWriter, field_keys, require_array
from kpdask.io.store.labels import (
    draw_arrays,
    field_arrays,
    freshly_encoded,
    inherited_attrs,
    json_ready,
    labels_as_record,
    long_counts,
    node_name,
    storable,
    with_chunks_along,
)
from kpdask.io.store.pieces import PieceWriter, piece_keys, require_pieces
from kpdask.io.store.place import Place, writing
from kpdask.io.store.result import StoredResult

T = TypeVar("T")


# Blosc begins each chunk with a header, whose last four bytes give the chunk's length.
_HEADER_BYTES = 16


class LostChunksError(OutputError):
    """Chunks that were written are no longer whole."""


@dataclass(frozen=True)
class Draft:
    """Made by `claim_output`. Every step may be repeated. The labels come first: other names give way to them."""

    claim: Claim
    kind: layout.StoreKind
    free_bytes: int | None
    finished: StoredResult | None
    """The result, if a job that was to be resumed had already ended."""
    earlier: tuple[str, ...] = ()
    """Attempts that wrote chunks of this very result, the latest first. Arrays take those over as they are made."""
    flushes: bool = False
    """Whether each chunk is on the disk before its task ends."""

    @property
    def _place(self) -> Place:
        return self.claim.draft

    @property
    def _sink(self) -> ChunkSink:
        return ChunkSink(self._place, self.claim.output, self.flushes)

    def _edit(self, change: Callable[[zarr.Group], T]) -> T:
        def edit() -> T:
            if not self.claim.lease.is_assured():
                self.claim.lease.check()
            return change(zarr.open_group(self._place.store(), mode="a", zarr_format=3, use_consolidated=False))

        return writing(self.claim.output, edit)

    def _take_over_chunks(self, array: zarr.Array) -> None:
        """Some may be unfinished. Their tasks were not noted as done, and so write them again."""
        ours = self._place / array.path / "c"
        for attempt in self.earlier:
            theirs = self.claim.draft_of(attempt) / array.path / "c"
            # What has gone is found missing when the draft is verified.
            with suppress(FileNotFoundError):
                if not ours.is_local:
                    theirs.copy_files(theirs.file_names() - ours.file_names(), ours)
                elif not ours.exists():
                    theirs.rename(ours)

    def create_fields(self, labels: Labels, chunks: tuple[int, ...], *, std: bool) -> FieldWriter:
        """Create NAME, NAME_flag and, if asked, NAME_std for each variable."""
        return self.create_arrays(labels, chunks, field_arrays(labels, std))

    def create_draws(self, labels: Labels, chunks: tuple[int, ...], count: int) -> FieldWriter:
        """Create NAME_draws for each variable. Each draw has chunks of its own."""
        return self.create_arrays(labels, (1, *chunks), draw_arrays(labels), leading={layout.DRAW_DIM: count})

    def create_arrays(
        self,
        labels: Labels,
        chunks: tuple[int, ...],
        fields: Mapping[str, tuple[np.dtype, dict[str, Any]]],
        leading: Mapping[str, int] | None = None,
    ) -> FieldWriter:
        """Create arrays of one variable's shape, after any `leading` dimensions, each with its type and attributes."""
        stored = storable(labels)
        leading = leading or {}
        dims = (*leading, *stored.fields[0].dims)
        shape = (*leading.values(), *stored.fields[0].shape)
        auxiliary = [
            str(name)
            for name, coord in stored.coords.coords.items()
            if name not in stored.dims and set(coord.dims) <= set(stored.dims) and " " not in str(name)
        ]
        links = {"coordinates": " ".join(auxiliary)} if auxiliary else {}

        def create(root: zarr.Group) -> FieldWriter:
            self._record_labels(root, stored)
            arrays = []
            for name, (dtype, attrs) in fields.items():
                array = require_array(
                    root, name, dims=dims, shape=shape, chunks=chunks, dtype=dtype, attrs=attrs | links
                )
                self._take_over_chunks(array)
                arrays.append(array)
            return FieldWriter(self._sink, tuple(arrays))

        return self._edit(create)

    def write_labels(self, labels: Labels, has_fields: bool = True, growing: tuple[int, int] | None = None) -> None:
        """Write the coordinates and the input's attributes. A model alone only notes the axes that count from 1.

        `growing` is the axis that updates may lengthen, and the steps in a chunk of the fields.
        """
        stored = storable(labels)
        counted = [] if has_fields else long_counts(stored)
        coords = freshly_encoded(stored.coords.drop_vars(counted))
        if growing is not None:
            axis, steps = growing
            coords = with_chunks_along(coords, stored.dims[axis], max(steps, layout.COORDINATE_STEPS))

        def write(root: zarr.Group) -> None:
            self._record_labels(root, stored, counted)
            for name in coords.variables:
                (self._place / str(name)).remove()
            coords.attrs = {
                **inherited_attrs(stored.coords.attrs),
                layout.LABELS_ATTR: root.attrs[layout.LABELS_ATTR],
            }
            coords.attrs.pop("coordinates", None)
            # zarr would delete a chunk of zeros in place of writing it, which not every bucket allows.
            coords.to_zarr(root.store, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True)

        self._edit(write)

    def _record_labels(self, root: zarr.Group, labels: Labels, counted: Sequence[str] = ()) -> None:
        root.attrs[layout.LABELS_ATTR] = json.dumps(labels_as_record(labels, counted))

    def write_table(self, name: str, table: xr.Dataset) -> None:
        """Write a small Dataset as a subgroup."""
        files: dict[str, Buffer] = {}
        freshly_encoded(table).to_zarr(MemoryStore(files), zarr_format=3, consolidated=False)
        self._write_subgroup(name, files)

    def write_model(self, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        """Write the model's description and its small arrays."""
        files: dict[str, Buffer] = {}
        attrs = {"description": json_ready(description), "arrays": list(arrays)}
        group = zarr.create_group(MemoryStore(files), zarr_format=3, attributes=attrs)
        for name, values in arrays.items():
            values = np.asarray(values)
            node = node_name(name)
            group.create_array(
                f"arrays/{node}",
                data=values,
                chunks=tuple(max(size, 1) for size in values.shape),
                compressors=CODEC,
                dimension_names=[f"{node}_{axis}" for axis in range(values.ndim)],
                config={"write_empty_chunks": True},
            )
        self._write_subgroup(layout.MODEL, files)

    def _write_subgroup(self, name: str, files: Mapping[str, Buffer]) -> None:
        """Made in memory, since zarr would send a bucket some 16 requests for each array, one after another."""
        contents = {key: file.to_bytes() for key, file in files.items()}
        self._edit(lambda root: (self._place / layout.subgroup_name(name, root.attrs)).write_files(contents))

    def create_pieces(self, name: str, lengths: Sequence[int], dtype: npt.DTypeLike) -> PieceWriter:
        """Create a ragged collection in the model."""

        def create(root: zarr.Group) -> PieceWriter:
            values = require_pieces(root, f"{layout.pieces_group(root.attrs)}/{node_name(name)}", lengths, dtype)
            self._take_over_chunks(values)
            return PieceWriter(self._sink, values)

        return self._edit(create)

    def commit(self, attrs: Mapping[str, Any]) -> None:
        """Check that every chunk is there, mark the store as whole, and put it in the output's place."""
        marks = {layout.VERSION_ATTRS[self.kind]: layout.VERSIONS[self.kind], "kpdask_version": __version__}

        def finish(root: zarr.Group) -> None:
            self._verify(root)
            root.attrs.update(json_ready({**attrs, **marks}))
            with warnings.catch_warnings():
                # zarr warns that this is an extension of the format; xarray warns if it is absent.
                warnings.filterwarnings("ignore", message="Consolidated metadata")
                zarr.consolidate_metadata(root.store, zarr_format=3)

        self._edit(finish)
        self.claim.publish()

    def _verify(self, root: zarr.Group) -> None:
        lost = lost_chunks(self._place, _expected_keys(root))
        if lost:
            raise LostChunksError(
                f"{len(lost)} of the chunks written for {self.claim.output} are missing or torn, {lost[0]!r} among "
                "them. Check that all workers see the same storage, then add --resume to write them again."
            )


def lost_chunks(draft: Place, expected: Iterable[str]) -> list[str]:
    """Those that are missing or torn."""
    files = draft.files()
    # Left by writers that were killed.
    draft.remove_files([name for name in files if name.endswith(".partial")])
    fs, path = draft.filesystem()

    def is_whole(key: str) -> bool:
        if key not in files or files[key]["size"] < _HEADER_BYTES:
            return False
        if fs.async_impl:
            return True  # An object store has all of a file or none.
        header = fs.cat_file(f"{path}/{key}", 0, _HEADER_BYTES)
        return bool(int.from_bytes(header[-4:], "little") == files[key]["size"])

    return [key for key in expected if not is_whole(key)]


def _expected_keys(root: zarr.Group) -> Iterator[str]:
    """The files that workers were to write."""
    coords = layout.labels_record(root.attrs).get("coords", ())
    for name, array in root.arrays():
        if name not in coords:
            yield from field_keys(array)
    collections = root.get(layout.pieces_group(root.attrs))
    if isinstance(collections, zarr.Group):
        for _, group in collections.groups():
            arrays = dict(group.arrays())
            for number, length in enumerate(np.asarray(arrays["lengths"][:])):
                yield from piece_keys(arrays["values"], number, int(length))
