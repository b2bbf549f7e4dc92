"""Read a Parquet file back, and compare it with its input and the fills."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from kpdask.io.formats.parquet.read import batches_of, open_parquet, schema_of
from kpdask.io.formats.parquet.write import SCHEMA_NOTES, FilledParquet, codecs_of
from kpdask.io.gaps import Decoding
from kpdask.io.tables.arrow_tables import ArrowRows, arrow
from kpdask.io.writing.filled_arrow import as_arrow_times, picked, with_room_for_fills
from kpdask.io.writing.read_back import Difference
from kpdask.io.writing.table_patches import TableFills, TablePatch, label_columns

LOSSES = {
    "storage": "pyarrow cannot declare these columns as the input does, so other programs may read another type: {}.",
    "note of the schema": "The metadata {} is left out, since it lists the columns, and the output has more.",
}

Fault = tuple[int, Any]
"""The first wrong row of a column, and what it should hold."""


class RowsReadBack:
    """A file's rows in order, as many at a time as are asked for."""

    def __init__(self, file: Any) -> None:
        self._batches = batches_of(file)
        self._held = arrow().Table.from_batches([], file.schema_arrow)
        self.position = 0
        self.total = file.metadata.num_rows

    def take(self, count: int) -> Any:
        """Fewer at the end of the file."""
        batches = self._held.to_batches()
        held = len(self._held)
        while held < count and (batch := next(self._batches, None)) is not None:
            batches.append(batch)
            held += len(batch)
        table = arrow().Table.from_batches(batches, self._held.schema)
        self._held = table.slice(min(count, held))
        self.position += count
        return table.slice(0, count)

    def count_differences(self) -> Iterator[Difference]:
        if self.position != self.total:
            which = "few" if self.total < self.position else "many"
            yield Difference("rows", f"it has {self.total:,} rows, which are too {which}")


def check_filled(filled: FilledParquet, file: IO[bytes]) -> Iterator[Difference]:
    written = open_parquet(file, filled.model.int96_unit)
    expected = filled.schema
    if faults := list(column_differences(schema_of(written), expected)):
        yield from faults
        return
    yield from _metadata_differences(schema_of(written), expected, filled.model.schema)
    with filled.model.opened() as model:
        yield from _storage_differences(written, model)
    rows = RowsReadBack(written)
    for patch in filled.fills.patches():
        start = rows.position
        table = rows.take(len(patch.sources))
        if len(table) < len(patch.sources):
            break
        yield from _cell_differences(filled.fills, patch, table, start)
    yield from rows.count_differences()


def column_differences(written: Any, expected: Any) -> Iterator[Difference]:
    if written.names != expected.names:
        yield Difference("columns", f"it has the columns {written.names}, not {expected.names}")
        return
    for ours, theirs in zip(written, expected, strict=True):
        if ours.type != theirs.type:
            yield Difference("type", f"the column {ours.name!r} is of type {ours.type}, not {theirs.type}")
        elif ours.nullable != theirs.nullable or (ours.metadata or {}) != (theirs.metadata or {}):
            yield Difference("field", f"the column {ours.name!r} has other metadata, or another rule for nulls")


def _metadata_differences(written: Any, expected: Any, given: Any) -> Iterator[Difference]:
    ours = written.metadata or {}
    theirs = expected.metadata or {}
    for key in sorted({*ours, *theirs, *(given.metadata or {})}):
        name = repr(key.decode(errors="replace"))
        if key in SCHEMA_NOTES and key not in theirs:
            yield Difference("note of the schema", name)
        elif ours.get(key) != theirs.get(key):
            yield Difference("metadata", f"its metadata {name} is not the input's")
    # pandas must be able to follow its own metadata.
    written.empty_table().to_pandas()


def _storage_differences(written: Any, model: Any) -> Iterator[Difference]:
    ours = {leaf.path: leaf for leaf in written.schema}
    for leaf in model.schema:
        given = _storage_type(leaf)
        if given and leaf.path in ours and given != _storage_type(ours[leaf.path]):
            yield Difference("storage", f"{leaf.path!r} ({given})")
    codecs = codecs_of(written)
    for path, codec in codecs_of(model).items():
        if codecs.get(path, codec) != codec:
            yield Difference("compression", f"the column {path!r} is compressed by {codecs[path]}, not {codec}")


def _storage_type(leaf: Any) -> str:
    """What other programs take a column for, where that is more than plain numbers or bytes."""
    if leaf.physical_type == "INT96":
        return "INT96"
    logical = str(leaf.logical_type).partition("(")[0]
    return "" if logical in ("None", "Null", "Int") else logical


def _cell_differences(fills: TableFills, patch: TablePatch, written: Any, start: int) -> Iterator[Difference]:
    rows = patch.rows
    assert isinstance(rows, ArrowRows)
    positions = {place: at for at, place in enumerate(rows.places)}
    stored = with_room_for_fills(fills.table, rows)
    own_count = written.num_columns - len(fills.added)
    for place, (field, column) in enumerate(zip(written.schema, written.columns, strict=True)):
        if place < own_count:
            fault = _column_fault(fills, patch, column, stored[place], positions.get(place))
        else:
            values = fills.added[place - own_count].values(patch)
            fault = first_unequal(column, arrow().chunked_array([arrow().array(values, from_pandas=True)]))
        if fault is not None:
            yield cell_difference(field.name, column, start, *fault)


def cell_difference(name: str, column: Any, start: int, row: int, due: Any) -> Difference:
    return Difference("cells", f"the column {name!r} has {column[row]} in row {start + row + 1:,}, not {due}")


def _column_fault(fills: TableFills, patch: TablePatch, written: Any, given: Any, at: int | None) -> Fault | None:
    table = fills.table
    place = None if at is None else table.value_places.get(at)
    changed = np.zeros(len(written), bool) if place is None else patch.changed[:, place]
    if not changed.any() and not patch.is_new.any():
        return first_unequal(written, given.slice(0, len(written)))
    is_copied = ~changed & ~patch.is_new
    if at in label_columns(table) and at not in patch.new_times:
        is_copied = ~changed
    faults = [_fault_among(is_copied, written, picked(given, arrow().array(patch.sources[is_copied])))]
    if at in patch.new_times:
        times = arrow().chunked_array([as_arrow_times(patch.new_times[at], written.type)])
        faults.append(_fault_among(patch.is_new, written, times))
    else:
        is_empty = ~is_copied & ~changed
        nulls = arrow().chunked_array([arrow().nulls(int(is_empty.sum()), written.type)])
        faults.append(_fault_among(is_empty, written, nulls))
    if changed.any():
        faults.append(_fill_fault(written, changed, patch.values[changed, place], table.decoding))
    return next((fault for fault in faults if fault is not None), None)


def _fault_among(where: np.ndarray, written: Any, due: Any) -> Fault | None:
    rows = np.flatnonzero(where)
    fault = first_unequal(picked(written, arrow().array(rows)), due)
    return None if fault is None else (int(rows[fault[0]]), fault[1])


def first_unequal(written: Any, due: Any) -> Fault | None:
    """Unlike Arrow, this takes NaN to equal NaN, and only values to matter."""
    types = arrow().types
    if types.is_dictionary(due.type):
        written, due = (each.cast(each.type.value_type) for each in (written, due))
    if written.equals(due):
        return None
    if types.is_floating(due.type):
        ours, theirs = (each.to_numpy() for each in (written, due))
        differs = (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))
        differs |= written.is_null().to_numpy() != due.is_null().to_numpy()
        rows = iter(np.flatnonzero(differs).tolist())
    else:
        pairs = enumerate(zip(written, due, strict=True))
        rows = (row for row, (ours, theirs) in pairs if not ours.equals(theirs) and repr(ours) != repr(theirs))
    row = next(rows, None)
    return None if row is None else (row, due[row])


def _fill_fault(written: Any, changed: np.ndarray, values: np.ndarray, decoding: Decoding) -> Fault | None:
    rows = np.flatnonzero(changed)
    numbers = np.array(written.take(rows).to_pandas(), dtype=float)
    values = values.astype(float)
    low, high, steps = _range_and_steps(written.type, values)
    # A fill moves on by a step for each mark of a gap that it would spell.
    room = steps * (0.5 + len(decoding.marks)) + np.spacing(np.abs(values))
    is_right = (np.abs(numbers - np.clip(values, low, high)) <= room) & ~np.isin(numbers, decoding.marks)
    if is_right.all():
        return None
    first = int(np.argmin(is_right))
    return int(rows[first]), f"the fill {values[first]:.9g}"


def _range_and_steps(kind: Any, values: np.ndarray) -> tuple[float, float, Any]:
    """The ends of an Arrow type of numbers, and how far apart its numbers lie around these values."""
    types = arrow().types
    if types.is_decimal(kind):
        step = 10.0**-kind.scale
        most = (10**kind.precision - 1) * step
        return -most, most, step
    if types.is_boolean(kind):
        return 0, 1, 1
    dtype = np.dtype(kind.to_pandas_dtype())
    if dtype.kind in "iu":
        return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max), 1
    limits = np.finfo(dtype)
    return float(limits.min), float(limits.max), np.maximum(np.abs(values), limits.tiny) * float(limits.eps)
