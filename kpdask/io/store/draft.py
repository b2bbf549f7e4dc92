"""A store while it is being written."""

import json
import warnings
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt
import xarray as xr
import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, WrapperStore

from kpdask._version import __version__
from kpdask.errors import OutputError
from kpdask.io.source import Labels
from kpdask.io.store import layout
from kpdask.io.store.fields import CODEC, FieldWriter, field_keys, require_array
from kpdask.io.store.labels import (
    field_arrays,
    freshly_encoded,
    inherited_attrs,
    json_ready,
    labels_as_record,
    node_name,
    storable,
)
from kpdask.io.store.locks import Permit
from kpdask.io.store.pieces import PieceWriter, piece_keys, require_pieces
from kpdask.io.store.place import Place, writing
from kpdask.io.store.result import StoredResult
from kpdask.io.store.swap import swap_in

T = TypeVar("T")


@dataclass(frozen=True)
class Draft:
    """Made by `claim_output`. Every step may be repeated on a draft that is resumed."""

    permit: Permit
    kind: layout.StoreKind
    free_bytes: int | None
    is_fresh: bool
    """Whether the draft started empty."""
    finished: StoredResult | None
    """The result, if a job that was to be resumed had already ended."""

    @property
    def _place(self) -> Place:
        return self.permit.output.beside(layout.DRAFT)

    def _edit(self, change: Callable[[zarr.Group], T]) -> T:
        def attempt() -> T:
            self.permit.check()
            store = _HiddenRoot(self._place.store())
            return change(zarr.open_group(store, mode="a", zarr_format=3, use_consolidated=False))

        return writing(self.permit.output, attempt)

    def create_fields(self, labels: Labels, chunks: tuple[int, ...], *, std: bool) -> FieldWriter:
        """Create NAME, NAME_flag and, if asked, NAME_std for each variable."""
        return self.create_arrays(labels, chunks, field_arrays(labels, std))

    def create_arrays(
        self, labels: Labels, chunks: tuple[int, ...], fields: Mapping[str, tuple[np.dtype, dict[str, Any]]]
    ) -> FieldWriter:
        """Create arrays of one variable's shape, each with its own type and attributes."""
        stored = storable(labels)
        auxiliary = [
            str(name)
            for name, coord in stored.coords.coords.items()
            if name not in stored.dims and set(coord.dims) <= set(stored.dims) and " " not in str(name)
        ]
        links = {"coordinates": " ".join(auxiliary)} if auxiliary else {}

        def create(root: zarr.Group) -> FieldWriter:
            self._record_labels(root, stored)
            grid = {"dims": stored.fields[0].dims, "shape": stored.fields[0].shape, "chunks": chunks}
            arrays = (
                require_array(root, name, dtype=dtype, attrs={**attrs, **links}, **grid)  # type: ignore[arg-type]
                for name, (dtype, attrs) in fields.items()
            )
            return FieldWriter(self.permit, tuple(arrays))

        return self._edit(create)

    def write_labels(self, labels: Labels) -> None:
        """Write the coordinates and the input's attributes. Do so before the model's pieces are created."""
        stored = storable(labels)
        coords = freshly_encoded(stored.coords)

        def write(root: zarr.Group) -> None:
            self._record_labels(root, stored)
            for name in coords.variables:
                (self._place / str(name)).remove_store()
            coords.attrs = {
                **inherited_attrs(stored.coords.attrs),
                layout.LABELS_ATTR: root.attrs[layout.LABELS_ATTR],
            }
            coords.attrs.pop("coordinates", None)
            coords.to_zarr(root.store, mode="a", zarr_format=3, consolidated=False)

        self._edit(write)

    def _record_labels(self, root: zarr.Group, labels: Labels) -> None:
        root.attrs[layout.LABELS_ATTR] = json.dumps(labels_as_record(labels))
        for name, _ in list(root.groups()):
            if (new_name := layout.subgroup_name(name, root.attrs)) != name:
                (self._place / name).move_store(self._place / new_name)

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
        values = self._edit(
            lambda root: require_pieces(root, f"{layout.pieces_group(root.attrs)}/{node_name(name)}", lengths, dtype)
        )
        return PieceWriter(self.permit, values)

    def commit(self, attrs: Mapping[str, Any]) -> None:
        """Check that every chunk is there, add the root metadata, and put the draft in the output's place."""
        output = self.permit.output
        marks = {layout.VERSION_ATTRS[self.kind]: layout.VERSIONS[self.kind], "kpdask_version": __version__}

        def seal(root: zarr.Group) -> None:
            self._verify(root)
            root.attrs.update(json_ready({**attrs, **marks}))
            with warnings.catch_warnings():
                # zarr warns that this is an extension of the format; xarray warns if it is absent.
                warnings.filterwarnings("ignore", message="Consolidated metadata")
                zarr.consolidate_metadata(root.store, zarr_format=3)
            # The root makes it whole, so all else must be on the disk first.
            self._place.flush()
            (self._place / layout.ROOT).write((self._place / layout.PENDING_ROOT).read() or b"", flushed=True)

        self._edit(seal)
        writing(output, self.permit.check)
        writing(output, lambda: swap_in(output))

    def _verify(self, root: zarr.Group) -> None:
        present = self._place.file_names()
        for name in present:
            if name.endswith(".partial"):  # Left by a writer that was killed.
                (self._place / name).remove_file()
        lost = [key for key in _expected_keys(root) if key not in present]
        if lost:
            raise OutputError(
                f"{len(lost)} of the chunks written for {self.permit.output} are missing, {lost[0]!r} among "
                "them. Check that all workers see the same storage, then run again without --resume."
            )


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


def _hidden(key: str) -> str:
    return layout.PENDING_ROOT if key == layout.ROOT else key


class _HiddenRoot(WrapperStore[Store]):
    """A view of a draft as an ordinary zarr group, though its root metadata lies under another name."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        return await self._store.get(_hidden(key), prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return await self._store.exists(_hidden(key))

    async def set(self, key: str, value: Buffer) -> None:
        await self._store.set(_hidden(key), value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for name in self._store.list_dir(prefix):
            if name != layout.PENDING_ROOT:
                yield name
