"""The one way in: any supported input becomes a Source."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr
from dask.tokenize import tokenize

from kpdask.errors import InputError
from kpdask.io.arrays import xarray_objects
from kpdask.io.arrays.gridded import UNNAMED, find_variable, gridded_source, list_variables
from kpdask.io.arrays.lazy import as_dask
from kpdask.io.arrays.masks import choose_mask, line_up_mask
from kpdask.io.arrays.stacks import repeated, stack
from kpdask.io.arrays.variable import Container, held
from kpdask.io.formats.zarr import read as zarr_stores
from kpdask.io.input_files import find_files, open_files, refuse_unused
from kpdask.io.location import Location, digest_files, digest_text, reading
from kpdask.io.options import ReadOptions
from kpdask.io.source import Dense, Source
from kpdask.io.tables.cell_lists import CellList
from kpdask.io.tables.dataframes import FrameSheet
from kpdask.io.tables.long import open_long
from kpdask.io.tables.roles import assign_roles
from kpdask.io.tables.sheet import Sheet
from kpdask.io.tables.sparse import open_sparse
from kpdask.io.tables.table import Table
from kpdask.io.tables.wide import open_wide

# Finished results hold a digest of these, in this order, and --resume must go on recognising them.
_FIRST_OPTIONS = ["var", "missing", "mask", "storage_options", "layout", "index_base", "shape", "delimiter", "decimal"]
_FIRST_OPTIONS += ["encoding", "header", "row_labels", "skip_rows"]


@dataclass(frozen=True)
class Opened:
    """An input before any variable is chosen or decoded."""

    content: Container | CellList | Table
    origin: str
    paths: tuple[str, ...]
    fingerprint: Callable[[], str]
    is_object: bool = False


def open_source(source: Any, options: ReadOptions) -> Source:
    """Open a path, URL, pattern or array. Only what gives the shape and the labels is read now."""
    return source if isinstance(source, Source) else as_source(open_input(source, options), options)


def as_source(opened: Opened, options: ReadOptions) -> Source:
    content, fingerprint = opened.content, partial(_digest_reading, opened.fingerprint, options)
    if isinstance(content, Container):
        names = options.var if isinstance(options.var, tuple) else [options.var]
        each = [replace(options, var=name) for name in names]
        sources = [gridded_source(content, one, opened.origin, opened.paths, fingerprint) for one in each]
        result = sources[0] if len(sources) == 1 else stack(sources, opened.origin)
    else:
        data = content.data if isinstance(content, Table) else content.listed
        result = Source(content.labels, data, None, opened.origin, opened.paths, content.notes, fingerprint)
    return result if options.mask is None else _with_mask(result, opened, options)


def _digest_reading(stored: Callable[[], str], options: ReadOptions) -> str:
    """The same file read in another way is another input."""
    given = vars(replace(options, mask=None, storage_options=None))
    later = [name for name, value in given.items() if name not in _FIRST_OPTIONS and value is not None]
    return digest_text(
        stored(), f"ReadOptions({', '.join(f'{name}={given[name]!r}' for name in _FIRST_OPTIONS + later)})"
    )


def open_input(source: Any, options: ReadOptions, filling: bool = False) -> Opened:
    """With `filling`, a table is read so as to be given back: see `assign_roles`."""

    def with_roles(content: Container | CellList | Sheet, origin: str) -> Container | CellList | Table:
        if isinstance(content, Container | CellList):
            return content
        roles = assign_roles(content, options, filling)
        if roles.is_long:
            return open_long(content, roles, options, origin)
        return open_wide(content, roles, options, origin, filling or isinstance(source, pd.Series))

    if isinstance(source, str | os.PathLike):
        location = Location.of(source, options.storage_options)
        files = reading(partial(find_files, location), location.name)
        content = reading(lambda: with_roles(open_files(files, options, location.name), location.name), location.name)
        return Opened(content, location.name, tuple(file.url for file in files), partial(digest_files, files))

    origin = f"the {type(source).__name__}"
    refuse_unused(options, origin, has_columns=isinstance(source, pd.DataFrame | pd.Series))
    paths: tuple[str, ...] = ()
    if isinstance(source, pd.DataFrame | pd.Series):
        content = with_roles(FrameSheet.of(source, origin), origin)
    elif scipy.sparse.issparse(source):
        content = open_sparse(source, options, origin)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        content, paths = xarray_objects.open_xarray(source), xarray_objects.backing_paths(source)
    elif isinstance(source, zarr.Array | zarr.Group):
        content, stored = reading(partial(zarr_stores.open_object, source), origin)
        if stored is not None:
            return Opened(content, stored.name, (stored.url,), partial(digest_files, [stored]))
    elif isinstance(source, np.ndarray | da.Array):
        content = Container({UNNAMED: held(source)})
    else:
        raise InputError(
            f"Cannot read an object of type {type(source).__name__}. Pass a path or URL, or a NumPy, dask, "
            "zarr, scipy.sparse, xarray or pandas object."
        )
    return Opened(content, origin, paths, lambda: tokenize(source), is_object=True)


def _with_mask(source: Source, data: Opened, options: ReadOptions) -> Source:
    mask, opened, key = options.mask, data, None
    if isinstance(mask, str) and isinstance(data.content, Container):
        key = find_variable(data.content, mask)
    if key is None:
        if isinstance(mask, str) and reading(Location.of(mask, options.storage_options).info, mask) is None:
            held_there = list_variables(data.content.variables) if isinstance(data.content, Container) else "a list"
            raise InputError(
                f"--mask {mask} is neither a path nor a variable of {data.origin}, which holds {held_there}."
            )
        is_text = isinstance(mask, str | os.PathLike) and os.fspath(mask).endswith((".csv", ".tsv", ".txt"))
        layout = "table" if is_text or isinstance(mask, pd.DataFrame) else None
        mask = np.asarray(mask) if isinstance(mask, list) else mask
        opened = open_input(mask, ReadOptions(storage_options=options.storage_options, layout=layout))
        if isinstance(opened.content, Table) and isinstance(opened.content.data, Dense):
            labels = opened.content.labels
            values = held(as_dask(opened.content.data, labels.shape, labels.dtype), dims=labels.dims, fingerprint=None)
            opened = replace(opened, content=Container({UNNAMED: values}, coords=labels.coords))
    if not isinstance(opened.content, Container):
        raise InputError(f"The mask {opened.origin} is a list of cells, but a mask must be an array.")
    name = repr(key) if key else opened.origin if opened.paths else "that was given"
    key = key or choose_mask(opened.content, opened.origin)
    pieces, note = line_up_mask(opened.content, key, source.labels.fields[0], name)
    digest = opened.content.variables[key].fingerprint or opened.fingerprint
    return replace(
        source,
        mask=repeated(pieces) if source.labels.variables else pieces,
        paths=tuple(dict.fromkeys(source.paths + opened.paths)),
        notes=(*source.notes, note),
        fingerprint=lambda: digest_text(source.fingerprint(), key, digest()),
    )
