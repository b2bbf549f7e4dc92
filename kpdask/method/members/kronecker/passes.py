"""Single passes over the data: solve and store the rows of terms, write residuals, count empty rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.regrouping import RowSource, source_for
from kpdask.engine.scratch import WHOLE, Parts, Scratch
from kpdask.engine.solvers import SolverGroup, Sums, iterate, panel_tiling
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet
from kpdask.kernels.evaluation import scaled
from kpdask.kernels.rows import Rows
from kpdask.method.members.kronecker.term import Stored, Term
from kpdask.method.model.member import Query

# Rows that would fill no more pieces than this are solved when they are asked for, and not stored.
_MOST_PIECES_ASKED = 4

_Work = list[tuple[list[int], int]]
"""The numbers of terms that share their rows, each with the number of a piece of those."""


def store_rows(engine: Engine, cells: Cells, terms: Sequence[Term], near: Picks | None = None) -> list[Term]:
    """Solve and store the rows of each unshifted term that lacks them. Like terms share the reading.

    With `near`, the terms need only serve those cells: just the pieces that meet them are stored, or nothing if
    their rows are few enough to be solved when they are asked for.
    """
    groups: dict[object, list[int]] = {}
    terms = list(terms)
    work = []
    for number, term in enumerate(terms):
        if term.shifts > 1 or term.stored:
            continue
        configuration = term.configuration
        pieces = panel_tiling(engine, cells, RowSet(configuration), term.factors.rank)
        numbers: Sequence[int] = range(len(pieces))
        if near is not None:
            picks = tuple(np.unique(configuration.split(*on_axis)[0]) for on_axis in enumerate(near))
            if prod(map(len, picks)) <= min(_MOST_PIECES_ASKED * prod(pieces.tile), configuration.rows / 2):
                continue
            numbers = pieces.touching(picks)
        terms[number] = replace(term, stored=Stored(engine.journal.fresh_name("rows"), pieces.tile))
        key = (configuration, term.column, pieces)
        if key not in groups:
            groups[key] = []
            work += [((piece + 0.5) / len(pieces), groups[key], piece) for piece in numbers]
        groups[key].append(number)
    # By their place in the array, so that each finds its tiles at hand.
    ordered = [(alike, piece) for _, alike, piece in sorted(work)]
    if ordered:
        engine.journal.step(partial(_store_pieces, engine, cells, terms, ordered))
    return terms


def _store_pieces(engine: Engine, cells: Cells, terms: list[Term], work: _Work) -> None:
    sources: dict[str, RowSource] = {term.column: cells.using(term.column) for term in terms}
    alike, _ = work[0]
    first = terms[alike[0]]
    is_one_matrix = all(numbers == alike for numbers, _ in work)
    if is_one_matrix and len(work) > len(first.pieces) / 2:
        with_folds = any(terms[number].fold for number in alike)
        own = cells.using(first.column)
        sources[first.column] = source_for(engine, own, first.configuration, first.pieces, with_folds)
    engine.each("Solving rows", _store_piece, (terms, work), range(len(work)), engine.scratch, sources)


def _store_piece(scratch: Scratch, sources: dict[str, RowSource], shared: tuple[list[Term], _Work], item: int) -> None:
    terms, work = shared
    numbers, number = work[item]
    alike = [terms[at] for at in numbers]
    first = alike[0]
    wanted = RowSet(first.configuration).panel(first.pieces, number)
    rows = sources[first.column].rows(wanted, with_folds=any(term.fold for term in alike))
    for term in alike:
        assert term.stored is not None
        scratch.put(term.stored.name, number, {WHOLE: term.factors.solve(rows.without(term.fold))})


def write_residual(engine: Engine, cells: Cells, terms: Sequence[Term]) -> str:
    """Write what the terms leave of the data as a new column, and return its name."""
    if not terms:
        return cells.column

    def write() -> str:
        name = engine.journal.fresh_name("residual")
        stored = store_rows(engine, cells, terms)
        engine.store("Taking residuals", name, _residual_tile, stored, len(cells.staged.tiling), cells)
        return name

    return engine.journal.step(write)


def _residual_tile(cells: Cells, terms: list[Term], number: int) -> tuple[Parts, None]:
    tile = cells.tile(number)
    left = scaled(tile.values, cells.centre, cells.scale)
    for term in terms if len(left) else ():
        if term.stored:
            term.subtract_from(cells, tile._replace(values=left), cells.staged.tiling.box(number))
        else:
            queries = (Query(indices, with_variance=False) for indices, _ in cells.listed(number))
            left -= np.concatenate([term.estimate(cells, query).mean for query in queries])
    return {WHOLE: left}, None


@dataclass(frozen=True)
class _EmptyLineCount:
    """A solver that is done after one pass."""

    columns: int
    empty: int | None = None
    fold: int = 0

    @property
    def done(self) -> bool:
        return self.empty is not None

    @property
    def footprint(self) -> int:
        return 8 * self.columns

    def visit(self, rows: Rows) -> Sums:
        return np.bincount(rows.columns, minlength=self.columns), np.array([len(rows) - len(rows.occupied)])

    def advance(self, sums: Sums) -> "_EmptyLineCount":
        cells_by_column, (empty_rows,) = sums
        return _EmptyLineCount(self.columns, int(np.count_nonzero(cells_by_column == 0) + empty_rows))


def empty_lines(engine: Engine, cells: Cells, configuration: Configuration) -> int:
    """How many rows and columns of the rearranged matrix have no observed cell."""
    group = SolverGroup(cells, [RowSet(configuration)], [_EmptyLineCount(configuration.columns)])
    ((count,),) = iterate(engine, "Looking for irrecoverable cells", [group])
    return count.empty
