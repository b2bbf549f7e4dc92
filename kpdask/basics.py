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

OBSERVED, FILLED, IRRECOVERABLE, MASKED, UNFILLED = range(5)
FLAG_MEANINGS = ("observed", "filled", "irrecoverable", "masked", "unfilled")
Z90 = 1.6449
"""The standard normal's 95th percentile: so many deviations on each side make a 90% interval."""


def format_shape(shape: Sequence[int], spaced: bool = False) -> str:
    """As flags take it, 1000x20, or `spaced` for reading: 1,000 x 20."""
    return " x ".join(f"{length:,}" for length in shape) if spaced else "x".join(map(str, shape))


def box_shape(box: Box) -> Shape:
    return tuple(span.stop - span.start for span in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def within(inner: Box, outer: Box) -> Box:
    """`inner` as seen from `outer`."""
    return tuple(slice(i.start - o.start, i.stop - o.start) for i, o in zip(inner, outer, strict=True))


def split(box: Box, chunks: Sequence[int]) -> Iterator[Box]:
    """The parts into which a regular grid of chunks cuts `box`, in C order."""
    cuts = (
        [
            slice(max(start, side.start), min(start + size, side.stop))
            for start in range(side.start - side.start % size, side.stop, size)
        ]
        for side, size in zip(box, chunks, strict=True)
    )
    return itertools.product(*cuts)


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


class cached(cached_property[T]):
    """As `cached_property`, which in Python 3.11 makes all threads wait while one computes it for any object."""

    def __set_name__(self, owner: type, name: str) -> None:
        super().__set_name__(owner, name)
        self.lock = nullcontext()
