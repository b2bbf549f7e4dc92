"""Staged cells that come from a result store."""

from math import prod

import numpy as np

from kpdask.engine.cells import PLACES, STARTS, VALUES
from kpdask.engine.scratch import Shelf
from kpdask.errors import InputError
from kpdask.geometry.tiling import Tiling, box_shape


class CheckedShelf:
    """The kernels do not check their indices, so those that come from a store are checked here."""

    def __init__(self, shelf: Shelf, tiling: Tiling, path: str) -> None:
        self._shelf, self._tiling, self._path = shelf, tiling, path

    def get(self, name: str, number: int) -> np.ndarray:
        piece = self._shelf.get(name, number)
        if not self._is_sound(name, number, piece):
            raise InputError(f"The model in {self._path!r} is damaged: piece {number} of {name!r}. Fit it again.")
        return piece

    def _is_sound(self, name: str, number: int, piece: np.ndarray) -> bool:
        if name not in (STARTS, PLACES) and not name.endswith(VALUES):
            return True
        *leading, width = box_shape(self._tiling.box(number))
        if name == STARTS:
            return (
                piece.dtype == np.uint32 and len(piece) == prod(leading) + 1 and bool((piece[1:] >= piece[:-1]).all())
            )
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
