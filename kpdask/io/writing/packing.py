"""Decoded values as their file stores them."""

from typing import Any

import numpy as np

from kpdask.io.gaps import Decoding


def pack(values: np.ndarray, stored: np.dtype[Any], decoding: Decoding) -> np.ndarray:
    """The nearest stored values that read as data: within the type and the valid range, and on no mark of a gap."""
    if stored.kind == "b":
        return values >= 0.5
    kind = np.dtype(stored.str.replace("i", "u")) if decoding.unsigned else stored
    limits: Any = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    ends = sorted((bound - decoding.offset) / (decoding.scale or 1) for bound in decoding.valid_range)
    low, high = max(float(limits.min), ends[0]), min(float(limits.max), ends[1])
    exact = (values.astype(np.float64) - decoding.offset) / (decoding.scale or 1)
    if kind.kind == "f":
        packed = np.clip(exact, low, high).astype(kind)
    else:
        # The largest 64-bit integers round up as floats, and would wrap.
        low, high = np.ceil(low - 1e-6), min(np.floor(high + 1e-6), np.nextafter(float(limits.max) + 1, 0))
        packed = np.clip(np.rint(exact), low, high).astype(kind)
    for mark in decoding.marks:
        if (hit := packed == mark).any():
            below, above = (_free_neighbour(mark, side, kind, decoding.marks, low, high) for side in (-1, 1))
            below, above = above if below is None else below, below if above is None else above
            packed[hit] = np.where(exact[hit] < mark, below, above)
    return packed.view(stored)


def _free_neighbour(mark: Any, side: int, kind: np.dtype[Any], marks: tuple[Any, ...], low: float, high: float) -> Any:
    while mark in marks:
        with np.errstate(over="ignore"):
            mark = np.nextafter(kind.type(mark), kind.type(side * np.inf)) if kind.kind == "f" else int(mark) + side
    return mark if low <= mark <= high else None


def merge(decoding: Decoding, stored: np.ndarray, values: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """A copy of `stored` with the cells that have changed. Every other cell keeps its very bits."""
    merged = stored.copy()
    merged[changed] = pack(values[changed], stored.dtype, decoding)
    return merged
