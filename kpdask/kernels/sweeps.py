"""The products of alternating least squares and of the Gram operator, over the observed cells of a panel."""

import numpy as np

from kpdask.kernels.jit import kernel
from kpdask.kernels.moments import CACHE_BYTES, SIDE, Pattern, sum_for_columns, sum_for_rows
from kpdask.kernels.posterior import Prior, Workspace, class_sums, solve_records, workspace
from kpdask.kernels.records import Layout, aligned_copy, aligned_zeros
from kpdask.kernels.rows import Rows
from kpdask.kernels.simd import LANES, load, splat, store

EXTRAS = 3
"""How many numbers follow a solved row's factor. They are counted from its end."""
SPREAD = -3
"""The row's share of the predictive variance."""
NOISE = -2
"""The scale of the row's noise."""
COUNT = -1
"""The row's observed cells."""


@kernel
def _sweep(
    pattern: Pattern,
    table: tuple[np.ndarray, np.ndarray],
    prior: Prior,
    spread: bool,
    work: Workspace,
    room: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray],
    energy: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Solve the rows, and either add them to `sums` or, if that is empty, keep them in `solved`.

    `table` and `sums` each have their heads apart, and then the whole records.
    """
    rows = len(pattern.starts) - 1
    head = table[0].shape[1]
    rank = len(energy)
    training = len(sums[1]) > 0
    for first in range(0, rows, len(room)):
        records = room[: min(len(room), rows - first)]
        sum_for_rows(pattern, first, table[0], table[1], records)
        solve_records(records, rank, prior, spread, training, work)
        if training:
            sum_for_columns(pattern, first, records, sums[0], sums[1])
            continue
        for row in range(len(records)):
            variance = 0.0
            for i in range(rank):
                solved[first + row, i] = records[row, i]
                variance += energy[i] * (records[row, head + i * (i + 3) // 2] - records[row, i] ** 2)
            solved[first + row, SPREAD] = max(variance, 0.0)
            solved[first + row, NOISE] = records[row, rank]
            solved[first + row, COUNT] = pattern.starts[first + row + 1] - pattern.starts[first + row]


def _run(
    rows: Rows, table: np.ndarray, prior: Prior, spread: bool, sums: np.ndarray, solved: np.ndarray, energy: np.ndarray
) -> Workspace:
    layout = Layout(len(energy))
    work = workspace(layout, len(prior.noise))
    heads = aligned_zeros(len(sums), layout.head)
    # As many rows at a time as stay in the cache, in whole groups of SIDE.
    groups_in_cache = max(1, CACHE_BYTES // (8 * layout.width * SIDE))
    batch = min(groups_in_cache, 1 + len(rows) // SIDE) * SIDE
    pattern = Pattern.of(rows, layout, len(table), batch)
    room = aligned_zeros(batch, layout.width)
    table_heads = aligned_copy(table[:, : layout.head])
    _sweep(pattern, (table_heads, table), prior, spread, work, room, (heads, sums), energy, solved)
    sums[:, : layout.head] = heads
    return work


def sweep(rows: Rows, table: np.ndarray, prior: Prior, spread: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve every row against the columns' moments in `table`.

    Returns the columns' normal equations, and the tallies and cell counts of the prior's classes.
    """
    sums = aligned_zeros(*table.shape)
    work = _run(rows, table, prior, spread, sums, np.empty((0, 0), np.float32), np.zeros(prior.pull.shape[1]))
    return sums, *class_sums(work)


def solve_rows(rows: Rows, table: np.ndarray, prior: Prior, energy: np.ndarray | None) -> np.ndarray:
    """Each row's factor, followed by the extras. The spread needs `energy`, each component's mean square."""
    rank = prior.pull.shape[1]
    solved = np.empty((len(rows), rank + EXTRAS), np.float32)
    weights = np.zeros(rank) if energy is None else np.array(energy)
    _run(rows, table, prior, energy is not None, table[:0], solved, weights)
    return solved


def row_equations(rows: Rows, table: np.ndarray, layout: Layout) -> np.ndarray:
    """Each row's normal equations against the columns' moments in `table`."""
    records = aligned_zeros(len(rows), layout.width)
    sum_for_rows(
        Pattern.of(rows, layout, len(table), len(rows)), 0, aligned_copy(table[:, : layout.head]), table, records
    )
    return records


class ColumnEquations:
    """The columns' normal equations, summed over batches of rows whose moments are already known."""

    def __init__(self, rank: int, columns: int) -> None:
        self._layout = Layout(rank)
        self._sums = aligned_zeros(columns, self._layout.width)
        self._heads = aligned_zeros(columns, self._layout.head)

    def add(self, rows: Rows, moments: np.ndarray) -> None:
        sum_for_columns(Pattern.of(rows, self._layout, len(self._sums), 0), 0, moments, self._heads, self._sums)

    def total(self) -> np.ndarray:
        self._sums[:, : self._layout.head] = self._heads
        return self._sums


def solve_columns(sums: np.ndarray, prior: Prior, spread: bool) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means and packed second moments for the normal equations in `sums`, which it overwrites."""
    layout = Layout(prior.pull.shape[1])
    solve_records(sums, layout.rank, prior, spread, False, workspace(layout, 1))
    return sums[:, : layout.rank], sums[:, layout.triangle]


@kernel
def _gram_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    width = vectors.shape[1]
    for row in range(len(starts) - 1):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        for at in range(0, width, LANES):
            projection = splat(0.0)
            for cell in range(begin, end):
                projection = projection + load(vectors, columns[cell] * width + at) * splat(values[cell])
            for cell in range(begin, end):
                position = columns[cell] * width + at
                store(out, position, load(out, position) + projection * splat(values[cell]))


def gram_product(rows: Rows, vectors: np.ndarray) -> np.ndarray:
    """R'(R vectors), with zeros at the gaps of R."""
    padded = aligned_copy(vectors)
    out = aligned_zeros(*padded.shape)
    _gram_product(rows.starts, rows.columns, rows.values, padded, out)
    return out[:, : vectors.shape[1]]


@kernel
def _column_squares(columns: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(values)):
        out[columns[cell]] += np.float64(values[cell]) ** 2


def column_squares(rows: Rows, columns: int) -> np.ndarray:
    """The diagonal of R'R."""
    out = np.zeros(columns)
    _column_squares(rows.columns, rows.values, out)
    return out
