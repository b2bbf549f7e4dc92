"""Section 3.2, Algorithm 1: alternating least squares from an SVD start, with minimum-norm solves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from kpdask.basics import cached, format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.solvers import SolverGroup, Sums, iterate
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet, sample_rows
from kpdask.kernels import streams
from kpdask.kernels.records import Layout, aligned_copy, unpack
from kpdask.kernels.rows import Rows
from kpdask.kernels.sweeps import solve_columns, sweep
from kpdask.method.members.kronecker.factors import Factors
from kpdask.method.members.kronecker.passes import store_rows
from kpdask.method.members.kronecker.term import CONVERGED, SWEEP_LIMIT, Term
from kpdask.method.settings import Settings
from kpdask.method.spectrum import Eigensolver

# Values are held as float32, so a smaller squared change means nothing.
_ROUNDING = 1e-14
# The sweeps mend what is left of the SVD start after so many steps.
_MOST_START_STEPS = 20


@dataclass(frozen=True)
class LeastSquares:
    start: Eigensolver | None
    """Finds the SVD start. None once `factors` is set."""
    fold: int
    tolerance: float
    """It has converged when a sweep changes the fitted matrix by less than this share of the residual."""
    most_sweeps: int
    factors: Factors | None = None
    changes: tuple[float, ...] = ()
    stopped: str = ""
    thin_rows: int = 0
    """Rows and columns whose cells are too few to pin their factors down."""

    @classmethod
    def from_svd(cls, columns: int, rank: int, fold: int, seed: int, tolerance: float, most_sweeps: int) -> Self:
        start = Eigensolver(columns, 1.0, seed, rank, tolerance**0.5, most_steps=_MOST_START_STEPS, fold=fold)
        return cls(start, fold, tolerance, most_sweeps)

    @property
    def done(self) -> bool:
        return bool(self.stopped)

    @property
    def footprint(self) -> int:
        if self.factors is not None:
            return 8 * len(self.factors.mean) * Layout(self.factors.rank).width
        assert self.start is not None
        return max(self.start.footprint, 8 * self.start.columns * Layout(self.start.wanted).width)

    @cached
    def _table(self) -> np.ndarray:
        assert self.factors is not None
        return self.factors.table()

    def visit(self, rows: Rows) -> Sums:
        if self.start is not None:
            return self.start.visit(rows)
        assert self.factors is not None
        rows = rows.without(self.fold)
        sums, tallies, _ = sweep(rows, self._table, self.factors.prior, spread=False)
        return sums, tallies, np.array([_thin(np.diff(rows.starts), self.factors.rank)])

    def advance(self, sums: Sums) -> Self:
        if self.start is not None:
            start = self.start.advance(sums)
            if start.vectors is None or start.squares is None or not start.done:
                return replace(self, start=start)
            return replace(self, start=None, factors=Factors(start.vectors, start.squares > 0))
        assert self.factors is not None
        equations, tallies, thin_rows = sums
        layout = Layout(self.factors.rank)
        counts = equations[:, layout.count]
        mean, _ = solve_columns(aligned_copy(equations), self.factors.prior, spread=False)
        gram = unpack(tallies[0, layout.triangle], layout.rank)
        step = mean - self.factors.mean
        change = float(np.sum(step @ gram * step) / max(np.sum(mean @ gram * mean), 1e-300))
        changes = (*self.changes, change)
        squares = max(equations[:, layout.rank].sum(), 1e-300)
        unexplained = 1 - np.sum(equations[:, : layout.rank] * mean) / squares
        converged = change <= max(self.tolerance * unexplained, _ROUNDING)
        stopped = ""
        if converged:
            stopped = CONVERGED
        elif len(changes) >= self.most_sweeps:
            stopped = SWEEP_LIMIT
        # An orthonormal short side is what gives the next sweep's minimum-norm solves their meaning.
        factors = Factors(np.linalg.qr(mean)[0], counts > 0)
        thin = int(thin_rows[0]) + _thin(counts, layout.rank)
        return replace(self, factors=factors, changes=changes, stopped=stopped, thin_rows=thin)


def _thin(counts: np.ndarray, rank: int) -> int:
    """With n cells and rank r, least squares has no finite variance unless n > r + 1."""
    return int(np.count_nonzero((counts > 0) & (counts <= rank + 1)))


def fitting_group(
    cells: Cells,
    settings: Settings,
    configuration: Configuration,
    rank: int,
    folds: Sequence[int],
    tolerance: float,
    sweeps: int,
) -> SolverGroup:
    """Fits from the SVD start: on all rows, or on a sample where that pins the short side down."""
    effort = settings.work.paper
    wanted = max(effort.sample_cells, effort.cells_per_parameter * rank * configuration.columns)
    rows = sample_rows(
        configuration, wanted / cells.staged.observed, settings.random(streams.warm_up_rows(configuration.block))
    )
    if rows.picks is not None:
        tolerance = effort.rough_tolerance
        sweeps = effort.rough_sweeps
    start = partial(LeastSquares.from_svd, configuration.columns, min(rank, configuration.short_side))
    return SolverGroup(cells, [rows], [start(fold, settings.seed, tolerance, sweeps) for fold in folds])


def fit_terms(
    engine: Engine, cells: Cells, settings: Settings, chosen: list[Configuration], rank: int
) -> tuple[list[Term], list[str]]:
    log.info("Fitting %d configurations at rank %d", len(chosen), rank)
    effort = settings.work.paper
    groups = [
        fitting_group(cells, settings, configuration, rank, [0], effort.tolerance, effort.sweeps)
        for configuration in chosen
    ]
    solvers = [solver for (solver,) in iterate(engine, "Fitting", groups)]
    for number, group in enumerate(groups):
        if group.rows[0].picks is not None:
            solvers[number] = LeastSquares(None, 0, effort.tolerance, effort.rough_sweeps, solvers[number].factors)
    groups = [
        SolverGroup(cells, [RowSet(configuration)], [solver])
        for configuration, solver in zip(chosen, solvers, strict=True)
    ]
    terms = []
    warnings = []
    for configuration, (solver,) in zip(chosen, iterate(engine, "Fitting", groups), strict=True):
        terms.append(Term(configuration, solver.factors, changes=solver.changes, stopped=solver.stopped))
        name = f"Block {format_shape(configuration.block)} at rank {solver.factors.rank}"
        if solver.thin_rows:
            warnings.append(
                f"{name} leaves {solver.thin_rows} factors with too few observed cells, so the paper's method, "
                "which has no regularisation, may give wild values there. Lower --rank or use --method auto."
            )
        elif solver.stopped != CONVERGED:
            warnings.append(f"{name} had not converged after {len(solver.changes)} sweeps. Try a lower --rank.")
    return store_rows(engine, cells, terms), warnings
