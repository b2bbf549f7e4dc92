"""What an input holds, from one streaming scan: the content of `kpdask info`."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import dask
import numpy as np

from kpdask.basics import Box, box_shape, format_shape, split, whole
from kpdask.io.arrays.lazy import box_size
from kpdask.io.gaps import sentinel_warnings
from kpdask.io.location import reading
from kpdask.io.source import Dense, Source

_TASKS_AT_ONCE = 64
"""Bounds the graph, however many boxes the input has."""
_MOSTLY_ABSENT = 0.9
"""From this share of absent cells on, only the stored objects are read. The others are counted unread."""
_TITLE_WIDTH = 10
_LINE_WIDTH = 110


@dataclass(frozen=True)
class _CellCounts:
    observed: int = 0
    masked: int = 0
    infinite: int = 0
    zeros: int = 0
    low: float = math.inf
    high: float = -math.inf

    def __add__(self, other: "_CellCounts") -> "_CellCounts":
        return _CellCounts(
            self.observed + other.observed,
            self.masked + other.masked,
            self.infinite + other.infinite,
            self.zeros + other.zeros,
            min(self.low, other.low),
            max(self.high, other.high),
        )


def _count(values: np.ndarray, allowed: np.ndarray | None = None) -> _CellCounts:
    masked = 0
    if allowed is not None:
        masked = allowed.size - int(np.count_nonzero(allowed))
        values = values[allowed]
    finite = values[np.isfinite(values)]
    return _CellCounts(
        observed=finite.size,
        masked=masked,
        infinite=int(np.count_nonzero(np.isinf(values))),
        zeros=finite.size - int(np.count_nonzero(finite)),
        low=float(finite.min(initial=np.inf)),
        high=float(finite.max(initial=-np.inf)),
    )


def _count_part(part: tuple[np.ndarray, np.ndarray]) -> _CellCounts:
    _, values = part
    return _count(values)


def _skip_absent(source: Source, data: Dense) -> tuple[list[Box], _CellCounts] | None:
    """For a store that is mostly absent: the boxes to read, and the counts of the rest, which is all one value."""
    if source.stored_boxes is None or source.mask is not None:
        return None
    shape = source.labels.shape
    stored = reading(source.stored_boxes, source.origin)
    absent = math.prod(shape) - sum(math.prod(box_shape(box)) for box in stored)
    if absent < _MOSTLY_ABSENT * math.prod(shape):
        return None
    taken = {tuple(side.start for side in box) for box in stored}
    corner = next(corner for corner in _corners_to_try(shape, stored) if corner not in taken)
    one_cell = tuple(slice(at, at + 1) for at in corner)
    one = _count(data.piece(one_cell).compute())
    rest = replace(one, observed=one.observed * absent, infinite=one.infinite * absent, zeros=one.zeros * absent)
    boxes = [part for box in stored for part in split(box, box_size(box_shape(box), data.chunks))]
    return boxes, rest


def _corners_to_try(shape: tuple[int, ...], stored: list[Box]) -> Iterator[tuple[int, ...]]:
    """The origin is absent, or else an object that follows a stored one is."""
    yield (0,) * len(shape)
    for box in stored:
        for axis, length in enumerate(shape):
            if box[axis].stop < length:
                corner = [side.start for side in box]
                corner[axis] = box[axis].stop
                yield tuple(corner)


def _scan(source: Source) -> _CellCounts:
    data = source.data
    shape = source.labels.shape
    total = _CellCounts()
    if isinstance(data, Dense):
        boxes: Iterable[Box] = split(whole(shape), box_size(shape, data.chunks))
        shortcut = _skip_absent(source, data)
        if shortcut is not None:
            boxes, total = shortcut
        tasks = (dask.delayed(_count)(data.piece(box), source.mask_piece(box)) for box in boxes)
    else:
        tasks = (dask.delayed(_count_part)(part) for part in data.parts)
    while wave := list(islice(tasks, _TASKS_AT_ONCE)):
        total = sum(dask.compute(*wave), total)
    return total


def describe_source(source: Source) -> dict[str, Any]:
    """For a list of cells, "observed" counts repeats and ignores the mask, which is not counted."""
    labels = source.labels
    total = _scan(source)
    cells = math.prod(labels.shape)
    is_dense = isinstance(source.data, Dense)
    chunks = None
    if isinstance(source.data, Dense) and source.data.chunks is not None:
        chunks = [int(size) for size in source.data.chunks]
    absent = None
    if source.absent_chunks is not None:
        absent = reading(source.absent_chunks, source.origin)
    return {
        "input": source.origin,
        "name": labels.name,
        "layout": "dense" if is_dense else "listed",
        "shape": [int(length) for length in labels.shape],
        "dims": list(labels.dims),
        "dtype": labels.dtype.name,
        "chunks": chunks,
        "cells": cells,
        "observed": total.observed,
        "observed_share": total.observed / cells,
        "masked": total.masked if is_dense or source.mask is None else None,
        "infinite": total.infinite,
        "range": [total.low, total.high] if total.observed else None,
        "absent_chunks": absent,
        "notes": list(source.notes),
        "warnings": _warnings(total, cells, absent),
    }


def _warnings(total: _CellCounts, cells: int, absent: int | None) -> list[str]:
    warnings = sentinel_warnings(total.low, total.high)
    if total.infinite:
        warnings.append(
            f"{total.infinite:,} cells are infinite and cannot be fitted. To make them gaps, pass "
            "--missing inf --missing=-inf."
        )
    if not total.observed:
        warnings.append("No cell is observed. Check --var, --missing and --mask.")
    elif total.observed + total.masked == cells:
        warning = "There are no gaps to fill."
        if total.zeros:
            warning += f" {total.zeros:,} cells are zero; if those are gaps, pass --missing 0."
        warnings.append(warning)
    if absent and total.zeros:
        warnings.append(
            f"{absent:,} chunks are absent from the store and read as its fill value. If that is 0 and they "
            "were lost or never written, pass --missing 0."
        )
    return warnings


def format_description(description: dict[str, Any]) -> str:
    """The description as aligned lines of text."""
    wrapper = textwrap.TextWrapper(
        _LINE_WIDTH, subsequent_indent=" " * _TITLE_WIDTH, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(title.ljust(_TITLE_WIDTH) + text) for title, text in _lines(description) if text)


def _lines(description: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each line's title and text."""
    yield "input", description["input"]
    yield "variable", f"{description['name']}, read as {description['dtype']}"
    yield "shape", f"{format_shape(description['shape'], spaced=True)} ({', '.join(description['dims'])})"
    if description["chunks"]:
        yield "chunks", format_shape(description["chunks"], spaced=True)
    if description["absent_chunks"]:
        yield "absent", f"{description['absent_chunks']:,} chunks"
    percent = 100 * description["observed_share"]
    counted = f"{description['observed']:,} of {description['cells']:,} cells ({percent:.3g}%)"
    if description["layout"] == "dense":
        gaps = description["cells"] - description["observed"] - description["masked"] - description["infinite"]
        yield "observed", counted
        yield "gaps", f"{gaps:,}"
    else:
        yield "listed", counted
    for title in ("masked", "infinite"):
        if description[title]:
            yield title, f"{description[title]:,}"
    if description["range"]:
        low, high = description["range"]
        yield "range", f"{low:.7g} to {high:.7g}"
    for note in description["notes"]:
        yield "note", note
    for warning in description["warnings"]:
        yield "warning", warning
