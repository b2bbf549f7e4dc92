"""An input together with its fills: what a writer of filled copies is given."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kpdask.basics import cached
from kpdask.io.arrays.gridded import decoding_of
from kpdask.io.arrays.variable import Container, Variable
from kpdask.io.location import Location
from kpdask.io.options import ReadOptions
from kpdask.io.provenance import history_line
from kpdask.io.tables.cell_lists import CellList
from kpdask.io.tables.table import Table
from kpdask.io.writing.fills import ArrayFills, Fills
from kpdask.io.writing.names import free_names
from kpdask.io.writing.table_patches import TableFills

GridFills = Sequence[tuple[tuple[str, ...], Fills]]
"""For each grid, the paths of its variables within the input, and their fills."""


@dataclass(frozen=True)
class FilledInput:
    content: Container | CellList | Table
    origin: str
    options: ReadOptions
    grids: GridFills
    stored_at: Location | None
    """None for an object, or for several files."""
    parts_folder: Location | None = None
    """The folder that was named, where the input is a table kept in parts."""

    @property
    def location(self) -> Location:
        assert self.stored_at is not None
        return self.stored_at

    @cached
    def history_line(self) -> str:
        """Made once, so that the writer and its check have the same time in it."""
        return history_line(f"filled the gaps in {self.origin}")

    @property
    def is_longer(self) -> bool:
        """Whether --regular has put in steps that the input lacks."""
        return any(fills.steps for _, fills in self.grids)

    @property
    def paths_for_tasks(self) -> list[str] | None:
        """What a task must see to write a part. None if the fills are held or computed by this process."""
        stores = [fills.store for _, fills in self.grids if fills.store is not None]
        if len(stores) < len(self.grids):
            return None
        return [self.location.url, *stores]

    @property
    def table(self) -> Table:
        assert isinstance(self.content, Table)
        return self.content

    @property
    def fills(self) -> Fills:
        """Those of the only grid, as a table has."""
        [(_, fills)] = self.grids
        return fills

    @cached
    def table_fills(self) -> TableFills:
        return TableFills.of(self.table, self.fills)

    @property
    def container(self) -> Container:
        assert isinstance(self.content, Container)
        return self.content

    @cached
    def arrays(self) -> list[ArrayFills]:
        """The fills of each stored array in the container."""
        variables = self.container.variables
        arrays = []
        for keys, fills in self.grids:
            for number, key in enumerate(keys):
                decoding, _ = decoding_of(variables[key], self.origin, self.options.missing)
                axes = _axes_in_result(variables[key], variables[keys[0]])
                arrays.append(ArrayFills(key, variables[key], decoding, fills, number, axes))
        return arrays

    def extra_keys(self, array: ArrayFills, taken: Iterable[str] = ()) -> dict[str, str]:
        """By suffix: the paths of NAME_std and NAME_flag. Nothing of the input is replaced."""
        suffixes = array.fills.extras
        keys = free_names([array.key + suffix for suffix in suffixes], [*self.container.variables, *taken])
        return dict(zip(suffixes, keys, strict=True))


def _axes_in_result(variable: Variable, first: Variable) -> tuple[int, ...]:
    """The result has its axes in the order of its grid's first variable."""
    if not first.dims or not variable.dims or variable.dims == first.dims:
        return tuple(range(len(variable.shape)))
    return tuple(first.dims.index(dim) for dim in variable.dims)
