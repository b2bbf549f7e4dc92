"""Count and list the spikes that preparing the data left out."""

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.dropping import dropped_in
from kpdask.engine.restaging import DROPPED
from kpdask.geometry.axes import Axes
from kpdask.method.model.prepared import Prepared

# Both bound what the tasks send back, however large the array.
_COUNTING_TASKS = 32
_LISTED_OUTLIERS = 1000


def list_outliers(engine: Engine, prepared: Prepared) -> tuple[np.ndarray, np.ndarray]:
    """How many spikes each column has, and the indices of the first few, a row for each."""
    axes = prepared.preparation.axes
    shape = prepared.given.staged.shape
    tiles = len(prepared.cells.staged.tiling)
    has_lost_cells = prepared.cells.staged.observed < prepared.given.staged.observed
    if prepared.preparation.spikes is None or not (prepared.is_restaged or has_lost_cells):
        return np.zeros(axes.columns_in(shape), np.int64), np.empty((0, len(shape)), np.int64)
    runs = [range(first, tiles, _COUNTING_TASKS) for first in range(min(tiles, _COUNTING_TASKS))]
    found = engine.each("Counting outliers", _outliers_in, axes, runs, prepared.cells, axes.columns_in(shape))
    counts, examples_by_task = zip(*found, strict=True)
    examples = np.concatenate(examples_by_task)
    if axes.steps is not None:
        examples[:, axes.time] = axes.index_at(examples[:, axes.time])
    return np.sum(counts, axis=0), _first(examples)


def _outliers_in(cells: Cells, columns: int, axes: Axes, tiles: range) -> tuple[np.ndarray, np.ndarray]:
    counts = np.zeros(columns, np.int64)
    examples = np.empty((0, len(cells.staged.shape)), np.int64)
    for number in tiles:
        at = dropped_in(cells.shelf, cells.dropped or DROPPED, cells.staged.tiling, number)
        counts += len(at) if axes.column is None else np.bincount(at[:, axes.column], minlength=columns)
        examples = _first(np.concatenate([examples, at]))
    return counts, examples


def _first(indices: np.ndarray) -> np.ndarray:
    return indices[np.lexsort(indices.T[::-1])[:_LISTED_OUTLIERS]]
