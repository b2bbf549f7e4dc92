"""The arrays of a result while an update gives them new steps. Only the chunks that change are read and written."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from kpdask.basics import Box, Shape, box_shape, split, whole
from kpdask.geometry.numbering import ABSENT
from kpdask.geometry.step_change import StepChange


@dataclass(frozen=True)
class GrowingArray:
    """Small and picklable."""

    old: zarr.Array
    new: zarr.Array
    """In the draft, with its new shape."""
    dims: tuple[str, ...]

    def changed_boxes(self, change: StepChange) -> list[Box]:
        """Each is one stored object."""
        sides: Shape = self.new.shards or self.new.chunks
        axis = self.dims.index(change.dim)
        boxes: list[Box] = []
        for number in np.unique(change.changed // sides[axis]).tolist():
            steps = slice(number * sides[axis], min((number + 1) * sides[axis], change.length))
            boxes += split(_along(whole(self.new.shape), axis, steps), sides)
        return boxes

    def as_before(self, change: StepChange, box: Box) -> np.ndarray:
        """The cells that the steps of the box had. A step that is new has the fill value."""
        axis = self.dims.index(change.dim)
        stored = change.stored_at(box[axis])
        is_stored = stored != ABSENT
        cells = np.full(box_shape(box), self.old.fill_value, self.old.dtype)
        if is_stored.any():
            selection: Any = _along(box, axis, _as_span(stored[is_stored]))
            np.moveaxis(cells, axis, 0)[is_stored] = np.moveaxis(np.asarray(self.old.oindex[selection]), axis, 0)
        return cells

    def put_fresh(self, change: StepChange, box: Box, cells: np.ndarray, fresh: np.ndarray) -> None:
        """Into `cells`, which are those of the box. `fresh` has only its fresh steps."""
        axis = self.dims.index(change.dim)
        places = change.fresh[change.fresh_within(box[axis])] - box[axis].start
        np.moveaxis(cells, axis, 0)[places] = np.moveaxis(fresh, axis, 0)


def _along(box: Box, axis: int, picked: Any) -> tuple[Any, ...]:
    return (*box[:axis], picked, *box[axis + 1 :])


def _as_span(indices: np.ndarray) -> slice | np.ndarray:
    """zarr reads a slice faster than a list."""
    if (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices
