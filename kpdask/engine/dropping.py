"""Cells that stay in their tiles, and that readers pass over. A few spikes then need no second set of tiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpdask.basics import Box, box_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.restaging import DROPPED, places_in
from kpdask.engine.scratch import WHOLE, Parts, Shelf
from kpdask.errors import InputError
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import Tiling, box_indices


@dataclass(frozen=True)
class Dropped:
    name: str
    """On the shelf, of each tile's places."""
    count: int

    def cells(self, scaled: Cells) -> Cells:
        """The centre and the scale stand for the mean and the deviation, which a wild value would have spoilt."""
        observed = scaled.staged.observed - self.count
        staged = replace(scaled.staged, observed=observed, mean=scaled.centre, deviation=scaled.scale)
        return replace(scaled, staged=staged, dropped=self.name)


def drop(engine: Engine, source: Cells, find: Callable[[Cells, Any, Box], Picks], rule: Any) -> Dropped:
    """find(source, rule, box) gives the indices of the cells to drop in a tile."""
    name = engine.journal.fresh_name(DROPPED)
    counts = engine.store("Looking for spikes", name, _places_in_tile, rule, len(source.staged.tiling), source, find)
    return Dropped(name, sum(counts))


def _places_in_tile(source: Cells, find: Callable[..., Picks], rule: Any, number: int) -> tuple[Parts, int]:
    box = source.staged.tiling.box(number)
    places = np.unique(places_in(box, find(source, rule, box)))
    return {WHOLE: places}, len(places)


def dropped_in(shelf: Shelf, name: str, tiling: Tiling, number: int) -> np.ndarray:
    """The indices of a tile's dropped cells, a row for each."""
    box = tiling.box(number)
    local = np.unravel_index(shelf.get(name, number), box_shape(box))
    return np.column_stack(local) + [span.start for span in box]


@dataclass(frozen=True)
class RetiledShelf:
    """A saved model's cells are read by the chunks of its result, and its dropped ones were listed by other tiles."""

    shelf: Shelf
    listed_by: Tiling
    tiling: Tiling

    def get(self, name: str, number: int) -> np.ndarray:
        if name != DROPPED:
            return self.shelf.get(name, number)
        box = self.tiling.box(number)
        near = self.listed_by.touching(box_indices(box))
        try:
            indices = tuple(np.concatenate([dropped_in(self.shelf, name, self.listed_by, each) for each in near]).T)
        except (TypeError, ValueError) as error:
            raise InputError("The model is damaged: its spikes lie outside their tiles. Fit it again.") from error
        is_inside = self.tiling.number_of(indices) == number
        return np.unique(places_in(box, tuple(index[is_inside] for index in indices)))
