"""Shelves in front of other shelves: they keep recent pieces at hand, check those from a store, or rebuild tiles."""

import math
import os
import threading
import time
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from kpdask.basics import box_shape
from kpdask.engine.cells import MASK, PLACES, STARTS, TILE_PIECES, VALUES
from kpdask.engine.scratch import Shelf
from kpdask.errors import InputError
from kpdask.geometry.tiling import Tiling
from kpdask.kernels.tiles import Tile

# Each mapped piece holds a file descriptor, of which a process may have as few as 256.
_PIECES_ON_ANY_SYSTEM = 128
_PIECES_ON_LARGE_SYSTEMS = 8000
# Longer than the pause between two passes of a job.
_LINGER_SECONDS = 10


def _most_pieces() -> int:
    if not hasattr(os, "sysconf"):
        return _PIECES_ON_ANY_SYSTEM
    half_of_the_descriptors = os.sysconf("SC_OPEN_MAX") // 2
    return min(max(half_of_the_descriptors, _PIECES_ON_ANY_SYSTEM), _PIECES_ON_LARGE_SYSTEMS)


_MOST_PIECES = _most_pieces()


class CachedShelf:
    """Mapping a file anew costs more than reading a sample from it, and a store is slower still."""

    def __init__(self, shelf: Shelf, most_bytes: int, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self._shelf = shelf
        self._most_bytes = most_bytes
        self._pieces: OrderedDict[tuple[str, int], np.ndarray] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()
        self.kept_until = -math.inf

    def get(self, name: str, number: int) -> np.ndarray:
        key = name, number
        with self._lock:
            if key in self._pieces:
                self._pieces.move_to_end(key)
                return self._pieces[key]
        piece = self._shelf.get(name, number)
        # What is dropped is unmapped on return, outside the lock.
        dropped = []
        with self._lock:
            if key not in self._pieces:
                self._pieces[key] = piece
                self._bytes += piece.nbytes
            while self._bytes > self._most_bytes or len(self._pieces) > _MOST_PIECES:
                dropped.append(self._pieces.popitem(last=False)[1])
                self._bytes -= dropped[-1].nbytes
        return piece

    def __reduce__(self) -> tuple[Any, ...]:
        return _on_this_worker, (self._shelf, self._most_bytes, self.token)


_arrived: weakref.WeakValueDictionary[str, CachedShelf] = weakref.WeakValueDictionary()


def _on_this_worker(shelf: Shelf, most_bytes: int, token: str) -> CachedShelf:
    """Tasks share one cache in each process. A timer keeps it between them, but not long after the job."""
    cache = _arrived.setdefault(token, CachedShelf(shelf, most_bytes, token))
    if time.monotonic() > cache.kept_until - _LINGER_SECONDS / 2:
        cache.kept_until = time.monotonic() + _LINGER_SECONDS
        timer = threading.Timer(_LINGER_SECONDS, id, [cache])
        timer.daemon = True
        timer.start()
    return cache


class CheckedShelf:
    """The kernels do not check their indices, so those that come from a store are checked here."""

    def __init__(self, shelf: Shelf, tiling: Tiling, path: str) -> None:
        self._shelf = shelf
        self._tiling = tiling
        self._path = path

    def get(self, name: str, number: int) -> np.ndarray:
        piece = self._shelf.get(name, number)
        if not self._is_sound(name, number, piece):
            raise InputError(f"The model in {self._path!r} is damaged: piece {number} of {name!r}. Fit it again.")
        return piece

    def _is_sound(self, name: str, number: int, piece: np.ndarray) -> bool:
        if name == MASK:
            cells = prod(box_shape(self._tiling.box(number)))
            return piece.dtype == np.uint8 and len(piece) == math.ceil(cells / 8)
        if name not in (STARTS, PLACES) and not name.endswith(VALUES):
            return True
        *leading, width = box_shape(self._tiling.box(number))
        if name == STARTS:
            is_sorted = bool((piece[1:] >= piece[:-1]).all())
            return piece.dtype == np.uint32 and len(piece) == prod(leading) + 1 and is_sorted
        if len(piece) != self.get(STARTS, number)[-1]:
            return False
        if name != PLACES:
            return True
        falls = np.flatnonzero(piece[1:] <= piece[:-1]) + 1
        return (
            piece.dtype == np.uint32
            and piece.max(initial=0) < width
            and bool(np.isin(falls, self.get(STARTS, number)).all())
        )


@dataclass(frozen=True)
class Overlay:
    """The pieces called `names` from one shelf, and all others from another."""

    below: Shelf
    above: Shelf
    names: frozenset[str]

    def get(self, name: str, number: int) -> np.ndarray:
        if name in self.names:
            return self.above.get(name, number)
        return self.below.get(name, number)


@dataclass(frozen=True)
class RebuiltShelf:
    """Makes the tiles that a saved model does not keep, each with its mask, when they are asked for."""

    shelf: Shelf
    rebuild: Callable[[int], tuple[Tile, np.ndarray | None]]
    _latest: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)

    def get(self, name: str, number: int) -> np.ndarray:
        if name not in TILE_PIECES:
            return self.shelf.get(name, number)
        pieces = self._latest.get(number)
        if pieces is None:
            tile, mask = self.rebuild(number)
            if mask is None:
                mask = np.ones(1, bool)
            arrays = [array.copy() for array in tile]
            arrays.append(np.packbits(mask))
            pieces = dict(zip(TILE_PIECES, arrays, strict=True))
            for piece in pieces.values():
                # Like scratch data, so that one compiled kernel serves both.
                piece.flags.writeable = False
            self._latest.clear()
            self._latest[number] = pieces
        return pieces[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return RebuiltShelf, (self.shelf, self.rebuild)


@dataclass(frozen=True)
class Grouped:
    """Finds the pieces called `parts` in the records of one group of the scratch data."""

    shelf: Shelf
    group: str
    parts: tuple[str, ...]

    def get(self, name: str, number: int) -> np.ndarray:
        if name in self.parts:
            return self.shelf.get(f"{self.group}:{name}", number)
        return self.shelf.get(name, number)
