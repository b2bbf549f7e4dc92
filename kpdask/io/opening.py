"""The one way in: any supported input becomes a Source."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.tokenize import tokenize

from kpdask.basics import PathLike
from kpdask.errors import InputError
from kpdask.io.arrays.gridded import UNNAMED, find_variable, gridded_source, list_variables
from kpdask.io.arrays.lazy import as_dask
from kpdask.io.arrays.masks import choose_mask, line_up_mask
from kpdask.io.arrays.predictor_variables import find_predictor, with_predictor_variables
from kpdask.io.arrays.stacks import repeated, stack
from kpdask.io.arrays.variable import Container, held
from kpdask.io.fitted_names import FittedNames
from kpdask.io.formats.objects import kind_of_object
from kpdask.io.formats.record import Content
from kpdask.io.input_files import find_files, open_files
from kpdask.io.location import Location, digest_files, digest_text, reading
from kpdask.io.options import ReadOptions, for_each_variable, refuse_unused
from kpdask.io.predictors import absent_predictor, renamed
from kpdask.io.source import Dense, Source
from kpdask.io.store.labels import node_name
from kpdask.io.tables.cell_lists import CellList
from kpdask.io.tables.table import Table
from kpdask.io.tables.tabular import Purpose, open_table

_FIRST_OPTIONS = (
    "var",
    "missing",
    "mask",
    "storage_options",
    "layout",
    "index_base",
    "shape",
    "delimiter",
    "decimal",
    "encoding",
    "header",
    "row_labels",
    "skip_rows",
)
"""Finished results hold a digest of these, in this order, and --resume must go on recognising them."""
_MASK_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
"""A mask in such a file is a table, however much its zeros and ones look like a list of cells."""


@dataclass(frozen=True)
class Opened:
    """An input before any variable is chosen or decoded."""

    content: Container | CellList | Table
    origin: str
    paths: tuple[str, ...]
    fingerprint: Callable[[], str]
    is_object: bool = False


def open_source(source: Any, options: ReadOptions, fitted: FittedNames | None = None) -> Source:
    """Open a path, URL, pattern or array. Only what gives the shape and the labels is read now."""
    if isinstance(source, Source):
        return source
    return as_source(open_input(source, options, fitted=fitted), options)


def open_input(source: Any, options: ReadOptions, filling: bool = False, fitted: FittedNames | None = None) -> Opened:
    """With `filling`, a table is read so as to be given back, and with `fitted` as a model's was: see `open_table`."""
    purpose = Purpose(filling, fitted or FittedNames())
    if isinstance(source, str | os.PathLike):
        opened = _open_path(source, options, purpose)
    else:
        opened = _open_object(source, options, purpose)
    for name in options.predictors:
        if isinstance(opened.content, Container):
            find_predictor(opened.content, name, opened.origin, purpose.fitted)
        elif isinstance(opened.content, CellList):
            raise absent_predictor(name, opened.origin, "one sparse array", purpose.fitted)
    return opened


def _open_path(path: PathLike, options: ReadOptions, purpose: Purpose) -> Opened:
    location = Location.of(path, options.storage_options)
    origin = location.name
    files = reading(partial(find_files, location), origin)

    def read() -> Container | CellList | Table:
        return _with_roles(open_files(files, options, origin), options, origin, purpose)

    paths = tuple(file.url for file in files)
    return Opened(reading(read, origin), origin, paths, partial(digest_files, files))


def _open_object(source: Any, options: ReadOptions, purpose: Purpose) -> Opened:
    origin = f"the {type(source).__name__}"
    kind = kind_of_object(source)
    if kind is None:
        refuse_unused(options, origin, applicable=())
        raise InputError(
            f"Cannot read an object of type {type(source).__name__}. Pass a path or URL, or a NumPy, dask, "
            "zarr, scipy.sparse, xarray, pandas, Arrow or polars object."
        )
    refuse_unused(options, origin, kind.table_options)
    found = kind.read(source, options, origin)
    content = _with_roles(found.content, options, origin, purpose, is_series=kind.is_series)
    store = found.stored_at
    if store is not None:
        return Opened(content, store.name, (store.url,), partial(digest_files, [store]))
    return Opened(content, origin, found.paths, lambda: tokenize(source), is_object=True)


def _with_roles(
    content: Content, options: ReadOptions, origin: str, purpose: Purpose, is_series: bool = False
) -> Container | CellList | Table:
    if isinstance(content, Container | CellList):
        return content
    return open_table(content, options, origin, purpose, is_series)


def as_source(opened: Opened, options: ReadOptions) -> Source:
    source = _without_mask(opened, options)
    if source.predictors:
        source = renamed(source, _coordinate_name)
    if options.mask is None:
        return source
    return _with_mask(source, opened, options)


def _coordinate_name(name: str) -> str:
    """One that a store keeps as it is, and that the attribute `coordinates` can list."""
    return node_name("_".join(name.split()))


def _without_mask(opened: Opened, options: ReadOptions) -> Source:
    content = opened.content
    origin = opened.origin
    fingerprint = partial(_digest_reading, opened.fingerprint, options)
    if isinstance(content, Table):
        source = Source(content.labels, content.data, None, origin, opened.paths, content.notes, fingerprint)
        return replace(source, odd_cells=content.odd_cells, predictors={name: name for name in content.predictors})
    if isinstance(content, CellList):
        return Source(content.labels, content.listed, None, origin, opened.paths, content.notes, fingerprint)
    sources = [gridded_source(content, one, origin, opened.paths, fingerprint) for one in for_each_variable(options)]
    source = sources[0] if len(sources) == 1 else stack(sources, origin)
    if options.predictors:
        return with_predictor_variables(source, content, options, origin, fingerprint)
    return source


def _digest_reading(stored: Callable[[], str], options: ReadOptions) -> str:
    """The same file read in another way is another input."""
    given = vars(replace(options, mask=None, storage_options=None))
    later = [name for name, value in given.items() if name not in _FIRST_OPTIONS and value is not None]
    spelled = ", ".join(f"{name}={given[name]!r}" for name in (*_FIRST_OPTIONS, *later))
    return digest_text(stored(), f"ReadOptions({spelled})")


def _with_mask(source: Source, data: Opened, options: ReadOptions) -> Source:
    """The mask is a variable of the data where one has that name, and else an input of its own."""
    key = None
    if isinstance(options.mask, str) and isinstance(data.content, Container):
        key = find_variable(data.content, options.mask)
    if key is None:
        mask = _open_mask(data, options)
        name = mask.origin if mask.paths else "that was given"
    else:
        mask = data
        name = repr(key)
    if not isinstance(mask.content, Container):
        raise InputError(f"The mask {mask.origin} is a list of cells, but a mask must be an array.")
    if key is None:
        key = choose_mask(mask.content, mask.origin)
    pieces, note = line_up_mask(mask.content, key, source.labels.fields[0], name)
    if source.labels.variables:
        pieces = repeated(pieces)
    digest_mask = mask.content.variables[key].fingerprint or mask.fingerprint
    return replace(
        source,
        mask=pieces,
        paths=tuple(dict.fromkeys(source.paths + mask.paths)),
        notes=(*source.notes, note),
        fingerprint=lambda: digest_text(source.fingerprint(), key, digest_mask()),
    )


def _open_mask(data: Opened, options: ReadOptions) -> Opened:
    mask = options.mask
    if isinstance(mask, str):
        _check_mask_exists(mask, data, options)
    if isinstance(mask, list):
        mask = np.asarray(mask)
    is_text = isinstance(mask, str | os.PathLike) and os.fspath(mask).endswith(_MASK_TABLE_SUFFIXES)
    layout = "table" if is_text or isinstance(mask, pd.DataFrame) else None
    opened = open_input(mask, ReadOptions(storage_options=options.storage_options, layout=layout))
    content = opened.content
    if isinstance(content, Table) and isinstance(content.data, Dense):
        labels = content.labels
        values = held(as_dask(content.data, labels.shape, labels.dtype), dims=labels.dims, fingerprint=None)
        return replace(opened, content=Container({UNNAMED: values}, coords=labels.coords))
    return opened


def _check_mask_exists(mask: str, data: Opened, options: ReadOptions) -> None:
    location = Location.of(mask, options.storage_options)
    if reading(location.info, mask) is not None:
        return
    holds = "a list"
    if isinstance(data.content, Container):
        holds = list_variables(data.content.variables)
    raise InputError(f"--mask {mask} is neither a path nor a variable of {data.origin}, which holds {holds}.")
