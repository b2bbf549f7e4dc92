"""Single passes over the data: solve and store the rows of terms, write residuals, count empty rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.scratch import WHOLE, Parts, Scratch
from kpdask.engine.solvers import SolverGroup, Sums, iterate, panel_tiling
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks, RowSet
from kpdask.kernels.rows import Rows
from kpdask.method.members.kronecker.term import Stored, Term
from kpdask.method.model.member import Query

_MOST_PIECES_ASKED = 4


def store_rows(engine: Engine, cells: Cells, terms: Sequence[Term], near: Picks | None = None) -> list[Term]:
    """Solve and store the rows of each unshifted term that lacks them. Like terms share the reading.

    With `near`, the terms need only serve those cells: just the pieces that meet them are stored, or nothing if
    their rows are few enough to be solved when they are asked for.
    """
    groups: dict[object, list[int]] = {}
    terms, work = list(terms), []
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
        members = groups.setdefault((configuration, term.column, pieces), [])
        work += [] if members else [((piece + 0.5) / len(pieces), members, piece) for piece in numbers]
        members.append(number)
    # By their place in the array, so that each finds its tiles at hand.
    ordered = [item[1:] for item in sorted(work)]
    engine.each("Solving rows", _store_piece, (terms, ordered), range(len(work)), engine.scratch, cells)
    return terms


def _store_piece(
    scratch: Scratch, cells: Cells, shared: tuple[list[Term], list[tuple[list[int], int]]], item: int
) -> None:
    terms, (numbers, number) = shared[0], shared[1][item]
    members = [terms[at] for at in numbers]
    wanted = RowSet(members[0].configuration).panel(members[0].pieces, number)
    rows = cells.using(members[0].column).rows(wanted, any(term.fold for term in members))
    for term in members:
        assert term.stored is not None
        scratch.put(term.stored.name, number, {WHOLE: term.factors.solve(rows.without(term.fold))})


def write_residual(engine: Engine, cells: Cells, terms: Sequence[Term]) -> str:
    """Write what the terms leave of the data as a new column, and return its name."""
    if not terms:
        return cells.column

    def write() -> str:
        name, stored = engine.journal.fresh_name("residual"), store_rows(engine, cells, terms)
        engine.store("Taking residuals", name, _residual_tile, stored, len(cells.staged.tiling), cells)
        return name

    return engine.journal.step(write)


def _residual_tile(cells: Cells, terms: list[Term], number: int) -> tuple[Parts, None]:
    batches = []
    for indices, values in cells.listed(number):
        for term in terms if len(values) else ():
            values -= term.estimate(cells, Query(indices, with_variance=False)).mean
        batches.append(values.astype(np.float32))
    return {WHOLE: np.concatenate(batches)}, None


@dataclass(frozen=True)
class _Census:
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

    def advance(self, sums: Sums) -> "_Census":
        return _Census(self.columns, int(np.count_nonzero(sums[0] == 0) + sums[1][0]))


def empty_lines(engine: Engine, cells: Cells, configuration: Configuration) -> int:
    """How many rows and columns of the rearranged matrix have no observed cell."""
    job = SolverGroup(cells, [RowSet(configuration)], [_Census(configuration.columns)])
    return iterate(engine, "Looking for irrecoverable cells", [job])[0][0].empty
