"""The choice of writer: the input's own kind of file or object where that can be, and else a new file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from kpdask.basics import cached
from kpdask.errors import OptionError, OutputError
from kpdask.io.arrays.gridded import decoding_of
from kpdask.io.arrays.variable import Container
from kpdask.io.arrays.xarray_objects import as_dataset
from kpdask.io.formats.gdal.read import DRIVERS
from kpdask.io.formats.gdal.write import write_raster
from kpdask.io.formats.text.write import write_text
from kpdask.io.formats.tiff import is_raster
from kpdask.io.formats.workbook.write import write_workbook
from kpdask.io.input_files import format_of
from kpdask.io.location import Location, reading
from kpdask.io.opening import Opened
from kpdask.io.options import ReadOptions
from kpdask.io.source import Labels
from kpdask.io.tables.table import Table
from kpdask.io.writing import copies as arrays
from kpdask.io.writing import filled_objects as objects
from kpdask.io.writing import filled_tables as frames
from kpdask.io.writing import new_files
from kpdask.io.writing.fills import ArrayFills, Fills

_PATCHERS = {"netCDF": arrays.patch_netcdf, "zarr": arrays.patch_zarr, "npy": arrays.patch_npy}

Filled = Sequence[tuple[tuple[str, ...], Fills]]
"""For each grid, the paths of its variables within the input, and their fills."""


@dataclass(frozen=True)
class Original:
    """What the user gave."""

    source: Any
    opened: Opened
    options: ReadOptions

    @cached
    def location(self) -> Location | None:
        """The one file or store that was named."""
        if self.opened.is_object or len(self.opened.paths) != 1:
            return None
        return Location(self.opened.paths[0], self.opened.origin, self.options.storage_options or {})

    @cached
    def format(self) -> str | None:
        """As outputs name it, if a copy of the input can take the fills."""
        location, content = self.location, self.opened.content
        if location is None or not isinstance(content, Container | Table):
            return None
        kind = reading(lambda: format_of(location), location.name)
        if isinstance(content, Table):
            return kind
        if kind == "netCDF-3" or (kind == "HDF5" and all(v.dims is not None for v in content.variables.values())):
            return "netCDF"
        if (kind == "TIFF" and not is_raster(location)) or (kind == "zarr" and location.is_web):
            return None
        return kind if kind in (*_PATCHERS, *DRIVERS) else None

    def _fields(self, filled: Filled) -> list[ArrayFills]:
        container, fields = self.opened.content, []
        assert isinstance(container, Container)
        for keys, fills in filled:
            for number, key in enumerate(keys):
                variable = container.variables[key]
                dims = container.variables[keys[0]].dims or ()
                axes = map(dims.index, variable.dims or ()) if variable.dims != dims and dims else None
                decoding, _ = decoding_of(variable, self.opened.origin, self.options.missing)
                fields.append(ArrayFills(key, decoding, fills, number, tuple(axes or range(len(variable.shape)))))
        return fields

    def check_writable(self, grids: Sequence[tuple[tuple[str, ...], Labels]], kind: str, extras: Sequence[str]) -> None:
        content = self.opened.content
        if isinstance(content, Container) and self._keeps_variables(kind):
            keys = [key for keys, _ in grids for key in keys]
            arrays.check_extras_are_free(content, keys, extras, self.opened.origin)
        elif len(grids) > 1:
            choices = " or ".join(" ".join(f"--var {key}" for key in keys) for keys, _ in grids)
            raise OutputError(
                f"{self.opened.origin} has variables on several grids, and this output takes one. Pass {choices}."
            )
        elif kind != self.format and not (isinstance(content, Table) and kind in new_files.TABLE_FORMATS):
            new_files.check_fits(grids[0][1], kind)

    def _keeps_variables(self, kind: str) -> bool:
        is_dataset = isinstance(self.source, xr.Dataset) and kind in ("netCDF", "zarr")
        return is_dataset or (kind == self.format and kind in _PATCHERS)

    def write(self, filled: Filled, kind: str, path: Path) -> None:
        """With nothing `filled`, the output must be of the input's format."""
        content, location = self.opened.content, self.location
        is_longer = any(fills.steps for _, fills in filled)
        if not filled and location:
            arrays.copy_input(location, path)
        elif isinstance(content, Table) and kind in new_files.TABLE_FORMATS:
            writers = {"text": write_text, "Parquet": frames.write_parquet} | (
                {} if is_longer else {"workbook": write_workbook}
            )
            if kind == self.format and kind in writers:
                writers[kind](content, filled[0][1], path)
            else:
                new_files.write_frames(frames.table_frames(content, filled[0][1]), kind, path)
        elif isinstance(self.source, xr.Dataset) and self._keeps_variables(kind):
            new_files.write_dataset(self.as_object(filled), kind, path)
        elif kind != self.format or location is None:
            new_files.write_new(filled[0][1], kind, path)
        elif is_longer:
            self._write_longer(location, filled, kind, path)
        elif kind in DRIVERS:
            write_raster(location, kind, self._fields(filled)[0], self.options.missing, path)
        else:
            assert isinstance(content, Container)
            arrays.copy_input(location, path)
            _PATCHERS[kind](content, self._fields(filled), path)

    def _write_longer(self, location: Location, filled: Filled, kind: str, path: Path) -> None:
        """A copy has no room for more steps, so xarray writes the file anew, with its stored values as they are."""
        content = self.opened.content
        assert isinstance(content, Container)
        if content.default or any("/" in key for key in content.variables) or not location.is_local:
            raise OutputError(
                f"--regular cannot lengthen {location.name}, which is remote or has groups. Write another format, "
                "or pass the variables to kpdask.fill as an xarray Dataset."
            )
        engine = "zarr" if kind == "zarr" else "netcdf4"
        how: dict[str, Any] = {"consolidated": False} if kind == "zarr" else {}
        with xr.open_dataset(location.url, engine=engine, mask_and_scale=False, chunks={}, **how) as dataset:
            longer = objects.filled_dataset(dataset, self._fields(filled))
            new_files.write_dataset(longer.chunk("auto").drop_encoding() if kind == "zarr" else longer, kind, path)

    def check_returnable(self, extras: Sequence[str]) -> None:
        name = type(self.source).__name__
        if not isinstance(self.source, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | np.ndarray | da.Array):
            raise OptionError(
                f"To fill {self.opened.origin}, name an output, as in fill(source, 'filled.csv'). "
                "Or call complete(), which returns a Dataset."
            )
        if extras and not isinstance(self.source, pd.DataFrame | xr.Dataset):
            raise OptionError(
                f"A {name} has no room for std or flags. Pass a DataFrame or a Dataset, or call complete()."
            )

    def as_object(self, filled: Filled) -> Any:
        source, content = self.source, self.opened.content
        if not filled:
            return source.copy()
        if isinstance(content, Table):
            frame = frames.filled_frame(content, filled[0][1])
            return frame if isinstance(source, pd.DataFrame) else frame.iloc[:, 0].rename(source.name)
        fields = self._fields(filled)
        if isinstance(source, xr.Dataset):
            return objects.filled_dataset(source, fields)
        if isinstance(source, xr.DataArray):
            array = objects.filled_dataset(as_dataset(source), fields)[fields[0].key]
            array.name = source.name
            return array
        return objects.filled_array(source, fields[0])
