"""The products of alternating least squares and of the Gram operator, over the observed cells of a panel."""

import numpy as np

from kpdask.kernels.jit import kernel
from kpdask.kernels.posterior import Prior, Workspace, class_sums, solve_records, workspace
from kpdask.kernels.records import Layout, aligned_copy, aligned_zeros
from kpdask.kernels.rows import Rows
from kpdask.kernels.simd import LANES, load, splat, store

# What a batch of records, or a slice of the other side's table, may take of the second-level cache.
_CACHE_BYTES = 256 * 1024

SPREAD, NOISE, COUNT = -3, -2, -1
"""Where a solved row keeps its share of the predictive variance, its noise scale and its cell count."""
EXTRAS = 3


@kernel
def _sum_moments(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    squared: np.ndarray,
    slices: int,
    records: np.ndarray,
) -> None:
    """Each row's normal equations. Rows list their columns in like order, so their slices share table lines."""
    width, head = table.shape[1], squared.shape[1]
    one, zero = splat(1.0), splat(0.0)
    for position in range(0, (len(starts) - 1) * width, LANES):
        store(records, position, zero)
    for part in range(slices):
        for row in range(len(starts) - 1):
            size, out = starts[row + 1] - starts[row], row * width
            begin = np.uint64(starts[row] + size * part // slices)
            end = np.uint64(starts[row] + size * (part + 1) // slices)
            tail = head
            for at in range(0, head, LANES):
                # Each head vector takes a tail vector along, so that low ranks need one loop only.
                square = load(squared, at)
                plain = one - square
                a, b = load(records, out + at), load(records, out + tail)
                for cell in range(begin, end):
                    y, source = splat(values[cell]), columns[cell] * width
                    a = a + load(table, source + at) * (y * (plain + square * y))
                    b = b + load(table, source + tail)
                store(records, out + at, a)
                store(records, out + tail, b)
                tail += LANES
            while tail + 4 * LANES <= width:
                a, b = load(records, out + tail), load(records, out + tail + LANES)
                c, d = load(records, out + tail + 2 * LANES), load(records, out + tail + 3 * LANES)
                for cell in range(begin, end):
                    source = columns[cell] * width + tail
                    a, b = a + load(table, source), b + load(table, source + LANES)
                    c, d = c + load(table, source + 2 * LANES), d + load(table, source + 3 * LANES)
                store(records, out + tail, a)
                store(records, out + tail + LANES, b)
                store(records, out + tail + 2 * LANES, c)
                store(records, out + tail + 3 * LANES, d)
                tail += 4 * LANES
            for at in range(tail, width, LANES):
                a = load(records, out + at)
                for cell in range(begin, end):
                    a = a + load(table, columns[cell] * width + at)
                store(records, out + at, a)


@kernel
def _scatter_moments(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    records: np.ndarray,
    squared: np.ndarray,
    slices: int,
    sums: np.ndarray,
) -> None:
    """Add each row's moments to the normal equations of the columns that it observes."""
    width, head = sums.shape[1], squared.shape[1]
    last = head - LANES
    square = load(squared, last)
    plain = splat(1.0) - square
    for part in range(slices):
        for row in range(len(starts) - 1):
            size, source = starts[row + 1] - starts[row], row * width
            begin = np.uint64(starts[row] + size * part // slices)
            end = np.uint64(starts[row] + size * (part + 1) // slices)
            a, b = load(records, source + last), load(records, source + head)
            for cell in range(begin, end):
                y, out = splat(values[cell]), columns[cell] * width
                store(sums, out + last, load(sums, out + last) + a * (y * (plain + square * y)))
                store(sums, out + head, load(sums, out + head) + b)
            for at in range(0, last, LANES):
                a = load(records, source + at)
                for cell in range(begin, end):
                    out = columns[cell] * width + at
                    store(sums, out, load(sums, out) + a * splat(values[cell]))
            tail = head + LANES
            while tail + 4 * LANES <= width:
                a, b = load(records, source + tail), load(records, source + tail + LANES)
                c, d = load(records, source + tail + 2 * LANES), load(records, source + tail + 3 * LANES)
                for cell in range(begin, end):
                    out = columns[cell] * width + tail
                    store(sums, out, load(sums, out) + a)
                    store(sums, out + LANES, load(sums, out + LANES) + b)
                    store(sums, out + 2 * LANES, load(sums, out + 2 * LANES) + c)
                    store(sums, out + 3 * LANES, load(sums, out + 3 * LANES) + d)
                tail += 4 * LANES
            for at in range(tail, width, LANES):
                a = load(records, source + at)
                for cell in range(begin, end):
                    out = columns[cell] * width + at
                    store(sums, out, load(sums, out) + a)


@kernel
def _sweep(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    squared: np.ndarray,
    slices: int,
    rank: int,
    prior: Prior,
    spread: bool,
    work: Workspace,
    records: np.ndarray,
    sums: np.ndarray,
    energy: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Solve the rows, and either add them to `sums` or, if that is empty, keep them in `solved`."""
    rows, head, training = len(starts) - 1, squared.shape[1], len(sums) > 0
    for first in range(0, rows, len(records)):
        size = min(len(records), rows - first)
        batch = starts[first : first + size + 1]
        _sum_moments(batch, columns, values, table, squared, slices, records)
        solve_records(records, size, rank, prior, spread, training, work)
        if training:
            _scatter_moments(batch, columns, values, records, squared, slices, sums)
            continue
        for row in range(size):
            variance = 0.0
            for i in range(rank):
                solved[first + row, i] = records[row, i]
                variance += energy[i] * (records[row, head + i * (i + 3) // 2] - records[row, i] ** 2)
            solved[first + row, SPREAD] = max(variance, 0.0)
            solved[first + row, NOISE] = records[row, rank]
            solved[first + row, COUNT] = batch[row + 1] - batch[row]


def _weight_slot(layout: Layout) -> np.ndarray:
    squared = aligned_zeros(1, layout.head)
    squared[0, layout.rank] = 1
    return squared


def _run(
    rows: Rows,
    table: np.ndarray,
    prior: Prior,
    spread: bool,
    sums: np.ndarray,
    solved: np.ndarray,
    energy: np.ndarray,
) -> Workspace:
    layout = Layout(prior.pull.shape[1])
    work = workspace(layout, len(prior.noise))
    batch = max(LANES, min(1024, _CACHE_BYTES // (8 * layout.width)) // LANES * LANES)
    slices = max(1, min(table.nbytes // _CACHE_BYTES, len(rows.values) // (32 * len(rows) + 1)))
    records = aligned_zeros(batch, layout.width)
    cells = (rows.starts, rows.columns, rows.values)
    _sweep(
        *cells,
        table,
        _weight_slot(layout),
        slices,
        layout.rank,
        prior,
        spread,
        work,
        records,
        sums,
        energy,
        solved,
    )
    return work


def sweep(rows: Rows, table: np.ndarray, prior: Prior, spread: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve every row against the columns' moments in `table`.

    Returns the columns' normal equations, and the tallies and cell counts of the prior's classes.
    """
    sums = aligned_zeros(*table.shape)
    work = _run(rows, table, prior, spread, sums, np.empty((0, 0), np.float32), np.empty(0))
    return sums, *class_sums(work)


def solve_rows(rows: Rows, table: np.ndarray, prior: Prior, energy: np.ndarray | None) -> np.ndarray:
    """Each row's factor, followed by the extras. The spread needs `energy`, each component's mean square."""
    rank = prior.pull.shape[1]
    solved = np.empty((len(rows), rank + EXTRAS), np.float32)
    weights = np.zeros(rank) if energy is None else np.array(energy)
    _run(rows, table, prior, energy is not None, np.empty((0, 0)), solved, weights)
    return solved


def column_equations(rows: Rows, moments: np.ndarray, rank: int, columns: int) -> np.ndarray:
    """The columns' normal equations where the rows' moments are already known."""
    layout = Layout(rank)
    sums = aligned_zeros(columns, layout.width)
    _scatter_moments(rows.starts, rows.columns, rows.values, moments, _weight_slot(layout), 1, sums)
    return sums


def solve_columns(sums: np.ndarray, prior: Prior, spread: bool) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means and packed second moments for the normal equations in `sums`, which it overwrites."""
    layout = Layout(prior.pull.shape[1])
    solve_records(sums, len(sums), layout.rank, prior, spread, False, workspace(layout, 1))
    return sums[:, : layout.rank], sums[:, layout.triangle]


@kernel
def _gram_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    width = vectors.shape[1]
    for row in range(len(starts) - 1):
        begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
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
