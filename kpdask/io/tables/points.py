"""The cells at which a user asks for predictions: read in, located, and written out as CSV."""

import os
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kpdask.errors import InputError, warn
from kpdask.io.location import Location
from kpdask.io.options import ReadOptions
from kpdask.io.source import Labels
from kpdask.io.tables.label_lookup import axis_indices, find_labels
from kpdask.io.tables.text.dialect import TextSample, is_blank, sniff
from kpdask.io.tables.text.numerals import Numerals

_FORMULA_STARTS = ("=", "+", "-", "@")


def read_points(path: str | os.PathLike[str], labels: Labels, options: ReadOptions) -> tuple[pd.DataFrame, np.ndarray]:
    """The user's columns as written, one for each dimension, and int64 indices of shape (ndim, n)."""
    sample = sniff(Location.of(path, options.storage_options), options)
    names, positions = _find_columns(sample, labels, options)
    dialect = sample.body(names is not None)
    lines: list[int] = []
    columns: list[list[str]] = [[] for _ in positions]
    for block, text in dialect.file.blocks(2**22):
        for line, fields in dialect.rows(text, block.first_line):
            if not is_blank(fields):
                fields = dialect.fit((line, fields), sample.width)
                lines.append(line)
                for column, position in zip(columns, positions, strict=True):
                    column.append(fields[position].strip())
    frame = pd.DataFrame(dict(zip(labels.dims, columns, strict=True)), dtype=object)
    indices = [
        axis_indices(
            labels,
            dim,
            frame[dim].to_numpy(),
            options.index_base,
            dialect.numerals,
            lambda at: dialect.place(lines[at]),
        )
        for dim in labels.dims
    ]
    if options.index_base is None:
        _warn_if_positions_fit(frame, labels, indices, dialect.file.name)
    return frame, np.stack(indices)


def locate(labels: Labels, points: Mapping[str, ArrayLike]) -> np.ndarray:
    """Indices of shape (ndim, n) for labels; a dimension with no coordinate takes positions from 0."""
    if set(points) != set(labels.dims):
        raise InputError(
            f"Points need the dimensions {', '.join(labels.dims)}, but have {', '.join(map(str, points))}."
        )
    try:
        columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(points[dim])) for dim in labels.dims))
    except ValueError:
        sizes = ", ".join(f"{np.size(points[dim])} for {dim}" for dim in labels.dims)
        raise InputError(f"Points need as many labels for each dimension, or a single one, but have {sizes}.") from None
    return np.stack(
        [
            axis_indices(labels, dim, column.ravel(), "labels", Numerals(), lambda at: f"Point {at}")
            for dim, column in zip(labels.dims, columns, strict=True)
        ]
    )


def write_predictions(frame: pd.DataFrame, values: Mapping[str, np.ndarray], stream: TextIO) -> None:
    """CSV of the points and their values. Text that a spreadsheet would run gets an apostrophe."""
    columns = [column.map(as_text) for _, column in frame.reset_index(drop=True).items()]
    table = pd.concat([*columns, *(pd.Series(np.asarray(each)) for each in values.values())], axis=1)
    header = [as_text(str(name)) for name in (*frame.columns, *values)]
    table.to_csv(stream, header=header, index=False, lineterminator="\n")


def as_text(field: Any) -> Any:
    if not isinstance(field, str) or not field.lstrip().startswith(_FORMULA_STARTS):
        return field
    return field if any(Numerals(mark).number(field) is not None for mark in ".,") else f"'{field}"


def _find_columns(sample: TextSample, labels: Labels, options: ReadOptions) -> tuple[list[str] | None, list[int]]:
    """The header, if there is one, and the column for each dimension."""
    name, ndim = sample.dialect.file.name, len(labels.dims)
    first = [field.strip() for field in sample.filled_rows[0][1]]
    if len(first) == sample.width - 1 and sample.filled_rows[-1][1][-1].strip():
        first = ["", *first]  # R writes no name for its row numbers
    for spell in (str, str.casefold):
        spelled = [spell(field) for field in first]
        if options.header is not False and all(spell(dim) in spelled for dim in labels.dims):
            return first, [spelled.index(spell(dim)) for dim in labels.dims]
    if sample.width < ndim:
        raise InputError(
            f"{name} has {sample.width} column(s), but a point needs one for each of "
            f"{', '.join(labels.dims)}. Add them, or check --delimiter."
        )
    numerals, header = sample.dialect.numerals, options.header
    if header is None:
        header = all(
            numerals.is_text(field)
            and not any(map(str.isdigit, field))
            and find_labels(labels, dim, np.array([field], object), numerals)[0] == -1
            for dim, field in zip(labels.dims, first, strict=False)
        )
    if header:
        folded = [dim.casefold() for dim in labels.dims]
        moved = any(field.casefold() in folded[:axis] + folded[axis + 1 :] for axis, field in enumerate(first))
        if moved or len([field for field in first if field]) > ndim + 1 or not first[0]:
            raise InputError(f"{name} has the columns {', '.join(first)}. Name those to use {', '.join(labels.dims)}.")
        if options.header is None:
            warn(
                f"In {name}, the columns {', '.join(first[:ndim])} are taken as {', '.join(labels.dims)}, "
                "in that order."
            )
    return first if header else None, list(range(ndim))


def _warn_if_positions_fit(frame: pd.DataFrame, labels: Labels, indices: list[np.ndarray], name: str) -> None:
    for dim, length, found in zip(labels.dims, labels.shape, indices, strict=True):
        index = labels.coords.indexes.get(dim)
        # Coordinates 1 to n come from a 1-based list, whose points are meant to count the same way.
        if index is None or index.dtype.kind not in "iuf" or index.equals(pd.RangeIndex(1, length + 1)):
            continue
        given = index.to_numpy()[found]
        if all(map(str.isdecimal, frame[dim])) and (given <= length).all() and (given != found).any():
            warn(
                f"In {name}, {dim} is read as coordinate labels. For positions, pass --index-base 0 or 1; "
                "--index-base labels silences this."
            )
