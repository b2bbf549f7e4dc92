"""What an input holds, from one streaming scan: the content of `kpdask info`."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import dask
import numpy as np

from kpdask.basics import Box, box_shape, format_shape, split, whole
from kpdask.io.arrays.lazy import box_size
from kpdask.io.gaps import sentinel_warnings
from kpdask.io.location import reading
from kpdask.io.source import Dense, Source

_TASKS_AT_ONCE = 64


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


def _tally(values: np.ndarray, allowed: np.ndarray | None = None) -> _CellCounts:
    masked = 0
    if allowed is not None:
        masked, values = allowed.size - int(np.count_nonzero(allowed)), values[allowed]
    infinite = int(np.count_nonzero(np.isinf(values)))
    finite = values[np.isfinite(values)]
    low, high = float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf))
    return _CellCounts(finite.size, masked, infinite, finite.size - int(np.count_nonzero(finite)), low, high)


def _tally_part(part: tuple[np.ndarray, np.ndarray]) -> _CellCounts:
    return _tally(part[1])


def _absent_cells(source: Source, data: Dense) -> tuple[list[Box], _CellCounts] | None:
    """For a store that is mostly absent: the boxes to read, and the tally of the rest, which is all one value."""
    assert source.stored_boxes is not None
    shape, stored = source.labels.shape, reading(source.stored_boxes, source.origin)
    count = math.prod(shape) - sum(math.prod(box_shape(box)) for box in stored)
    if count < 0.9 * math.prod(shape):
        return None
    taken = {tuple(side.start for side in box) for box in stored}
    # The origin is absent, or else an object that follows a stored one is.
    after = (
        tuple(side.stop if axis == along else side.start for axis, side in enumerate(box))
        for box in stored
        for along in range(len(shape))
        if box[along].stop < shape[along]
    )
    corner = next(each for each in chain([(0,) * len(shape)], after) if each not in taken)
    one = _tally(data.piece(tuple(slice(at, at + 1) for at in corner)).compute())
    parts = [part for box in stored for part in split(box, box_size(box_shape(box), data.chunks))]
    return parts, replace(one, observed=one.observed * count, infinite=one.infinite * count, zeros=one.zeros * count)


def _scan(source: Source) -> _CellCounts:
    data, mask, shape = source.data, source.mask, source.labels.shape
    total = _CellCounts()
    if isinstance(data, Dense):
        boxes: Iterable[Box] = split(whole(shape), box_size(shape, data.chunks))
        if mask is None and source.stored_boxes and (mostly_absent := _absent_cells(source, data)):
            boxes, total = mostly_absent
        tasks = (dask.delayed(_tally)(data.piece(box), mask and mask.piece(box)) for box in boxes)
    else:
        tasks = (dask.delayed(_tally_part)(part) for part in data.parts)
    while wave := list(islice(tasks, _TASKS_AT_ONCE)):
        total = sum(dask.compute(*wave), total)
    return total


def describe_source(source: Source) -> dict[str, Any]:
    """For a list of cells, "observed" counts repeats and ignores the mask, which is not counted."""
    labels, total = source.labels, _scan(source)
    chunks = source.data.chunks if isinstance(source.data, Dense) else None
    is_dense, cells = isinstance(source.data, Dense), math.prod(labels.shape)
    absent = None if source.absent_chunks is None else reading(source.absent_chunks, source.origin)
    return {
        "input": source.origin,
        "name": labels.name,
        "layout": "dense" if is_dense else "listed",
        "shape": [int(length) for length in labels.shape],
        "dims": list(labels.dims),
        "dtype": labels.dtype.name,
        "chunks": None if chunks is None else [int(size) for size in chunks],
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
        hint = f" {total.zeros:,} cells are zero; if those are gaps, pass --missing 0." if total.zeros else ""
        warnings.append(f"There are no gaps to fill.{hint}")
    if absent and total.zeros:
        warnings.append(
            f"{absent:,} chunks are absent from the store and read as its fill value. If that is 0 and they "
            "were lost or never written, pass --missing 0."
        )
    return warnings


def format_description(description: dict[str, Any]) -> str:
    """The description as aligned lines of text."""
    item = description.get
    counted = "observed" if item("layout") == "dense" else "listed"
    gaps = description["cells"] - sum(item(key) or 0 for key in ("observed", "masked", "infinite"))
    lines = [
        ("input", item("input")),
        ("variable", f"{item('name')}, read as {item('dtype')}"),
        ("shape", f"{format_shape(description['shape'], spaced=True)} ({', '.join(description['dims'])})"),
        ("chunks", item("chunks") and format_shape(description["chunks"], spaced=True)),
        ("absent", item("absent_chunks") and f"{item('absent_chunks'):,} chunks"),
        (
            counted,
            f"{item('observed'):,} of {item('cells'):,} cells ({100 * description['observed_share']:.3g}%)",
        ),
        ("gaps", counted == "observed" and f"{gaps:,}"),
        ("masked", item("masked") and f"{item('masked'):,}"),
        ("infinite", item("infinite") and f"{item('infinite'):,}"),
        ("range", item("range") and "{:.7g} to {:.7g}".format(*description["range"])),
        *(("note", note) for note in description["notes"]),
        *(("warning", warning) for warning in description["warnings"]),
    ]
    wrap = partial(textwrap.fill, width=110, subsequent_indent=" " * 10, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrap(f"{title:<10}{text}") for title, text in lines if text)
