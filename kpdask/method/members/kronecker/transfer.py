"""Apply fitted terms to other data: every B is kept, and every A is solved from the new cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.rearranged import rearrange_cells, run_passes
from kpdask.engine.scratch import WHOLE, Scratch
from kpdask.geometry.panels import RowSet
from kpdask.geometry.plan import solves_exactly
from kpdask.geometry.tiling import box_indices
from kpdask.kernels.posterior import flat_prior
from kpdask.kernels.records import Layout, aligned_copy, outer, pack
from kpdask.kernels.sweeps import EXTRAS, NOISE, SPREAD, ColumnEquations, solve_columns
from kpdask.method.members.kronecker.descent import FINAL_TOLERANCE, MOST_SWEEPS, Descent
from kpdask.method.members.kronecker.diagonal import DiagonalFactors
from kpdask.method.members.kronecker.factors import Factors
from kpdask.method.members.kronecker.passes import store_rows, write_residual
from kpdask.method.members.kronecker.term import Stored, Term

# Rounds in which the terms of a hybrid settle how to share the new data.
_HYBRID_ROUNDS = 6


def transfer_terms(engine: Engine, old: Cells, new: Cells, terms: Sequence[Term]) -> tuple[Term, ...]:
    solved: dict[int, Term] = {}
    rounds = _HYBRID_ROUNDS if len(terms) > 1 else 1
    for _ in range(rounds):
        for number, term in enumerate(terms):
            others = [other for at, other in solved.items() if at != number]
            solved[number] = _transfer_term(engine, old, new, term, write_residual(engine, new, others))
    return tuple(solved.values())


def _transfer_term(engine: Engine, old: Cells, new: Cells, term: Term, column: str) -> Term:
    moved = replace(term, configuration=replace(term.configuration, shape=new.staged.shape), column=column)
    if term.configuration.rows_are_blocks:
        return store_rows(engine, new, [replace(moved, stored=None)])[0]
    assert term.stored is not None
    name = engine.journal.fresh_name("rows")
    if isinstance(term.factors, DiagonalFactors) and not solves_exactly(moved.configuration.columns, term.factors.rank):
        engine.each("Solving blocks", _copy_piece, term, range(len(term.pieces)), engine.scratch, old, name)
        return _with_rows_held(engine, new, moved, term.factors, name)
    term = replace(term, factors=term.factors.with_covariances())
    tasks = min(engine.slots, len(term.pieces))
    groups = [range(first, len(term.pieces), tasks) for first in range(tasks)]
    sums = sum(engine.each("Solving blocks", _column_sums, moved, groups, engine.scratch, old, new, name))
    return replace(moved, factors=_solve_grid(term, np.asarray(sums)), stored=Stored(name, term.pieces.tile))


def _copy_piece(scratch: Scratch, old: Cells, name: str, term: Term, number: int) -> None:
    scratch.put(name, number, {WHOLE: term.stored_rows(old, box_indices(term.pieces.box(number)))})


def _with_rows_held(engine: Engine, new: Cells, term: Term, fitted: DiagonalFactors, rows: str) -> Term:
    """Where B is the long side, and the normal equations of A would be too large."""
    matrix = rearrange_cells(engine, new.using(term.column), term.configuration, 0, term.pieces)
    same_basis = np.eye(fitted.rank, dtype=np.float32)
    solver = Descent(fitted.for_columns(matrix.counts), same_basis, MOST_SWEEPS, FINAL_TOLERANCE, holds_rows=True)
    solver, rows = run_passes(engine, "Solving blocks", matrix, solver, rows)
    return replace(term, factors=solver.factors, stored=Stored(rows, term.pieces.tile))


def _column_sums(scratch: Scratch, old: Cells, new: Cells, name: str, term: Term, numbers: range) -> np.ndarray:
    """Where B is the long side: copy its pieces, and sum the normal equations of A from them."""
    rank = term.factors.rank
    equations = ColumnEquations(rank, term.configuration.columns)
    energy = rank * term.factors.squares.mean(axis=0) + 1e-300
    for number in numbers:
        solved = term.stored_rows(old, box_indices(term.pieces.box(number)))
        scratch.put(name, number, {WHOLE: solved})
        mean = solved[:, :rank].astype(np.float64)
        extras = solved[:, -EXTRAS:].astype(np.float64)
        # Only the size of each row's covariance was kept, so it is spread evenly over the components.
        second = outer(mean) + extras[:, SPREAD, None] * pack(np.diag(1 / energy))
        moments = Layout(rank).moments(mean, second, 1 / extras[:, NOISE])
        rows = new.using(term.column).rows(RowSet(term.configuration).panel(term.pieces, number))
        equations.add(rows, moments)
    return equations.total()


def _solve_grid(term: Term, sums: np.ndarray) -> Factors:
    old = term.factors
    layout = Layout(term.factors.rank)
    seen = sums[:, layout.count] > 0
    if old.noise is None or old.column_prior is None:
        mean, _ = solve_columns(aligned_copy(sums), flat_prior(old.rank), spread=False)
        return Factors(mean.copy(), seen)
    noise = old.noise if len(old.noise) == len(sums) else np.full(len(sums), old.noise.mean())
    mean, second = solve_columns(aligned_copy(sums / noise[:, None]), old.column_prior.prior, spread=True)
    return replace(old, mean=mean.copy(), second=second.copy(), seen=seen, noise=noise)
