"""The choice of writer: the input's own kind of file or object where that can be, and else a new file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from kpdask.basics import cached
from kpdask.errors import OptionError, OutputError, warn
from kpdask.io.arrays.variable import Container
from kpdask.io.formats.objects import kind_of_object
from kpdask.io.formats.record import Format
from kpdask.io.formats.registry import format_by_suffix, format_of
from kpdask.io.location import Location, reading
from kpdask.io.opening import Opened
from kpdask.io.options import ReadOptions
from kpdask.io.provenance import HISTORY, history_after
from kpdask.io.source import Labels
from kpdask.io.store.place import Place
from kpdask.io.tables.table import Table
from kpdask.io.writing.conversion import converted, left_out
from kpdask.io.writing.converted_tables import table_frames, warn_of_dropped, warn_of_dropped_columns
from kpdask.io.writing.copies import BYTE_COPY
from kpdask.io.writing.datasets import Groups
from kpdask.io.writing.filled_input import FilledInput, GridFills
from kpdask.io.writing.read_back import some_of


@dataclass(frozen=True)
class Original:
    """What the user gave."""

    source: Any
    opened: Opened
    options: ReadOptions

    @cached
    def location(self) -> Location | None:
        """The one file or store that was named."""
        if self.opened.is_object or len(self.opened.paths) != 1 or self.parts_folder is not None:
            return None
        return self._first_file

    @cached
    def parts_folder(self) -> Location | None:
        """The folder that was named, if it holds a table in parts."""
        if self._named is not None and self.opened.paths[0].startswith(f"{self._named.url}/"):
            return self._named
        return None

    @cached
    def _named(self) -> Location | None:
        if not isinstance(self.source, str | os.PathLike):
            return None
        return Location.of(self.source, self.options.storage_options)

    @cached
    def _first_file(self) -> Location:
        # The query of a web address may choose the version that is served.
        query = self._named.query if self._named else ""
        return Location(self.opened.paths[0], self.opened.origin, self.options.storage_options or {}, query)

    @cached
    def _recognised(self) -> Format:
        """For a source that is no object."""
        return reading(partial(format_of, self._first_file), self.opened.origin)

    @cached
    def format(self) -> Format | None:
        """The format in which a copy of the input can take the fills, if there is one."""
        content = self.opened.content
        if self.opened.is_object or not isinstance(content, Container | Table):
            return None
        found = self._recognised
        if self.location is None and found.write_parts is None:
            return None
        if found.copy_format is not None:
            return reading(partial(found.copy_format, self._first_file, content), self.opened.origin)
        if found.write_copy is None:
            return None
        return found

    def format_for(self, named: Format, suffix: str) -> Format:
        """The format to write where the output's name asks for this one. A netCDF-4 file is an HDF5 file too."""
        if self.location is None or self.format is None:
            return named
        is_misnamed_alike = named in self.format.joins_with and suffix == self.location.suffix
        if named is self._recognised or is_misnamed_alike:
            return self.format
        if named.lends_suffixes:
            return self.format_if_named_alike(suffix) or named
        return named

    def format_if_named_alike(self, suffix: str) -> Format | None:
        """The format of an output with a suffix that no format claims, but which may be the input's."""
        if self.parts_folder is not None and self.format is not None and self.format.write_parts and not suffix:
            return self.format
        if self.location is None or self.format is None or not self.format.takes_any_suffix:
            return None
        if suffix and suffix == self.location.suffix:
            return self.format
        return None

    def can_copy_bytes(self, target: Format, suffix: str) -> bool:
        """Whether the input's very bytes would serve as an output of this format and suffix, had it no gaps."""
        if self.location is None or target is not self.format:
            return False
        # Such a suffix may tell a variant of the format, as .xlsm does.
        if target.takes_any_suffix and suffix != self.location.suffix:
            return False
        return self.location.suffix not in target.compressions and suffix not in target.compressions

    def _is_converted_whole(self, target: Format) -> bool:
        """Whether a file of several variables goes to a format that can hold them, and none has been picked."""
        content = self.opened.content
        if self.location is None or target.write_dataset is None or not isinstance(content, Container):
            return False
        is_picked = self.options.var is not None or content.default is not None
        return len(content.variables) > 1 and content.coords is None and not is_picked

    def check_writable(self, grids: Sequence[tuple[tuple[str, ...], Labels]], target: Format) -> None:
        content = self.opened.content
        origin = self.opened.origin
        is_copy = target is self.format
        is_whole_dataset = isinstance(self.source, xr.Dataset) and target.write_dataset is not None
        is_whole_table = isinstance(content, Table) and target.holds_tables
        if is_copy or is_whole_dataset or self._is_converted_whole(target):
            return
        if len(grids) > 1:
            choices = " or ".join(" ".join(f"--var {key}" for key in keys) for keys, _ in grids)
            raise OutputError(f"{origin} has variables on several grids, and this output takes one. Pass {choices}.")
        if not is_whole_table:
            [(_, labels)] = grids
            target.check_fits(labels)

    def write(self, grids: GridFills, target: Format, draft: Place) -> None:
        """By the writer that keeps the most of the input. With no `grids`, `can_copy_bytes` must hold."""
        filled = self._with_fills(grids)
        if not grids:
            BYTE_COPY.write_checked(filled.location, draft)
        elif target.write_parts is not None and format_by_suffix(draft.base_name) is None:
            target.write_parts.write_checked(filled, draft)
        elif target is self.format and target.write_copy is not None:
            target.write_copy.write_checked(filled, draft)
        elif isinstance(filled.content, Table) and target.write_frames is not None:
            target.write_frames.write_checked(partial(table_frames, filled.table_fills), draft)
            warn_of_dropped(filled.table_fills)
        elif isinstance(self.source, xr.Dataset) and target.write_dataset is not None:
            target.write_dataset.write_checked(self._as_groups(grids), draft)
        elif self._is_converted_whole(target) and target.write_dataset is not None:
            target.write_dataset.write_checked(converted(filled), draft)
            self._name_dropped(filled, is_whole=True)
        else:
            target.write_result(filled.fills, draft)
            if isinstance(filled.content, Table):
                warn_of_dropped_columns(filled.table)
            if isinstance(filled.content, Container):
                self._name_dropped(filled, is_whole=False)

    def _as_groups(self, grids: GridFills) -> Groups:
        stores = [fills.store for _, fills in grids if fills.store is not None]
        dataset = self.as_object(grids)
        history = history_after(dataset.attrs, self._with_fills(grids).history_line)
        return Groups({"": dataset.assign_attrs({HISTORY: history})}, reads=[*self.opened.paths, *stores])

    def _name_dropped(self, filled: FilledInput, is_whole: bool) -> None:
        parts = left_out(filled, is_whole)
        if self.location is not None and self._recognised.unread is not None:
            parts += reading(partial(self._recognised.unread, self.location, filled.container), filled.origin)
        if parts:
            warn(f"The output is no copy of {filled.origin}, and lacks {some_of(parts)}.")

    def check_returnable(self, extras: Sequence[str]) -> None:
        kind = kind_of_object(self.source)
        if kind is None or kind.give_back is None:
            raise OptionError(
                f"To fill {self.opened.origin}, name an output, as in fill(source, 'filled.csv'). "
                "Or call complete(), which returns a Dataset."
            )
        if extras and not kind.holds_extras:
            raise OptionError(
                f"A {type(self.source).__name__} has no room for std or flags. Pass a DataFrame or a Dataset, or "
                "call complete()."
            )

    def as_object(self, grids: GridFills) -> Any:
        """For a source that has passed `check_returnable`."""
        kind = kind_of_object(self.source)
        assert kind is not None and kind.give_back is not None
        if not grids:
            return kind.copy(self.source)
        return kind.give_back(self.source, self._with_fills(grids))

    def _with_fills(self, grids: GridFills) -> FilledInput:
        return FilledInput(
            self.opened.content, self.opened.origin, self.options, grids, self.location, self.parts_folder
        )
