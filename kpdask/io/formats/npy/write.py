""".npy files: a copy in which only the gaps change, or a new one."""

from pathlib import Path
from typing import Any

import numpy as np

from kpdask.basics import split, whole
from kpdask.io.arrays.lazy import box_size
from kpdask.io.writing.copies import copy_input, patch_array, sibling, write_extra
from kpdask.io.writing.filled_input import FilledInput
from kpdask.io.writing.fills import Fills


class _Mapped:
    """An .npy file, mapped afresh for each box, so that its pages do not pile up in this process."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __getitem__(self, box: Any) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[box])

    def __setitem__(self, box: Any, values: np.ndarray) -> None:
        np.load(self.path, mmap_mode="r+")[box] = values


def write_copy(filled: FilledInput, path: Path) -> None:
    copy_input(filled.location, path)
    for field in filled.arrays:
        patch_array(_Mapped(path), field, None)
        for suffix in field.fills.extras:
            variable = field.variable(suffix)
            np.lib.format.open_memmap(sibling(path, suffix), "w+", variable.dtype, variable.shape)
            write_extra(_Mapped(sibling(path, suffix)), field, suffix, None)


def write_new(fills: Fills, path: Path) -> None:
    for suffix in ("", *fills.extras):
        _write_array(fills, suffix, sibling(path, suffix))


def _write_array(fills: Fills, suffix: str, path: Path) -> None:
    variables = [fills.variable(number, suffix) for number in range(len(fills.stored))]
    shape, dtype = variables[0].shape, np.result_type(*(each.dtype for each in variables))
    np.lib.format.open_memmap(path, "w+", dtype, shape + (len(variables),) * bool(fills.labels.variables))
    for box in split(whole(shape), box_size(shape, variables[0].encoding.get("chunks"))):
        values = np.stack([each[box].values for each in variables], axis=-1)
        # Mapped afresh for each box, so that the pages written do not pile up in this process.
        np.load(path, mmap_mode="r+")[box] = values if fills.labels.variables else values[..., 0]
