"""Run iterative solvers over rows of rearranged matrices.

A solver visits panels of rows, and advances on the sum of what its visits returned. Where all its rows fit in
one panel, a single task keeps them and loops. Otherwise each step is a pass: a map over panels and a tree sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod
from typing import Any, Protocol, Self

import numpy as np
from dask.delayed import Delayed

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import progress
from kpdask.engine.regrouping import RowSource, source_for
from kpdask.engine.scheduler import at_home
from kpdask.engine.sharing import Shared
from kpdask.geometry.panels import RowSet
from kpdask.geometry.tiling import Tiling
from kpdask.graphs import task, tree
from kpdask.kernels.rows import Rows, stack

Sums = tuple[np.ndarray, ...]

# With fewer panels than this for each task, one more or less shows, so these smaller shares of the budget are tried.
_FEW_PANELS_PER_TASK = 8
_SMALLER_SHARES = (0.85, 0.7, 0.55)
# A row costs as much as this many cells in table entries, however few cells it has.
_ROW_OVERHEAD = 4
# More than one, so that a slot has work while its last sums travel.
_TASKS_PER_SLOT = 2
# Panels are cut smaller for idle slots, but keep this many cells, and so many for each column whose sums must travel.
_LEAST_PANEL_CELLS = 100_000
_LEAST_CELLS_PER_COLUMN = 16
# A task that loops over more cells than this keeps the other slots idle for long, if no other group occupies them.
_MOST_LONE_CELLS = 1_000_000


class Solver(Protocol):
    @property
    def fold(self) -> int:
        """The fold that it holds out, or 0."""

    @property
    def done(self) -> bool: ...

    @property
    def footprint(self) -> int:
        """About how many bytes its state takes, and its sums."""

    def visit(self, rows: Rows) -> Sums: ...

    def advance(self, sums: Sums) -> Self: ...


@dataclass(frozen=True)
class SolverGroup:
    """Solvers that share the same rows, and so each reading of them."""

    cells: Cells
    rows: Sequence[RowSet]
    solvers: Sequence[Any]


def panel_tiling(engine: Engine, cells: RowSource, rows: RowSet, rank: int = 0, share: float = 1.0) -> Tiling:
    """Panels that fit a `share` of the budget, with room for a factor of `rank` for each row."""
    return rows.tiling(engine.budget.panel_cells / (rank + _cells_per_row(cells, rows)) * share)


def _even_tiling(engine: Engine, cells: RowSource, rows: RowSet, tasks: int, among: int) -> Tiling:
    """Where panels are few, somewhat smaller ones may be shared out with no task left waiting for another's last.

    The `tasks` serve `among` sets of rows.
    """
    largest = panel_tiling(engine, cells, rows)
    slots = tasks // (_TASKS_PER_SLOT * among)
    if len(largest) < slots:
        least_cells = max(_LEAST_PANEL_CELLS, _LEAST_CELLS_PER_COLUMN * rows.columns)
        panel_rows = max(prod(rows.shape) / slots, least_cells / _cells_per_row(cells, rows))
        return max(largest, rows.tiling(ceil(panel_rows)), key=len)
    if not tasks < len(largest) < _FEW_PANELS_PER_TASK * tasks:
        return largest
    tilings = (largest, *(panel_tiling(engine, cells, rows, share=share) for share in _SMALLER_SHARES))
    return min(tilings, key=lambda tiling: ceil(len(tiling) / tasks) * prod(tiling.tile))


def _cells_per_row(cells: RowSource, rows: RowSet) -> float:
    return _ROW_OVERHEAD + cells.staged.density * rows.columns


def iterate(engine: Engine, title: str, groups: Sequence[SolverGroup]) -> list[list[Any]]:
    """Advance every group's solvers until they are done."""
    most_cells = engine.budget.panel_cells
    if sum(len(group.rows) for group in groups) == 1:
        most_cells = min(most_cells, _MOST_LONE_CELLS)
    alone = [number for number, group in enumerate(groups) if _cells_in(group) <= most_cells]
    finished: dict[int, list[Any]] = {}
    with engine.sharing() as share:

        def make(at: int) -> Delayed:
            group = groups[alone[at]]
            return task(_solve_alone, group.cells, group.rows, share(list(group.solvers)))

        finished.update(zip(alone, engine.in_waves(title, len(alone), make), strict=True))
    spread = {number: group for number, group in enumerate(groups) if number not in finished}
    sizes = [sum(solver.footprint for solver in group.solvers) for group in spread.values()]
    solved = engine.in_batches(partial(_solve_in_passes, engine, title), list(spread.values()), sizes)
    finished.update(zip(spread, solved, strict=True))
    return [finished[number] for number in range(len(groups))]


def _cells_in(group: SolverGroup) -> float:
    return sum(prod(rows.shape) * _cells_per_row(group.cells, rows) for rows in group.rows)


def _solve_alone(cells: Cells, wanted: Sequence[RowSet], shared: Shared[list[Solver]]) -> list[Solver]:
    solvers = list(shared.get())
    with_folds = any(solver.fold for solver in solvers)
    rows = stack([cells.rows(part, with_folds) for part in wanted])
    for number, solver in enumerate(solvers):
        while not solver.done:
            solver = solver.advance(solver.visit(rows))
        solvers[number] = solver
    return solvers


def _solve_in_passes(engine: Engine, title: str, groups: Sequence[SolverGroup]) -> list[list[Solver]]:
    # The work directory has room for one more copy of the cells, not for one for each group.
    sources: list[RowSource] = [group.cells for group in groups] if len(groups) > 1 else [_source(engine, groups[0])]
    name = engine.journal.fresh_note("solvers")
    states = engine.journal.recall(name) or [list(group.solvers) for group in groups]
    with progress(title, None) as advance:
        active = _unfinished(states)
        while active:
            with engine.sharing() as share:
                passes = [(sources[number], groups[number].rows, share(states[number])) for number in active]
                steps = partial(_passes, engine, passes)
                for number, solvers in zip(active, engine.compute(steps, advance), strict=True):
                    states[number] = solvers
            engine.journal.note(name, states)
            active = _unfinished(states)
    return states


def _source(engine: Engine, group: SolverGroup) -> RowSource:
    rows, *others = group.rows
    if others or rows.picks is not None or rows.column_picks is not None:
        return group.cells
    panels = panel_tiling(engine, group.cells, rows)
    with_folds = any(solver.fold for solver in group.solvers)
    return source_for(engine, group.cells, rows.configuration, panels, with_folds)


def _unfinished(states: list[list[Solver]]) -> list[int]:
    return [number for number, solvers in enumerate(states) if not all(solver.done for solver in solvers)]


def _passes(engine: Engine, active: list[tuple[RowSource, Sequence[RowSet], Shared[list[Solver]]]]) -> list[Delayed]:
    tasks_each = ceil(_TASKS_PER_SLOT * engine.slots / len(active))
    return [_one_pass(engine, cells, rows, solvers, tasks_each) for cells, rows, solvers in active]


def _one_pass(
    engine: Engine, cells: RowSource, wanted: Sequence[RowSet], solvers: Shared[list[Solver]], tasks: int
) -> Delayed:
    """Few tasks with many panels each, since every task's sums must travel."""
    tilings = [_even_tiling(engine, cells, rows, tasks, len(wanted)) for rows in wanted]
    tasks = min(tasks, sum(map(len, tilings)))
    homes = engine.homes if len(tilings) == 1 else [None]
    visits = []
    for number in range(tasks):
        if homes[0] is None:
            panels = _dealt_in_turn(tilings, number, tasks)
        else:
            # One stretch for each task, so that it reads the tiles of one home.
            count = len(tilings[0])
            panels = [range(count * number // tasks, count * (number + 1) // tasks)]
        make = partial(task, _visit, cells, list(zip(wanted, tilings, panels, strict=True)), solvers)
        home_of_middle = homes[len(homes) * (2 * number + 1) // (2 * tasks)]
        visits.append(at_home(home_of_middle, make))
    return task(_advance, solvers, after=[tree(_add, visits)])


def _dealt_in_turn(tilings: Sequence[Tiling], number: int, tasks: int) -> list[range]:
    """One task's panels of each tiling. Dealing them out in turn evens out regions with few cells."""
    panels = []
    dealt = 0
    for tiling in tilings:
        panels.append(range((number - dealt) % tasks, len(tiling), tasks))
        dealt += len(tiling)
    return panels


def _visit(cells: RowSource, panels: list[tuple[RowSet, Tiling, range]], shared: Shared[list[Solver]]) -> list[Sums]:
    solvers = [solver for solver in shared.get() if not solver.done]
    with_folds = any(solver.fold for solver in solvers)
    totals: list[Sums] = []
    for part, tiling, numbers in panels:
        for number in numbers:
            rows = cells.rows(part.panel(tiling, number), with_folds)
            for at, solver in enumerate(solvers):
                sums = solver.visit(rows)
                if at == len(totals):
                    totals.append(sums)
                    continue
                for total, addition in zip(totals[at], sums, strict=True):
                    total += addition
    return totals


def _add(*parts: list[Sums]) -> list[Sums]:
    by_solver = zip(*parts, strict=True)
    return [tuple(sum(arrays[1:], arrays[0]) for arrays in zip(*sums, strict=True)) for sums in by_solver]


def _advance(shared: Shared[list[Solver]], sums: list[Sums]) -> list[Solver]:
    remaining = iter(sums)
    return [solver if solver.done else solver.advance(next(remaining)) for solver in shared.get()]
