"""The rule that tells when a sensor is stuck, and repeats its last reading."""

from dataclasses import dataclass

import numpy as np

from kpdask.basics import Box
from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import box_indices
from kpdask.method.model.keeping import observed_lines

# A run's cells are counted within so many times its shortest length, since gaps may lie among them.
_REACH = 4


@dataclass(frozen=True)
class FrozenRule:
    """For a table. The arrays have an entry, or a pair of low and high, for each column."""

    shortest: np.ndarray
    """So many equal readings in a row are stuck. 0 where none are."""
    ends: np.ndarray
    """A value may rest at these or beyond, and at zero."""

    def find(self, given: Cells, axes: Axes, box: Box) -> Picks:
        """The stuck cells in a box of the regular grid."""
        assert axes.time is not None
        picks = list(box_indices(box))
        span = box[axes.time]
        length = axes.regular_shape(given.staged.shape)[axes.time]
        margin = _REACH * int(self.shortest.max()) * length // given.staged.shape[axes.time]
        steps = picks[axes.time] = np.arange(max(0, span.start - margin), min(length, span.stop + margin))
        columns = np.zeros(1, np.int64) if axes.column is None else picks[axes.column]
        lines = observed_lines(given, axes, tuple(picks))[:, 0]
        is_stuck = np.array([self._in_line(lines[at], column, margin) for at, column in enumerate(columns.tolist())])
        is_stuck &= (steps >= span.start) & (steps < span.stop)
        which, when = np.nonzero(is_stuck)
        indices = [np.zeros_like(when) for _ in box]
        indices[axes.time] = steps[when]
        if axes.column is not None:
            indices[axes.column] = columns[which]
        return tuple(indices)

    def _in_line(self, line: np.ndarray, column: int, margin: int) -> np.ndarray:
        is_stuck = np.zeros(len(line), bool)
        places = np.flatnonzero(~np.isnan(line))
        if self.shortest[column] and len(places):
            values = line[places]
            starts, lengths = runs_of(values)
            first = np.maximum(np.repeat(starts, lengths), np.searchsorted(places, places - margin))
            stop = np.minimum(np.repeat(starts + lengths, lengths), np.searchsorted(places, places + margin, "right"))
            is_stuck[places] = (stop - first >= self.shortest[column]) & ~may_rest(values, self.ends[column])
        return is_stuck


def runs_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(values))


def may_rest(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """As rain does at zero, and humidity at 100."""
    return (values == 0) | (values <= ends[0]) | (values >= ends[1])
