"""Run iterative solvers over rows of rearranged matrices.

A solver visits panels of rows, and advances on the sum of what its visits returned. Where all its rows fit in
one panel, a single task keeps them and loops. Otherwise each step is a pass: a map over panels and a tree sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any, Protocol, Self

import numpy as np
from dask.delayed import Delayed

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import progress
from kpdask.engine.scheduler import at_home
from kpdask.engine.sharing import Shared
from kpdask.geometry.panels import RowSet
from kpdask.geometry.tiling import Tiling
from kpdask.graphs import task, tree
from kpdask.kernels.rows import Rows, stack

Sums = tuple[np.ndarray, ...]

_FEW_PANELS_PER_TASK = 8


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


def panel_tiling(engine: Engine, cells: Cells, rows: RowSet, rank: int = 0, share: float = 1.0) -> Tiling:
    """Panels that fit a `share` of the budget, with room for a factor of `rank` for each row."""
    return rows.tiling(engine.budget.panel_cells / (rank + _cells_per_row(cells, rows)) * share)


def _even_tiling(engine: Engine, cells: Cells, rows: RowSet, tasks: int) -> Tiling:
    """Where panels are few, somewhat smaller ones may be shared out with no task left waiting for another's last."""
    largest = panel_tiling(engine, cells, rows)
    if not tasks < len(largest) < _FEW_PANELS_PER_TASK * tasks:
        return largest
    tilings = (largest, *(panel_tiling(engine, cells, rows, share=share) for share in (0.85, 0.7, 0.55)))
    return min(tilings, key=lambda tiling: -(-len(tiling) // tasks) * prod(tiling.tile))


def _cells_per_row(cells: Cells, rows: RowSet) -> float:
    # A row also costs a few table entries, however few cells it has.
    return 4 + cells.staged.density * rows.columns


def iterate(engine: Engine, title: str, jobs: Sequence[SolverGroup]) -> list[list[Any]]:
    """Advance every job's solvers until they are done."""
    alone = [number for number, job in enumerate(jobs) if _fits_one_task(engine, job)]
    finished: dict[int, list[Any]] = {}
    with engine.sharing() as share:

        def make(at: int) -> Delayed:
            job = jobs[alone[at]]
            return task(_solve_alone, job.cells, job.rows, share(list(job.solvers)))

        finished.update(zip(alone, engine.in_waves(title, len(alone), make), strict=True))
    spread = {number: job for number, job in enumerate(jobs) if number not in finished}
    sizes = [sum(solver.footprint for solver in job.solvers) for job in spread.values()]
    solved = engine.in_batches(partial(_solve_in_passes, engine, title), list(spread.values()), sizes)
    finished.update(zip(spread, solved, strict=True))
    return [finished[number] for number in range(len(jobs))]


def _fits_one_task(engine: Engine, job: SolverGroup) -> bool:
    return sum(prod(rows.shape) * _cells_per_row(job.cells, rows) for rows in job.rows) <= engine.budget.panel_cells


def _solve_alone(cells: Cells, wanted: Sequence[RowSet], shared: Shared[list[Solver]]) -> list[Solver]:
    solvers = list(shared.get())
    with_folds = any(solver.fold for solver in solvers)
    rows = stack([cells.rows(part, with_folds) for part in wanted])
    for number, solver in enumerate(solvers):
        while not solver.done:
            solver = solver.advance(solver.visit(rows))
        solvers[number] = solver
    return solvers


def _solve_in_passes(engine: Engine, title: str, jobs: Sequence[SolverGroup]) -> list[list[Solver]]:
    name = engine.journal.fresh_note("solvers")
    states = engine.journal.recall(name) or [list(job.solvers) for job in jobs]
    with progress(title, None) as advance:
        while active := [n for n, solvers in enumerate(states) if not all(solver.done for solver in solvers)]:
            with engine.sharing() as share:
                steps = partial(_passes, engine, [(jobs[n], share(states[n])) for n in active])
                for number, solvers in zip(active, engine.compute(steps, advance), strict=True):
                    states[number] = solvers
            engine.journal.note(name, states)
    return states


def _passes(engine: Engine, active: list[tuple[SolverGroup, Shared[list[Solver]]]]) -> list[Delayed]:
    tasks_each = -(-2 * engine.slots // len(active))
    return [_one_pass(engine, job, solvers, tasks_each) for job, solvers in active]


def _one_pass(engine: Engine, job: SolverGroup, solvers: Shared[list[Solver]], tasks: int) -> Delayed:
    """Few tasks with many panels each, since every task's sums must travel."""
    tilings = [_even_tiling(engine, job.cells, rows, tasks) for rows in job.rows]
    tasks = min(tasks, sum(map(len, tilings)))
    homes = engine.homes if len(tilings) == 1 else [None]
    visits = []
    for number in range(tasks):
        if homes[0] is None:
            # Dealt out in turn, which evens out regions with few cells.
            before = accumulate(map(len, tilings), initial=0)
            panels = [
                range((number - n) % tasks, len(tiling), tasks) for tiling, n in zip(tilings, before, strict=False)
            ]
        else:
            panels = [range(len(tilings[0]) * number // tasks, len(tilings[0]) * (number + 1) // tasks)]
        make = partial(task, _visit, job.cells, list(zip(job.rows, tilings, panels, strict=True)), solvers)
        visits.append(at_home(homes[len(homes) * (2 * number + 1) // (2 * tasks)], make))
    return task(_advance, solvers, after=[tree(_add, visits)])


def _visit(cells: Cells, panels: list[tuple[RowSet, Tiling, range]], shared: Shared[list[Solver]]) -> list[Sums]:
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
