"""What all lists of cells share: how indices are read, the shape they imply, and the streamed parts."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from kpdask.basics import format_shape
from kpdask.errors import InputError
from kpdask.graphs import task
from kpdask.io.gaps import Decoding, plan_decoding
from kpdask.io.limits import MAX_LISTED_AXIS, check_shape
from kpdask.io.options import ReadOptions
from kpdask.io.source import Labels, Listed
from kpdask.io.tables.roles import Roles
from kpdask.io.tables.text.fields import DATE, Numerals, typed_labels

PART_ROWS = 2**19


@dataclass(frozen=True)
class Entries:
    """Some rows of a list, as the file has them."""

    indices: Sequence[np.ndarray]
    """For each axis, integers or labels."""
    values: np.ndarray
    place: Callable[[int], str]
    """Names the row at a position, for messages."""


Part = tuple[Callable[[], Entries], Entries]
"""A small picklable job that reads some entries again, and those entries."""


def row_place(origin: str, start: int, position: int) -> str:
    return f"{origin}, row {start + position + 1}"


@dataclass(frozen=True)
class CellList:
    labels: Labels
    listed: Listed
    notes: tuple[str, ...]


@dataclass
class _Axis:
    """What the scan has seen of one column of indices. The extremes come with their places."""

    labels: set[Any] = field(default_factory=set)
    low: tuple[float, str] = (np.inf, "")
    high: tuple[float, str] = (-np.inf, "")

    def add_positions(self, column: np.ndarray, place: Callable[[int], str]) -> None:
        low, high = int(column.argmin()), int(column.argmax())
        if column[low] < self.low[0]:
            self.low = int(column[low]), place(low)
        if column[high] > self.high[0]:
            self.high = int(column[high]), place(high)

    def add_labels(self, column: np.ndarray, place: Callable[[int], str]) -> None:
        if (absent := pd.isna(column)).any():
            raise InputError(f"{place(int(absent.argmax()))} lacks an index. Fill it in, or remove the row.")
        self.labels.update(pd.Index(pd.unique(column)))


def scan_cells(
    parts: Iterable[Part],
    roles: Roles,
    labelled: bool,
    options: ReadOptions,
    origin: str,
    numerals: Numerals | None = None,
) -> CellList:
    """One pass over the list, a part at a time. With `numerals`, labels are text that may spell numbers."""
    if options.shape is not None:
        _check_listed_shape(options.shape, origin)
    axes, jobs, count, stored = [_Axis() for _ in roles.dims], [], 0, None
    for job, entries in parts:
        if len(entries.values):
            for axis, column in zip(axes, entries.indices, strict=True):
                (axis.add_labels if labelled else axis.add_positions)(column, entries.place)
            jobs.append(job)
            count += len(entries.values)
            stored = np.result_type(entries.values.dtype, entries.values.dtype if stored is None else stored)
    if stored is None:
        raise InputError(f"{origin} lists no cells.")
    decoding, gap_notes = plan_decoding(origin, stored, {}, {}, options.missing)

    coords: dict[str, Any] = {}
    if labelled:
        ordered = [_in_order(axis.labels, numerals) for axis in axes]
        coords = {dim: labels for dim, (labels, _) in zip(roles.dims, ordered, strict=True)}
        shape = tuple(len(labels) for labels in coords.values())
        if options.shape not in (None, shape):
            raise InputError(
                f"The labels in {origin} make the shape {format_shape(shape, spaced=True)}. Leave out --shape."
            )
        _refuse_unordered_dates(coords, origin)
        note = "Indices are labels, in sorted order"
        lookups = task(list, [lookup for _, lookup in ordered])
        tasks = [delayed(partial(_by_label, job, decoding), pure=False)(lookups) for job in jobs]
    else:
        base = _find_base(axes, roles.dims, options, origin)
        shape = _find_shape(axes, roles.dims, base, options)
        if base:
            coords = {dim: pd.RangeIndex(1, length + 1) for dim, length in zip(roles.dims, shape, strict=True)}
        note = f"Indices count from {base}"
        tasks = [task(_by_position, job, decoding, base, shape) for job in jobs]
    _check_listed_shape(shape, origin)
    advice = "; --index-base and --shape change that" if options.index_base is None and not labelled else ""
    notes = (
        *roles.notes,
        f"{note}, and the shape is {format_shape(shape, spaced=True)}{advice}.",
        "Unlisted cells are gaps, listed zeros are data, and a cell listed more than once gets the mean.",
        *(gap_notes if decoding.marks else ()),
    )
    labels = Labels(roles.name, roles.dims, shape, decoding.dtype, xr.Dataset(coords=coords))
    return CellList(labels, Listed(tasks, count), notes)


def _check_listed_shape(shape: tuple[int, ...], origin: str) -> None:
    check_shape(shape, origin)
    if max(shape) > MAX_LISTED_AXIS:
        raise InputError(
            f"{origin} has the shape {format_shape(shape, spaced=True)}, but a list of cells may have at most "
            f"{MAX_LISTED_AXIS:,} positions on an axis."
        )


def _refuse_unordered_dates(coords: dict[str, np.ndarray], origin: str) -> None:
    """Sorted as text, such dates would shuffle the axis."""
    for dim, labels in coords.items():
        if labels.dtype == object and all(DATE.fullmatch(label) and not label[:4].isdigit() for label in labels):
            raise InputError(
                f"In {origin}, the {dim} labels, such as {labels[0]!r}, "
                "are dates that cannot be put in order for "
                "sure. Write them as 2024-01-31."
            )


def _find_base(axes: list[_Axis], dims: tuple[str, ...], options: ReadOptions, origin: str) -> int:
    if isinstance(options.index_base, int):
        return options.index_base
    lowest = min(axis.low[0] for axis in axes)
    if options.shape is not None:
        if lowest <= 0:
            return 0
        if any(axis.high[0] >= length for axis, length in zip(axes, options.shape, strict=True)):
            return 1
        raise InputError(f"The indices in {origin} fit --shape whether they count from 0 or 1. Pass --index-base.")
    for dim, axis in zip(dims, axes, strict=True):
        if lowest > 1 or axis.low[0] > max(20, axis.high[0] / 2):
            raise InputError(
                f"In {origin}, {dim} runs from {axis.low[0]} to {axis.high[0]}, which could be positions or "
                "labels. Pass --index-base 0, 1 or labels."
            )
    return int(lowest == 1)


def _find_shape(axes: list[_Axis], dims: tuple[str, ...], base: int, options: ReadOptions) -> tuple[int, ...]:
    for dim, axis, limit in zip(dims, axes, options.shape or [MAX_LISTED_AXIS] * len(axes), strict=True):
        for index, place in (axis.low, axis.high):
            if not base <= index < limit + base:
                raise InputError(
                    f"{place}: the {dim} index {index} is out of range, {base} to {limit + base - 1:,}. "
                    "Correct "
                    "it, or check the shape and --index-base; identifiers need --index-base labels."
                )
    return options.shape or tuple(int(axis.high[0]) + 1 - base for axis in axes)


def natural_key(label: Any) -> tuple[list[Any], str]:
    """Sorts "s2" before "s10"."""
    runs = re.split(r"([0-9]{1,18})", str(label))
    return [int(run) if position % 2 else run for position, run in enumerate(runs)], str(label)


def _in_order(seen: set[Any], numerals: Numerals | None) -> tuple[np.ndarray, dict[Any, int]]:
    """An axis's coordinate, and the position of each label as the file spells it."""
    spelled = list(seen)
    labels = pd.Index(spelled) if numerals is None else pd.Index(typed_labels(spelled, numerals))
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels = labels.tz_convert(None)
    distinct = labels.unique()
    if distinct.dtype.kind in "iufMm":
        distinct = distinct.sort_values()
        coordinate = distinct.to_numpy()
    else:
        distinct = pd.Index(sorted(distinct, key=natural_key), dtype=object)
        coordinate = np.array([str(label) for label in distinct], dtype=object)
    return coordinate, dict(zip(spelled, distinct.get_indexer(labels).tolist(), strict=True))


def _by_position(
    job: Callable[[], Entries], decoding: Decoding, base: int, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    entries = job()
    indices = np.stack(entries.indices, dtype=np.int64, casting="unsafe")
    indices -= base
    if indices.size and (indices.min() < 0 or (indices.max(axis=1) >= shape).any()):
        raise _changed(entries)
    return _observed(indices, entries.values, decoding)


def _by_label(
    job: Callable[[], Entries], decoding: Decoding, lookups: list[dict[Any, int]]
) -> tuple[np.ndarray, np.ndarray]:
    entries = job()
    indices = np.empty((len(lookups), len(entries.values)), np.int64)
    for positions, column, lookup in zip(indices, entries.indices, lookups, strict=True):
        codes, labels = pd.factorize(column)
        positions[:] = np.array([lookup.get(label, -1) for label in pd.Index(labels)], np.int64)[codes]
    if (indices < 0).any():
        raise _changed(entries)
    return _observed(indices, entries.values, decoding)


def _changed(entries: Entries) -> InputError:
    return InputError(f"The list has changed since it was opened, from {entries.place(0)} on. Run the command again.")


def _observed(indices: np.ndarray, stored: np.ndarray, decoding: Decoding) -> tuple[np.ndarray, np.ndarray]:
    values = decoding(stored.copy())
    gaps = np.isnan(values)
    return (np.compress(~gaps, indices, axis=1), values[~gaps]) if gaps.any() else (indices, values)
