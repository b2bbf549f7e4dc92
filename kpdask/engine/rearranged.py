"""A rearranged matrix that is written out once, and solvers that keep something for each row between their passes.

What they keep is scratch data, written anew by each pass. So a task may run twice, and going back is keeping a name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from dask.delayed import Delayed

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import progress
from kpdask.engine.regrouping import RowSource, source_for
from kpdask.engine.scheduler import at_home
from kpdask.engine.scratch import WHOLE, Scratch
from kpdask.engine.sharing import Shared
from kpdask.engine.solvers import Sums
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet
from kpdask.geometry.tiling import Tiling
from kpdask.graphs import task, tree
from kpdask.kernels.padded import PaddedRows, pad_rows, tally_columns

# A matrix is cut into about this many panels, so that many cores can share it, unless they would be this small.
_USUAL_PANELS = 16
_SMALLEST_PANEL_CELLS = 400_000
# A row's padding and its factors take as much memory as this many cells, beside its rank.
_ROW_OVERHEAD = 12
# Every task's counts must travel, so many panels are written by few tasks.
_MOST_COUNTING_TASKS = 64


class RowSolver(Protocol):
    @property
    def done(self) -> bool: ...

    @property
    def is_last(self) -> bool:
        """Whether the next pass is its last."""

    def visit(self, rows: PaddedRows, kept: np.ndarray | None) -> tuple[np.ndarray | None, Sums]:
        """From what was kept of a panel's rows: what to keep now, if anything new, and the panel's sums."""

    def advance(self, sums: Sums) -> Self: ...


S = TypeVar("S", bound=RowSolver)


@dataclass(frozen=True)
class Rearranged:
    """The training cells of a configuration, in the work directory."""

    configuration: Configuration
    panels: Tiling
    name: str
    counts: np.ndarray
    """The cells in each column."""
    occupied: int
    """The rows that have any."""
    mean_square: float

    @property
    def cells(self) -> int:
        return int(self.counts.sum())


class _Shelved(NamedTuple):
    """Where a solver's rows are: in the pieces of a name from `first` on. No name stands for none."""

    name: str
    first: int = 0

    def get(self, scratch: Scratch, number: int, rows: PaddedRows) -> np.ndarray | None:
        if not self.name:
            return None
        return scratch.get(self.name, self.first + number).reshape(len(rows.counts), -1)


def panels_for(engine: Engine, cells: Cells, configuration: Configuration, rank: int = 0) -> Tiling:
    """Rows that are long enough for their rank need no room for it, so `rank` is only one that is forced on them."""
    staged = cells.staged
    row_cells = _ROW_OVERHEAD + rank + staged.density * configuration.columns
    even_share = max(_SMALLEST_PANEL_CELLS, configuration.rows * row_cells / _USUAL_PANELS)
    return RowSet(configuration).tiling(min(even_share, engine.budget.panel_cells) / row_cells)


def rearrange_cells(
    engine: Engine, cells: Cells, configuration: Configuration, fold: int, panels: Tiling
) -> Rearranged:
    name = engine.journal.fresh_name("panels")
    tasks = min(len(panels), _MOST_COUNTING_TASKS)

    def write() -> Rearranged:
        source = source_for(engine, cells, configuration, panels, with_folds=fold > 0)
        fixed = (engine.scratch, name, source, configuration, fold, panels, tasks)
        found = engine.each("Rearranging", _write_panels, None, range(tasks), *fixed)
        counts, occupied, squares = (sum(each[1:], each[0]) for each in zip(*found, strict=True))
        return Rearranged(configuration, panels, name, counts, int(occupied), float(squares / max(1, counts.sum())))

    return engine.journal.step(write)


def _write_panels(
    scratch: Scratch,
    name: str,
    cells: RowSource,
    configuration: Configuration,
    fold: int,
    panels: Tiling,
    tasks: int,
    _: None,
    task_number: int,
) -> tuple[np.ndarray, int, float]:
    counts = np.zeros(configuration.columns, np.int64)
    occupied = 0
    squares = 0.0
    for number in _stretch(len(panels), task_number, tasks):
        listed = cells.rows(RowSet(configuration).panel(panels, number), with_folds=fold > 0)
        rows = pad_rows(listed, configuration.columns, fold)
        scratch.put(name, number, rows._asdict())
        squares += tally_columns(rows, counts)
        occupied += int(np.count_nonzero(rows.counts))
    return counts, occupied, squares


def _stretch(count: int, number: int, tasks: int) -> range:
    return range(count * number // tasks, count * (number + 1) // tasks)


def run_passes(engine: Engine, title: str, matrix: Rearranged, solver: S, rows: str = "") -> tuple[S, str]:
    """Advance the solver until it is done, from the rows under the name `rows`. Also gives the name of its last rows.

    A solver that keeps nothing leaves that name empty of pieces.
    """
    return engine.journal.step(partial(_run, engine, title, matrix, solver, _Shelved(rows)))


def _run(engine: Engine, title: str, matrix: Rearranged, solver: Any, source: _Shelved) -> tuple[Any, str]:
    journal = engine.journal
    last = _Shelved(journal.fresh_name("rows"))
    if len(matrix.panels) == 1:
        (solver,) = engine.each(title, _solve_alone, solver, [0], engine.scratch, matrix.name, source, last)
        return solver, last.name
    between = journal.fresh_name("sweeps")
    note = journal.fresh_note("passes")
    solver, source, passes = journal.recall(note) or (solver, source, 0)
    with progress(title, None) as advance:
        while not solver.done:
            target = last if solver.is_last else _Shelved(between, passes * len(matrix.panels))
            with engine.sharing() as share:
                ((solver, has_kept),) = engine.compute(
                    partial(_pass, engine, matrix, share(solver), source, target), advance
                )
            if has_kept:
                source = target
            passes += 1
            journal.note(note, (solver, source, passes))
    return solver, last.name


def _panel(scratch: Scratch, name: str, number: int) -> PaddedRows:
    return PaddedRows(*(scratch.get(f"{name}:{part}", number) for part in PaddedRows._fields))


def _solve_alone(scratch: Scratch, name: str, source: _Shelved, target: _Shelved, solver: RowSolver, _: int) -> Any:
    rows = _panel(scratch, name, 0)
    kept = source.get(scratch, 0, rows)
    newest = None
    while not solver.done:
        newest, sums = solver.visit(rows, kept)
        solver = solver.advance(sums)
        if newest is not None:
            kept = newest
    if newest is not None:
        scratch.put(target.name, 0, {WHOLE: newest})
    return solver


def _pass(engine: Engine, matrix: Rearranged, solver: Shared[Any], source: _Shelved, target: _Shelved) -> list[Delayed]:
    count = len(matrix.panels)
    tasks = min(count, engine.slots)
    homes = engine.homes
    visits = []
    for number in range(tasks):
        # Dealing panels out in turn evens out regions with few cells, but a worker's cache holds one stretch.
        panels = range(number, count, tasks) if homes[0] is None else _stretch(count, number, tasks)
        make = partial(task, _visit, engine.scratch, matrix.name, panels, solver, source, target)
        visits.append(at_home(homes[len(homes) * (2 * number + 1) // (2 * tasks)], make))
    return [task(_advance, solver, after=[tree(_add, visits)])]


def _visit(
    scratch: Scratch, name: str, panels: Sequence[int], shared: Shared[RowSolver], source: _Shelved, target: _Shelved
) -> tuple[Sums, bool]:
    solver = shared.get()
    totals: Sums = ()
    for number in panels:
        rows = _panel(scratch, name, number)
        kept, sums = solver.visit(rows, source.get(scratch, number, rows))
        if kept is not None:
            scratch.put(target.name, target.first + number, {WHOLE: kept})
        for total, addition in zip(totals, sums, strict=False):
            total += addition
        totals = totals or sums
    return totals, kept is not None


def _add(*parts: tuple[Sums, bool]) -> tuple[Sums, bool]:
    sums, have_kept = zip(*parts, strict=True)
    return tuple(sum(arrays[1:], arrays[0]) for arrays in zip(*sums, strict=True)), any(have_kept)


def _advance(shared: Shared[RowSolver], visited: tuple[Sums, bool]) -> tuple[RowSolver, bool]:
    sums, has_kept = visited
    return shared.get().advance(sums), has_kept
