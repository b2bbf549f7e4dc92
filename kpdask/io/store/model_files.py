"""Read the large parts of a stored model as they are needed, which may be long after it was loaded."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import zarr

from kpdask.basics import Box
from kpdask.errors import InputError
from kpdask.io.arrays.zarr_wrappers import with_length_check
from kpdask.io.location import digest_text, reading
from kpdask.io.store.fields import box_keys, chunk_key
from kpdask.io.store.labels import field_names, node_name
from kpdask.io.store.layout import ATTR_PREFIX
from kpdask.io.store.pieces import piece_keys
from kpdask.io.store.place import Place, require_files

T = TypeVar("T")


def fit_digest(root_attrs: Mapping[str, Any]) -> str:
    """Tells one fit's store from another's. Attributes that users add do not count."""
    return digest_text(*sorted(f"{key}={value}" for key, value in root_attrs.items() if key.startswith(ATTR_PREFIX)))


@dataclass(frozen=True)
class ModelFiles:
    """Small and picklable. Each array is opened once, since that takes a bucket several requests."""

    place: Place
    digest: str
    _opened: dict[str, zarr.Array] = field(default_factory=dict, compare=False)

    def read(self, action: Callable[[], T]) -> T:
        """Another fit's pieces could pass every check, and give nonsense with this one's factors."""
        if fit_digest(reading(self.place.root_attrs, str(self.place))) != self.digest:
            raise InputError(
                f"{self.place} has been updated, replaced or removed since its model was loaded. Load it again."
            )
        return reading(action, str(self.place))

    def array(self, path: str) -> zarr.Array:
        if path not in self._opened:
            require_files(self.place, [f"{path}/zarr.json"])
            store = self.place.store(read_only=True)
            self._opened[path] = with_length_check(zarr.open_array(store, path=path, mode="r", zarr_format=3))
        return self._opened[path]

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelFiles, (self.place, self.digest)


@dataclass(frozen=True)
class StoredPieces:
    """The model's ragged collections."""

    files: ModelFiles
    group: str

    def get(self, name: str, number: int) -> np.ndarray:
        return self.files.read(lambda: self._read(f"{self.group}/{node_name(name)}", number))

    def _read(self, path: str, number: int) -> np.ndarray:
        values, lengths = (self.files.array(f"{path}/{part}") for part in ("values", "lengths"))
        place = self.files.place
        if number >= lengths.shape[0]:
            raise InputError(f"The model in {place} is damaged: {path!r} has too few pieces. Fit it again.")
        length = int(np.asarray(lengths[number]))
        require_files(place, (chunk_key(lengths, (number // lengths.chunks[0],)), *piece_keys(values, number, length)))
        piece = np.asarray(values[number, :length]) if length else np.empty(0, values.dtype)
        # Like scratch data, so that one compiled kernel serves both.
        piece.flags.writeable = False
        return piece


@dataclass(frozen=True)
class Observed:
    """The result's own values and flags."""

    files: ModelFiles
    names: tuple[str, ...]
    """Of the variables, which lie side by side along a further axis if the box has one."""

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        values, flags, _ = zip(*map(field_names, self.names), strict=True)
        return self.files.read(lambda: (self._read(values, box), self._read(flags, box)))

    def _read(self, paths: tuple[str, ...], box: Box) -> np.ndarray:
        parts = []
        for path in paths:
            array = self.files.array(path)
            require_files(self.files.place, box_keys(array, box[: array.ndim]))
            parts.append(np.asarray(array[box[: array.ndim]]))
        if len(box) == parts[0].ndim:
            return parts[0]
        return np.stack(parts, axis=-1)[..., box[-1]]
