"""The memory and disk that a job needs, from shapes alone."""

from dataclasses import dataclass
from math import isqrt, prod

from kpdask.basics import Shape

# Python with NumPy, numba, dask, xarray and zarr loaded and the kernels compiled.
PROCESS_BYTES = 340_000_000
# Above this share of its limit, a `distributed` worker stops taking tasks.
_USABLE_SHARE = 0.85

# The largest tile and panel, however much memory there is, and what a task needs for each of their cells.
_TILE_CELLS = 2_500_000
_BYTES_PER_TILE_CELL = 110
_PANEL_CELLS = 4_000_000
_BYTES_PER_PANEL_CELL = 28
# Smaller pieces would be mostly overhead.
_FEWEST_CELLS = 50_000
# Of a thread's room, a tile may take this share and a panel one part in so many. The factors need the rest.
_TILE_SHARE = 0.6
_PANEL_PARTS = 4
# The cache takes one part in so many of a worker's room.
_CACHE_PARTS = 6
# The copies of a chunk while it is decoded, and of the factors while a result is written.
_DECODING_COPIES = 3
_WRITING_FACTOR_COPIES = 3
# Through its shifts, a panel can list a cell several times.
_PANEL_REPEATS = 4
# How many terms of the highest rank are reckoned to be in play at once.
_TERMS_AT_ONCE = 4
# A staged cell has a position and a fold beside its value, and a residual is a float32.
_STAGED_BYTES_PER_CELL = 5
_RESIDUAL_BYTES = 4
# A task holds the solver, its table, the sums of one panel and of all so far, and the update's temporaries.
_FACTOR_COPIES = 8
_DRIVER_FACTOR_COPIES = 4
_MOST_FACTOR_BYTES = 256_000_000
# Mapping a tile anew takes several times as long as reading a sample from it, and a race reads from all of them.
_MOST_CACHE_BYTES = 4_000_000_000
_KRYLOV_BYTES_PER_COLUMN = 160
_VALIDATION_BYTES_PER_CELL = 120
_MOST_VALIDATION_CELLS = 1_000_000
# Of a short side's normal equations. A rank that needs more is for the solver whose memory is linear in the rank.
_MOST_EXACT_BYTES = 24_000_000
# That solver's means and variances in float32. Its rows are padded, and it looks at one more vector of components.
_LINEAR_BYTES_PER_ENTRY = 8
_SPARE_COMPONENTS = 32
# The highest at which any effort first fits a finalist.
_FINALIST_RANK = 44
# Residuals that a search keeps at one time. A rearranged matrix counts as two.
_MOST_RESIDUALS = 12
_PREPARED_BYTES_PER_CELL = 8
# A mean and a variance, and the windows' overlap.
_SOLVED_BYTES_PER_CELL = 10


def table_bytes(columns: int, rank: int) -> int:
    """An upper bound on the packed normal equations of a short side."""
    return 8 * columns * (rank * (rank + 3) // 2 + 16)


def solves_exactly(columns: int, rank: int) -> bool:
    return table_bytes(columns, rank) <= _MOST_EXACT_BYTES


def linear_bytes(columns: int, rank: int) -> int:
    """What the linear solver keeps of a short side."""
    return _LINEAR_BYTES_PER_ENTRY * columns * (rank + _SPARE_COMPONENTS)


@dataclass(frozen=True)
class Budget:
    """The sizes of the pieces of work."""

    tile_cells: int
    """Cells in a staged tile or an output chunk."""
    panel_cells: int
    """Observed cells that a task holds as rows at one time."""
    factor_bytes: int
    """Short-side factors that are in play at one time."""
    cache_bytes: int
    """Staged data that a process keeps mapped."""

    def highest_rank(self, columns: int) -> int:
        rank = 1
        while rank < columns and table_bytes(columns, rank + 1) <= self.factor_bytes:
            rank += 1
        return rank

    def highest_linear_rank(self, columns: int, taken: int = 0) -> int:
        """Beside other terms that have `taken` entries. The plan always has room for a first component."""
        entries = self.factor_bytes // _LINEAR_BYTES_PER_ENTRY - taken
        return max(entries // columns - _SPARE_COMPONENTS, 0 if taken else 1)


@dataclass(frozen=True)
class Demand:
    """What is known of a job before any cell is read."""

    shape: Shape
    itemsize: int
    listed: int | None
    """The number of cells, for an input that lists them."""
    chunk_cells: int
    """The most cells that must be decoded at once."""
    short_side: int | None
    """The longest short side, where the blocks are given."""
    rank: int | None
    fields: int
    """Arrays of floats to write: none for a model alone, two with the standard deviation."""
    is_exact_only: bool = False
    """Whether every rank is solved exactly, as the paper's method does."""


@dataclass(frozen=True)
class Plan:
    budget: Budget
    worker_bytes: int
    driver_bytes: int
    least_worker_bytes: int
    """The smallest memory limit under which the job can run."""
    staged_bytes: int
    """At most: if every cell were observed."""
    scratch_bytes: int
    """With the prepared cells, the solved windows, and the residuals that are written during the search."""
    output_bytes: int
    """Before compression."""


def _factor_bytes(demand: Demand, side: int, rank: int) -> int:
    exact = table_bytes(side, rank)
    if demand.is_exact_only:
        return exact
    return max(min(exact, _MOST_EXACT_BYTES), table_bytes(side, 1), linear_bytes(side, rank))


def _first_exact_bytes(demand: Demand, side: int) -> int:
    """A search fits its finalists exactly at first, however long their short side."""
    return 0 if demand.rank else table_bytes(side, min(side, _FINALIST_RANK))


def make_plan(demand: Demand, worker_limit: int, threads: int, driver_limit: int, embedded: bool) -> Plan:
    """With `embedded`, the driver is also the only worker."""
    cells = prod(demand.shape)
    observed = cells if demand.listed is None else demand.listed
    side = demand.short_side or isqrt(cells) + 1
    validation = _VALIDATION_BYTES_PER_CELL * min(observed, _MOST_VALIDATION_CELLS)
    fixed = PROCESS_BYTES
    copies: float = _FACTOR_COPIES
    if embedded:
        fixed += validation
        copies += _DRIVER_FACTOR_COPIES / threads
    cache_bytes = int(min(_MOST_CACHE_BYTES, max(0, worker_limit * _USABLE_SHARE - fixed) / _CACHE_PARTS))
    room = max(0, (worker_limit * _USABLE_SHARE - fixed - cache_bytes) / threads)

    least_factors = max(_factor_bytes(demand, side, demand.rank or 1), _KRYLOV_BYTES_PER_COLUMN * side)
    least_panel = max(_FEWEST_CELLS, min(side, observed))
    decoding = demand.chunk_cells * _DECODING_COPIES * demand.itemsize
    panel_room = min(room / _PANEL_PARTS, room - copies * least_factors)
    panel_cells = int(max(least_panel, min(_PANEL_CELLS, panel_room / _BYTES_PER_PANEL_CELL)))
    spare = (room - panel_cells * _BYTES_PER_PANEL_CELL) / copies
    driver_spare = (driver_limit - PROCESS_BYTES - validation) / _DRIVER_FACTOR_COPIES
    factor_bytes = int(max(least_factors, min(_MOST_FACTOR_BYTES, spare, driver_spare)))
    tile_cells = int(max(_FEWEST_CELLS, min(_TILE_CELLS, room * _TILE_SHARE / _BYTES_PER_TILE_CELL)))

    def worker(tile: int, panel: int, factors: int) -> int:
        fitting = _BYTES_PER_PANEL_CELL * min(panel, _PANEL_REPEATS * observed + _FEWEST_CELLS) + copies * factors
        writing = _BYTES_PER_TILE_CELL * min(tile, cells) + _WRITING_FACTOR_COPIES * factors
        return int(fixed + threads * max(fitting, writing, decoding + writing / 2))

    # No rank is higher than the cells can fix.
    highest_rank = demand.rank or min(side, observed // side + 1)
    factors = min(
        factor_bytes, _TERMS_AT_ONCE * max(_factor_bytes(demand, side, highest_rank), _first_exact_bytes(demand, side))
    )
    staged_bytes = observed * (_STAGED_BYTES_PER_CELL + demand.itemsize)
    scratch_per_cell = _PREPARED_BYTES_PER_CELL + _RESIDUAL_BYTES * _MOST_RESIDUALS + _SOLVED_BYTES_PER_CELL
    scratch_bytes = staged_bytes + observed * scratch_per_cell
    flag_bytes = 1 if demand.fields else 0
    needed = worker(tile_cells, panel_cells, factors) + min(cache_bytes, scratch_bytes)
    return Plan(
        Budget(tile_cells, panel_cells, factor_bytes, cache_bytes),
        worker_bytes=needed,
        driver_bytes=needed if embedded else PROCESS_BYTES + validation + _DRIVER_FACTOR_COPIES * factors,
        least_worker_bytes=int(worker(_FEWEST_CELLS, least_panel, least_factors) / _USABLE_SHARE),
        staged_bytes=staged_bytes,
        scratch_bytes=scratch_bytes,
        output_bytes=cells * (demand.fields * demand.itemsize + flag_bytes),
    )
