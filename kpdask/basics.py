"""The types, flags and small helpers that every layer uses."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

PathLike = str | os.PathLike[str]
Shape = tuple[int, ...]
Box = tuple[slice, ...]

# The flags of a result, as they are stored.
OBSERVED = 0
FILLED = 1
IRRECOVERABLE = 2
MASKED = 3
UNFILLED = 4
FLAG_MEANINGS = ("observed", "filled", "irrecoverable", "masked", "unfilled")
Z90 = 1.6449
"""The standard normal's 95th percentile: so many deviations on each side make a 90% interval."""


def format_shape(shape: Sequence[int], spaced: bool = False) -> str:
    """As flags take it, 1000x20, or `spaced` for reading: 1,000 x 20."""
    if spaced:
        return " x ".join(f"{length:,}" for length in shape)
    return "x".join(map(str, shape))


def box_shape(box: Box) -> Shape:
    return tuple(span.stop - span.start for span in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def within(inner: Box, outer: Box) -> Box:
    """`inner` as seen from `outer`."""
    origin = [span.start for span in outer]
    return tuple(slice(span.start - start, span.stop - start) for span, start in zip(inner, origin, strict=True))


def split(box: Box, chunks: Sequence[int]) -> Iterator[Box]:
    """The parts into which a regular grid of chunks cuts `box`, in C order."""
    cuts = [_split_span(span, size) for span, size in zip(box, chunks, strict=True)]
    return itertools.product(*cuts)


def _split_span(span: slice, size: int) -> list[slice]:
    first_chunk_start = span.start - span.start % size
    starts = range(first_chunk_start, span.stop, size)
    return [slice(max(start, span.start), min(start + size, span.stop)) for start in starts]


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


class cached(cached_property[T]):
    """As `cached_property`, which in Python 3.11 makes all threads wait while one computes it for any object."""

    def __set_name__(self, owner: type, name: str) -> None:
        super().__set_name__(owner, name)
        self.lock = nullcontext()
