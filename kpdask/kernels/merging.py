"""The joining of rows whose cells lie in several pieces."""

import numpy as np

from kpdask.kernels.jit import kernel

_Cells = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Columns, values and folds. The folds may be empty."""


@kernel
def append_rows(
    piece: _Cells, begins: np.ndarray, ends: np.ndarray, targets: np.ndarray, cursor: np.ndarray, out: _Cells
) -> None:
    """Append each stretch of the piece's cells to its target row, advancing `cursor`."""
    columns, values, folds = piece
    out_columns, out_values, out_folds = out
    for number, target in enumerate(targets):
        at = np.uint64(cursor[target])
        cursor[target] += ends[number] - begins[number]
        for cell in range(np.uint64(begins[number]), np.uint64(ends[number])):
            out_columns[at] = columns[cell]
            out_values[at] = values[cell]
            if len(out_folds):
                out_folds[at] = folds[cell]
            at += np.uint64(1)
