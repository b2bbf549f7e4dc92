"""A table with its roles: the array that it makes, and the way back from that array to its rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kpdask.basics import cached
from kpdask.io.arrays.gridded import UNNAMED
from kpdask.io.gaps import Decoding
from kpdask.io.source import Dense, Labels, Listed
from kpdask.io.tables.roles import Roles
from kpdask.io.tables.sheet import Head, Sheet, SheetRows


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    roles: Roles
    labels: Labels
    data: Dense | Listed
    notes: tuple[str, ...]
    decoding: Decoding
    types: dict[int, type]
    """What to give `sheet.parts`."""
    locate: Callable[[SheetRows], np.ndarray] | None = None
    """For a long table: the cell of each row, of shape (axes, rows). The rows of a wide one are in order."""
    odd_cells: np.ndarray | None = None
    """As in `Source`."""
    odd_columns: frozenset[int] = frozenset()
    """The columns of values that hold an odd cell or a number with a footnote."""
    predictors: tuple[str, ...] = ()
    """The coordinates that come from the columns of that role."""

    @cached
    def value_places(self) -> dict[int, int]:
        """For each column of values, its place among them."""
        return {at: place for place, at in enumerate(self.roles.values)}

    @cached
    def empty_values(self) -> frozenset[int]:
        """The columns of values that have none, and so may have a type that cannot hold their fills."""
        return self.roles.unobserved.intersection(self.roles.values)

    def parts(self) -> Iterator[tuple[SheetRows, np.ndarray, np.ndarray]]:
        """Each part's rows, their cells, and their values with NaN at the gaps. A row of totals has no cell."""
        start = 0
        for _, rows in self.sheet.parts(self.types):
            stop = min(start + len(rows), self.labels.shape[0])
            cells = np.arange(start, stop)[None]
            if self.locate:
                cells = self.locate(rows) if len(rows) else np.empty((len(self.roles.axes), 0), np.int64)
            yield rows, cells, self.decoding(rows.numbers(self.roles.values).copy())[: cells.shape[1]]
            start = stop

    def has_gaps(self) -> bool:
        """In its rows. Reads only as far as the first."""
        for rows, _, values in self.parts():
            if (np.isnan(values) & ~rows.odd(self.roles.values)[: len(values)]).any():
                return True
        return False


def variable_names(head: Head, positions: Sequence[int], dims: Sequence[str]) -> list[str]:
    """Names that differ from each other and from the dimensions."""
    names: list[str] = []
    taken = set(dims)
    for at in positions:
        name = head.name(at).replace("/", "_")
        if not name or name in taken:
            name = UNNAMED if len(positions) == 1 else f"{name or 'column'}_{at + 1}"
        names.append(name)
        taken.add(name)
    return names
