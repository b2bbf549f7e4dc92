"""A term as lambda, A and B, with orthonormal A and B, as in the paper."""

import dask.array as da
import numpy as np

from kpdask.basics import Box, box_shape
from kpdask.engine.cells import Cells
from kpdask.engine.scheduler import compute
from kpdask.geometry.panels import RowSet
from kpdask.geometry.tiling import Tiling, box_indices
from kpdask.graphs import assemble, task
from kpdask.method.members.kronecker.term import Term

# Bounds the memory of the task that solves one piece of the long side.
_PIECE_CELLS = 2_000_000
# A direction this much smaller than the largest is rounding, and is not scaled up.
_NEGLIGIBLE = 1e-12


def standard_form(cells: Cells, term: Term) -> tuple[np.ndarray, da.Array | np.ndarray, da.Array | np.ndarray]:
    """In the units of the prepared cells. Components run along the first axis. The long side is lazy.

    A shifted term is given at offset zero.
    """
    configuration = term.configuration
    rank = term.factors.rank
    rows = _PIECE_CELLS / (rank + cells.staged.density * configuration.columns)
    pieces = term.pieces if term.stored else RowSet(configuration).tiling(rows)
    gram = sum(compute([task(_gram, cells, term, box) for box in pieces], lambda _: None))
    sizes, directions = np.linalg.eigh(gram)
    sizes = np.sqrt(np.maximum(sizes, 0))
    inverse = np.divide(1, sizes, out=np.zeros(rank), where=sizes > _NEGLIGIBLE * sizes[-1])
    short, strength, rotation = np.linalg.svd(term.factors.mean @ (directions * sizes), full_matrices=False)
    signs = np.where(short.sum(axis=0) < 0, -1, 1)
    basis = (directions * inverse) @ rotation.T * signs
    count = len(strength)
    tiling = Tiling((count, *pieces.shape), (count, *pieces.tile))
    parts = [task(_rotated, cells, term, basis, box) for box in pieces]
    long = assemble(tiling.shape, tiling.tile, parts, np.dtype(np.float64))
    short = (short * signs).T.reshape(count, *configuration.column_shape)
    if configuration.rows_are_blocks:
        return strength, long, short
    return strength, short, long


def _long_side(cells: Cells, term: Term, box: Box) -> np.ndarray:
    solved = term.solved_rows(cells, RowSet(term.configuration, box_indices(box)))
    return solved[:, : term.factors.rank].astype(np.float64)


def _gram(cells: Cells, term: Term, box: Box) -> np.ndarray:
    factors = _long_side(cells, term, box)
    return factors.T @ factors


def _rotated(cells: Cells, term: Term, basis: np.ndarray, box: Box) -> np.ndarray:
    return (_long_side(cells, term, box) @ basis).T.reshape(-1, *box_shape(box))
