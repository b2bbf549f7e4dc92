"""A file made from a result alone, in any of the formats."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from kpdask.basics import Box, format_shape, split, whole
from kpdask.errors import OutputError
from kpdask.io.arrays.lazy import box_size
from kpdask.io.export.destination import sibling
from kpdask.io.extras import require
from kpdask.io.formats.gdal import write as rasters
from kpdask.io.formats.text.write import open_bytes
from kpdask.io.formats.workbook import write as workbooks
from kpdask.io.source import Labels
from kpdask.io.store.labels import freshly_encoded, inherited_attrs
from kpdask.io.tables.points import as_text
from kpdask.io.writing.fills import FLAG, Fills

TABLE_FORMATS = ("text", "workbook", "Parquet")
_FRAME_CELLS = 2**20


def check_fits(labels: Labels, kind: str) -> None:
    """Refuse a format that cannot hold the array, before any work is done."""
    shape = labels.fields[0].shape
    if kind == "workbook":
        is_wide = len(labels.shape) == 2 and not labels.variables
        workbooks.check_fits(*((shape[0], shape[1] + 1) if is_wide else (math.prod(shape), len(labels.fields))))
    most = {"TIFF": 3, "ESRI ASCII grid": 2}.get(kind)
    if most and (len(shape) < 2 or len(labels.shape) > most):
        raise OutputError(
            f"A raster cannot hold {labels.name}, which is {format_shape(labels.shape, spaced=True)}: it takes rows "
            f"and columns{', and one axis of bands' * (most == 3)}. Write .nc or .zarr."
        )


def write_new(fills: Fills, kind: str, path: Path) -> None:
    if kind in TABLE_FORMATS:
        write_frames(_frames(fills), kind, path)
    elif kind in ("netCDF", "zarr"):
        write_dataset(_dataset(fills), kind, path)
    else:
        for suffix in ("", *fills.extras):
            if kind == "npy":
                _write_npy(fills, suffix, sibling(path, suffix))
            else:
                rasters.write_new_raster(fills, suffix, kind, sibling(path, suffix))


def _dataset(fills: Fills) -> xr.Dataset:
    names = [field.name + suffix for field in fills.stored for suffix in ("", *fills.extras)]
    coords = fills.result.drop_vars([name for name in fills.result.variables if name not in fills.stored[0].coords])
    dataset = freshly_encoded(coords.set_coords(list(coords.data_vars)))
    dataset.attrs = inherited_attrs(fills.result.attrs)
    for name in names:
        variable = fills.result[name].variable
        attrs = {key: value for key, value in variable.attrs.items() if key != "ancillary_variables"}
        if name in (field.name for field in fills.stored) and fills.extras:
            attrs["ancillary_variables"] = " ".join(name + suffix for suffix in fills.extras)
        if "flag_values" in attrs and name.endswith(FLAG):
            attrs["flag_values"] = np.array(attrs["flag_values"], np.uint8)
        chunks = variable.encoding.get("chunks") or box_size(variable.shape, None)
        dataset[name] = variable.dims, variable.chunk(dict(zip(variable.dims, chunks, strict=True))).data, attrs
    return dataset


def write_dataset(dataset: xr.Dataset, kind: str, path: Path) -> None:
    # The draft is a local file, which workers may not see and must not share.
    with dask.config.set(scheduler="synchronous"):
        if kind == "zarr":
            dataset.to_zarr(path, consolidated=False)
            return
        dataset = dataset.copy()
        holders: list[Any] = [dataset, *dataset.variables.values()]
        for holder in holders:
            holder.attrs = {key: _netcdf_attribute(value) for key, value in holder.attrs.items()}
        for variable in dataset.variables.values():
            if variable.chunks and "chunksizes" not in variable.encoding and variable.size:
                variable.encoding["chunksizes"] = tuple(sizes[0] for sizes in variable.chunks)
        dataset.to_netcdf(path, engine="netcdf4")


def _netcdf_attribute(value: Any) -> Any:
    is_flat = isinstance(value, list | tuple) and all(isinstance(each, int | float) for each in value)
    if isinstance(value, bool) or not (is_flat or isinstance(value, str | int | float | np.generic | np.ndarray)):
        return str(value)
    return value


def _write_npy(fills: Fills, suffix: str, path: Path) -> None:
    variables = [fills.variable(number, suffix) for number in range(len(fills.stored))]
    shape, dtype = variables[0].shape, np.result_type(*(each.dtype for each in variables))
    np.lib.format.open_memmap(path, "w+", dtype, shape + (len(variables),) * bool(fills.labels.variables))
    for box in split(whole(shape), box_size(shape, variables[0].encoding.get("chunks"))):
        values = np.stack([each[box].values for each in variables], axis=-1)
        # Mapped afresh for each box, so that the pages written do not pile up in this process.
        np.load(path, mmap_mode="r+")[box] = values if fills.labels.variables else values[..., 0]


def _frames(fills: Fills) -> Iterator[pd.DataFrame]:
    """A matrix as a wide table. Anything else as a long one, with a column for each axis and variable."""
    first = fills.variable(0)
    dims, shape = first.dims, first.shape
    indexes = [fills.result.indexes.get(dim) for dim in dims]
    is_wide = len(shape) == 2 and not fills.labels.variables
    size = (max(1, _FRAME_CELLS // shape[1]), shape[1]) if is_wide else box_size(shape, None, _FRAME_CELLS)

    def labels(axis: int, positions: np.ndarray) -> np.ndarray:
        index = indexes[axis]
        found = positions if index is None else np.asarray(index)[positions]
        return found.astype(str).astype(object) if isinstance(index, xr.CFTimeIndex) else found

    def columns_of(box: Box) -> Iterator[pd.DataFrame]:
        if is_wide:
            if indexes[0] is not None:
                yield pd.DataFrame({dims[0]: labels(0, np.arange(box[0].start, box[0].stop))})
            names = pd.Index(labels(1, np.arange(shape[1]))).astype(str)
            for suffix in ("", *fills.extras):
                yield pd.DataFrame(fills.variable(0, suffix)[box].values, columns=names + suffix)
            return
        cells = np.mgrid[box].reshape(len(box), -1)
        yield pd.DataFrame({dim: labels(axis, cells[axis]) for axis, dim in enumerate(dims)})
        for suffix in ("", *fills.extras):
            for number, field in enumerate(fills.stored):
                yield pd.DataFrame({field.name + suffix: fills.variable(number, suffix)[box].values.ravel()})

    for box in split(whole(shape), size):
        yield pd.concat(columns_of(box), axis=1)


def write_frames(frames: Iterable[pd.DataFrame], kind: str, path: Path) -> None:
    if kind == "workbook":
        workbooks.write_new_workbook(frames, path)
    elif kind == "Parquet":
        _write_parquet(frames, path)
    else:
        delimiter = "\t" if {".tsv", ".tab"} & set(map(str.lower, path.suffixes[-2:])) else ","
        with open_bytes(path) as file:
            for number, frame in enumerate(frames):
                header = number == 0 and [as_text(str(name)) for name in frame.columns]
                frame = frame.apply(_as_written)
                file.write(frame.to_csv(sep=delimiter, index=False, header=header, lineterminator="\n").encode())


def _as_written(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind in "biufMm" else column.astype(object).map(as_text)


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    writer = None
    try:
        for frame in frames:
            arrays = [arrow.array(column, from_pandas=True) for _, column in frame.items()]
            part = arrow.Table.from_arrays(arrays, list(map(str, frame.columns)))
            writer = writer or parquet.ParquetWriter(path, part.schema)
            writer.write_table(part.cast(writer.schema))
    finally:
        if writer:
            writer.close()
