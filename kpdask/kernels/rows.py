"""Observed cells of a rearranged matrix, row by row."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kpdask.basics import cached
from kpdask.kernels.jit import kernel


@dataclass
class Rows:
    """Compressed sparse rows, in which a stored zero is an observation."""

    starts: np.ndarray
    """int64"""
    columns: np.ndarray
    """uint32"""
    values: np.ndarray
    """float32, centred and scaled"""
    folds: np.ndarray
    """uint8: the fold that holds each cell out, 0 for none. Empty if folds were not read."""
    _latest: tuple[int, "Rows"] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def without(self, fold: int) -> "Rows":
        """The cells that train when `fold` is held out. Fold 0 holds nothing out."""
        if not fold:
            return self
        if self._latest is None or self._latest[0] != fold:
            self._latest = (fold, self._where(self.folds != fold))
        return self._latest[1]

    def emptied_but(self, wanted: np.ndarray) -> "Rows":
        """With the cells of the listed rows alone."""
        keep = np.zeros(len(self), bool)
        keep[wanted] = True
        return self._where(np.repeat(keep, np.diff(self.starts)))

    @cached
    def occupied(self) -> "Rows":
        """Without the empty rows."""
        starts = self.starts[np.append(True, self.starts[1:] > self.starts[:-1])]
        return Rows(starts, self.columns, self.values, self.folds)

    def row_of_cells(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def _where(self, keep: np.ndarray) -> "Rows":
        size = np.count_nonzero(keep)
        starts = np.empty_like(self.starts)
        columns = np.empty(size + 1, np.uint32)
        values = np.empty(size + 1, np.float32)
        _compress(self.starts, self.columns, self.values, keep, starts, columns, values)
        return Rows(starts, columns[:size], values[:size], self.folds[:0])


def stack(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    counts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    columns = np.concatenate([part.columns for part in parts])
    values = np.concatenate([part.values for part in parts])
    folds = np.concatenate([part.folds for part in parts])
    return Rows(np.cumsum(counts), columns, values, folds)


@kernel
def _compress(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    keep: np.ndarray,
    new_starts: np.ndarray,
    new_columns: np.ndarray,
    new_values: np.ndarray,
) -> None:
    size = np.uint64(0)
    new_starts[0] = 0
    for row in range(len(starts) - 1):
        for cell in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            # Writing every cell and advancing conditionally avoids a branch that cannot be predicted.
            new_columns[size] = columns[cell]
            new_values[size] = values[cell]
            size += np.uint64(keep[cell])
        new_starts[row + 1] = size


def cut_rows(dense: np.ndarray, origins: np.ndarray, offsets: np.ndarray) -> Rows:
    """From a flat array with NaN gaps, a row for each origin and a column for each offset from it."""
    size = len(origins) * len(offsets) + 1
    starts = np.zeros(len(origins) + 1, np.int64)
    columns = np.empty(size, np.uint32)
    values = np.empty(size, np.float32)
    _cut(dense, origins, offsets, starts, columns, values)
    return Rows(starts, columns[: starts[-1]], values[: starts[-1]], np.empty(0, np.uint8))


@kernel
def _cut(
    dense: np.ndarray,
    origins: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    size = np.uint64(0)
    for row in range(len(origins)):
        for column in range(len(offsets)):
            value = dense[np.uint64(origins[row] + offsets[column])]
            columns[size] = column
            values[size] = value
            # Only NaN differs from itself. The next cell overwrites it, which takes no branch.
            size += np.uint64(value == value)
        starts[row + 1] = size
