"""Arrow tables with their gaps filled. Columns that do not change never leave Arrow."""

import json
from typing import Any

import numpy as np
import pandas as pd

from kpdask.io.gaps import Decoding
from kpdask.io.tables.arrow_tables import ArrowRows, arrow
from kpdask.io.tables.table import Table
from kpdask.io.writing.filled_tables import added_label, nearest_decimals
from kpdask.io.writing.packing import pack
from kpdask.io.writing.table_patches import TableFills, TablePatch, label_columns


def filled_arrow(fills: TableFills) -> Any:
    return arrow().concat_tables(patched_arrow(fills, patch) for patch in fills.patches())


def patched_arrow(fills: TableFills, patch: TablePatch, key_count: int = 0) -> Any:
    """With the schema of the rows. Their last `key_count` columns are left out."""
    rows = patch.rows
    assert isinstance(rows, ArrowRows)
    positions = {place: at for at, place in enumerate(rows.places)}
    own = range(rows.stored.num_columns - key_count)
    stored = with_room_for_fills(fills.table, rows)
    columns = [_patched_column(fills, patch, stored[place], positions.get(place)) for place in own]
    columns += [arrow().array(each.values(patch), from_pandas=True) for each in fills.added]
    return arrow().Table.from_arrays(columns, schema=filled_schema(fills, rows, key_count))


def with_room_for_fills(table: Table, rows: ArrowRows) -> Any:
    """The stored rows, with floats in place of nulls or text in each column of values that is empty."""
    pyarrow = arrow()
    types = pyarrow.types
    stored = rows.stored
    for place in (rows.places[at] for at in table.empty_values):
        field = stored.field(place)
        if not (types.is_floating(field.type) or types.is_integer(field.type) or types.is_decimal(field.type)):
            floats = pyarrow.nulls(len(stored), pyarrow.float64())
            stored = stored.set_column(place, field.with_type(floats.type), floats)
            stored = _declared_as_floats(stored, field.name)
    return stored


def _declared_as_floats(stored: Any, name: str) -> Any:
    """pandas follows its own record of a column's type."""
    record = stored.schema.pandas_metadata
    if not record:
        return stored
    for column in record["columns"]:
        if column.get("field_name") == name:
            column |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
    return stored.replace_schema_metadata(stored.schema.metadata | {b"pandas": json.dumps(record).encode()})


def filled_schema(fills: TableFills, rows: ArrowRows, key_count: int = 0) -> Any:
    pyarrow = arrow()
    given = with_room_for_fills(fills.table, rows).schema
    fields = list(given)[: len(given) - key_count]
    if fills.is_longer:
        fields = [field.with_nullable(True) for field in fields]
    for each in fills.added:
        dtype = fills.variables[each.suffix][0].dtype
        fields.append(pyarrow.field(str(added_label(fills.table, rows, each)), pyarrow.from_numpy_dtype(dtype)))
    metadata = dict(given.metadata or {})
    if fills.extras and given.pandas_metadata:
        metadata[b"pandas"] = json.dumps(_with_text_for_names(given.pandas_metadata)).encode()
    return pyarrow.schema(fields, metadata or None)


def _with_text_for_names(record: dict[str, Any]) -> dict[str, Any]:
    """pandas would try to read a name such as 2020_std as the number or the date that the other names are."""
    levels = list(record.get("column_indexes", ()))
    if levels and levels[-1].get("pandas_type") != "unicode":
        levels[-1] = levels[-1] | {"pandas_type": "unicode", "numpy_type": "object", "metadata": None}
    return record | {"column_indexes": levels}


def _patched_column(fills: TableFills, patch: TablePatch, column: Any, at: int | None) -> Any:
    """`at` is its position in the sheet, if it has one."""
    table = fills.table
    count = len(column)
    is_fresh = np.zeros(len(patch.sources), bool)
    fresh = []
    if at in patch.new_times:
        is_fresh = patch.is_new
        fresh = [as_arrow_times(patch.new_times[at], column.type)]
    elif at in table.value_places:
        is_fresh = patch.changed[:, table.value_places[at]]
        if is_fresh.any():
            fresh = [_as_stored(patch.values[is_fresh, table.value_places[at]], column.type, table.decoding)]
    if not fresh and not patch.is_new.any():
        return column.slice(0, len(patch.sources))
    picks = np.where(is_fresh, count + np.cumsum(is_fresh) - 1, patch.sources)
    is_empty = patch.is_new & ~is_fresh & (at not in label_columns(table))
    return picked(arrow().chunked_array([*column.chunks, *fresh], column.type), arrow().array(picks, mask=is_empty))


def picked(column: Any, picks: Any) -> Any:
    """The values at these positions, and null where the position is."""
    pyarrow = arrow()
    try:
        return column.take(picks)
    except pyarrow.ArrowNotImplementedError:  # As for string_view.
        values = column.to_pylist()
        taken = [None if pick is None else values[pick] for pick in picks.to_pylist()]
        return pyarrow.chunked_array([pyarrow.array(taken, column.type)])


def as_arrow_times(times: np.ndarray, kind: Any) -> Any:
    """A time without a zone is cast as one in UTC, which it is."""
    pyarrow = arrow()
    if pyarrow.types.is_dictionary(kind):
        return as_arrow_times(times, kind.value_type).dictionary_encode().cast(kind)
    if isinstance(kind, pyarrow.BaseExtensionType):
        periods = pd.Series(times).dt.to_period(kind.to_pandas_dtype().freq)
        return pyarrow.array(periods)
    if pyarrow.types.is_time(kind):
        times = pd.to_datetime(times, format="mixed").time
    return pyarrow.array(times).cast(kind, safe=False)


def _as_stored(values: np.ndarray, kind: Any, decoding: Decoding) -> Any:
    pyarrow = arrow()
    if pyarrow.types.is_decimal(kind):
        return pyarrow.array(nearest_decimals(values, kind, decoding), kind)
    return pyarrow.array(pack(values, np.dtype(kind.to_pandas_dtype()), decoding), kind)
