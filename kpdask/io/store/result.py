"""Open a finished result. Nothing in a store is ever run or unpickled."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import WrapperStore

from kpdask.basics import PathLike, Shape, cached
from kpdask.errors import InputError, OutputError
from kpdask.io.arrays.zarr_wrappers import with_length_check
from kpdask.io.location import reading
from kpdask.io.source import Labels
from kpdask.io.store import layout
from kpdask.io.store.fields import field_keys
from kpdask.io.store.labels import field_names, inherited_attrs, labels_from_record, node_name
from kpdask.io.store.model_files import ModelFiles, Observed, StoredPieces, fit_digest
from kpdask.io.store.place import Place, require_files
from kpdask.io.store.swap import is_being_replaced

_VERSION_ATTR = layout.VERSION_ATTRS["result"]


def open_group(place: Place, group: str | None = None) -> xr.Dataset:
    """A group of one of our stores, lazily."""
    return reading(lambda: xr.open_zarr(place.store(read_only=True), group=group, zarr_format=3), str(place))


class _NoChunkAbsent(WrapperStore[Any]):
    """Every chunk of a result's fields is written, and zarr would read one that has gone as the fill value."""

    def __init__(self, store: Any, name: str = "", coords: Collection[str] = ()) -> None:
        super().__init__(store)
        self._name = name
        self._coords = coords

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        array, _, rest = key.partition("/")
        if content is None and rest.startswith("c/") and array not in self._coords:
            raise OutputError(f"The result {self._name} is damaged: {key!r} is missing. Copy or make it again.")
        return content


@dataclass(frozen=True)
class StoredResult:
    place: Place
    attrs: dict[str, Any]

    @property
    def path(self) -> str:
        return self.place.url

    @cached
    def record(self) -> dict[str, Any]:
        """That of the labels. xarray's `append_dim` lengthens the arrays behind its back, and may drop it."""
        record = layout.labels_record(self.attrs)
        sizes = self.unindexed.sizes
        recorded = zip(record.get("dims", ()), record.get("shape", ()), strict=True)
        if not record or any(sizes.get(dim, length) != length for dim, length in recorded):
            raise InputError(
                f"Another program has changed the shape or the attributes of {self.place}, so they no longer fit its "
                "model. Make it again with `kpdask complete`, and add later steps with `kpdask update`."
            )
        return record

    @cached
    def labels(self) -> Labels:
        return labels_from_record(self.record, self._coords_of(self.dataset()))

    def labels_across(self, dim: str) -> Labels:
        """Without the coordinates along `dim`, which are not read."""
        coords = self._coords_of(self.unindexed).drop_dims(dim, errors="ignore")
        return labels_from_record(self.record, reading(lambda: _indexed(coords), str(self.place)))

    def coords_along(self, dim: str, span: slice) -> xr.Dataset:
        """The coordinates that have this dimension, of which only the span is read. Predictors are left out."""
        coords = self._coords_of(self.unindexed).drop_vars(self.predictors)
        along = {name: each.isel({dim: span}) for name, each in coords.variables.items() if dim in each.dims}
        return reading(lambda: xr.Dataset(coords=along).load(), str(self.place))

    @cached
    def predictors(self) -> dict[str, xr.Variable]:
        """The coordinates that inform the fill, unread. A dimension's own is none of these."""
        names = [each["coordinate"] for each in json.loads(self.attrs.get(layout.ATTR_PREFIX + "predictors", "[]"))]
        variables = self.unindexed.variables
        return {name: variables[name] for name in names if name in variables and name not in self.record["dims"]}

    def _coords_of(self, dataset: xr.Dataset) -> xr.Dataset:
        coords = dataset.drop_vars([name for name in dataset.variables if name not in self.record["coords"]])
        coords.attrs = inherited_attrs(dataset.attrs)
        return coords

    @cached
    def unindexed(self) -> xr.Dataset:
        """Opening it costs the same at any length, since no coordinate is read whole."""
        store: Any = self.place.store(read_only=True)
        how: dict[str, Any] = {"chunks": None, "zarr_format": 3, "create_default_indexes": False}
        return reading(lambda: xr.open_dataset(store, engine="zarr", cache=False, **how), str(self.place))

    def arrays_along(self, dim: str) -> dict[str, zarr.Array]:
        """Those of the root that have this dimension. A chunk of kpdask's own fields that has gone is an error."""
        fields = {name for field in self.variable_names for name in (*field_names(field), field + layout.DRAWS)}
        others = [str(name) for name in self.unindexed.variables if name not in fields]
        store = _NoChunkAbsent(self.place.store(read_only=True), str(self.place), others)
        arrays = reading(lambda: dict(zarr.open_group(store, mode="r", zarr_format=3).arrays()), str(self.place))
        return {name: with_length_check(each) for name, each in arrays.items() if dim in self.unindexed[name].dims}

    @property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(each["name"] for each in self.record.get("variables", [self.record]))

    @property
    def fitted_shape(self) -> Shape:
        """That of the array which the model was fitted to. Updates do not change it."""
        shape = tuple(self.record.get("fitted_shape", self.record["shape"]))
        if "variables" in self.record:
            return (*shape, len(self.variable_names))
        return shape

    @cached
    def _files(self) -> ModelFiles:
        return ModelFiles(self.place, fit_digest(self.attrs))

    @property
    def shelf(self) -> StoredPieces:
        return StoredPieces(self._files, layout.pieces_group(self.attrs))

    @property
    def observed(self) -> Observed:
        return Observed(self._files, self.variable_names)

    def dataset(self) -> xr.Dataset:
        """The fields and their coordinates, lazily. A result that is only a model has no fields."""
        return open_group(self.place)

    def dataset_without_dask(self) -> xr.Dataset:
        """So that a box costs no graph and no trip to the workers. A chunk that has gone is an error, not gaps."""
        coords = layout.labels_record(self.attrs).get("coords", ())
        store = _NoChunkAbsent(self.place.store(read_only=True), str(self.place), coords)
        return reading(lambda: xr.open_zarr(store, chunks=None, zarr_format=3, decode_timedelta=False), str(self.place))

    def subgroups(self) -> list[str]:
        return reading(lambda: sorted(self._root().group_keys()), str(self.place))

    def has(self, name: str) -> bool:
        return layout.subgroup_name(name, self.attrs) in self.subgroups()

    def table(self, name: str) -> xr.Dataset:
        table = open_group(self.place, self._subgroup(name).path)
        return reading(lambda: table.load(scheduler="synchronous"), str(self.place))

    def model(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The model's description and its small arrays."""
        group = self._subgroup(layout.MODEL)

        def read() -> tuple[dict[str, Any], dict[str, np.ndarray]]:
            attrs: dict[str, Any] = dict(group.attrs)
            nodes: dict[str, Any] = {name: group[f"arrays/{node_name(name)}"] for name in attrs["arrays"]}
            require_files(self.place, (key for node in nodes.values() for key in field_keys(node)))
            return attrs["description"], {
                name: np.asarray(with_length_check(node)[...]) for name, node in nodes.items()
            }

        return reading(read, str(self.place))

    def _root(self) -> zarr.Group:
        return zarr.open_group(self.place.store(read_only=True), mode="r", zarr_format=3)

    def _subgroup(self, name: str) -> zarr.Group:
        group = reading(lambda: self._root().get(layout.subgroup_name(name, self.attrs)), str(self.place))
        if not isinstance(group, zarr.Group):
            raise InputError(f"{self.place} has no {name!r} subgroup. It has: {', '.join(self.subgroups())}.")
        return group


def _indexed(coords: xr.Dataset) -> xr.Dataset:
    for dim in coords.dims:
        if dim in coords.variables:
            coords = coords.assign_coords({dim: coords.variables[dim].to_index_variable()})
    return coords


def is_result(path: PathLike, storage_options: Mapping[str, Any] | None = None) -> bool:
    """Whether a finished result, of any format version, is there."""
    place = Place.of(path, storage_options)
    return _VERSION_ATTR in reading(place.root_attrs, str(place))


def is_unfinished(path: PathLike, storage_options: Mapping[str, Any] | None = None) -> bool:
    """Whether this is a draft, or the output of a job that has begun and not ended."""
    place = Place.of(path, storage_options)

    def look() -> bool:
        if place.exists():
            return place.base_name.endswith(layout.DRAFT) or is_being_replaced(place)
        return any(place.beside(suffix).exists() for suffix in (layout.DRAFT, layout.WORK, layout.LOCK))

    return reading(look, str(place))


def open_result(path: PathLike, storage_options: Mapping[str, Any] | None = None) -> StoredResult:
    place = Place.of(path, storage_options)
    attrs = reading(place.root_attrs, str(place))
    version = attrs.get(_VERSION_ATTR)
    if version is None:
        if is_unfinished(path, storage_options):
            raise InputError(
                f"{place} is an unfinished result: its job is still running, or was stopped. "
                "To finish a stopped job, run its command again: an update as it was, and any other with --resume."
            )
        problem = "is not a kpdask result" if reading(place.exists, str(place)) else "does not exist"
        raise InputError(f"{place} {problem}. Give the output of `kpdask complete`.")
    if version not in range(1, layout.FORMAT_VERSION + 1):
        raise InputError(
            f"{place} has format version {version!r}, from kpdask {attrs.get('kpdask_version')}, and this "
            f"kpdask reads up to version {layout.FORMAT_VERSION}. Upgrade kpdask to open it."
        )
    return StoredResult(place, attrs)
