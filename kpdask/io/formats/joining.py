"""The contents of the files that a pattern matches, as one."""

from collections.abc import Mapping
from dataclasses import replace

from kpdask.errors import InputError
from kpdask.io.arrays.joined_files import join_series
from kpdask.io.arrays.variable import Container
from kpdask.io.options import ReadOptions, for_each_variable
from kpdask.io.tables.cell_lists import CellList


def join_files(contents: Mapping[str, Container | CellList], options: ReadOptions, origin: str) -> Container | CellList:
    """`contents` come by the name of their file."""
    if len(contents) == 1:
        [only] = contents.values()
        return only
    containers = {name: content for name, content in contents.items() if isinstance(content, Container)}
    if len(containers) < len(contents):
        raise InputError(f"{origin} matches several sparse matrices, which cannot be joined. Name one.")
    joined = [join_series(containers, one, origin) for one in for_each_variable(options)]
    variables = {key: variable for each in joined for key, variable in each.variables.items()}
    return replace(joined[0], variables=variables)
