"""What `fill` must know before it fits anything: which variables to take, and whether they have gaps."""

import operator
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import dask
import numpy as np

from kpdask.basics import split, whole
from kpdask.io.arrays.gridded import choose_variable, data_variables
from kpdask.io.arrays.lazy import box_size
from kpdask.io.arrays.variable import Container
from kpdask.io.options import ReadOptions
from kpdask.io.source import Dense, Source

_MOST_TASKS_AT_ONCE = 16


def variable_groups(container: Container, options: ReadOptions, origin: str) -> list[tuple[str, ...]]:
    """The variables that were named, or else all that hold measurements, by the grid that they share."""
    if options.var is not None or container.default or len(container.variables) == 1:
        names = options.var if isinstance(options.var, tuple) else [options.var]
        keys = [choose_variable(container, replace(options, var=name), origin)[0] for name in names]
    else:
        keys = [key for key in data_variables(container, options) if _is_measured(container, key)]
        keys = keys or [choose_variable(container, options, origin)[0]]
    groups = defaultdict(list)
    for key in keys:
        variable = container.variables[key]
        # Arrays without named dimensions may agree in shape by chance.
        grid = frozenset(zip(variable.dims, variable.shape, strict=True)) if variable.dims else variable.shape
        is_alone = variable.dims is None and options.var is None
        groups[key if is_alone else (key.rpartition("/")[0], grid, len(variable.shape))].append(key)
    return [tuple(group) for group in groups.values()]


def _is_measured(container: Container, key: str) -> bool:
    """Masks, flags and times are not."""
    variable = container.variables[key]
    is_coded = {"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys() or "mask" in key.lower()
    is_time = " since " in str(variable.attrs.get("units", ""))
    return not (is_coded or is_time or variable.dtype.kind == "b")


def unused_masks(container: Container, options: ReadOptions) -> list[str]:
    return [key for key in data_variables(container, options) if options.mask is None and "mask" in key.lower()]


def has_gaps_and_data(source: Source, enough: Callable[[bool, bool], bool] = operator.and_) -> tuple[bool, bool]:
    """Reads only as far as it must, which for most inputs is the first piece."""
    data, mask, shape = source.data, source.mask, source.labels.shape
    if not isinstance(data, Dense):
        return True, True
    boxes = list(split(whole(shape), box_size(shape, data.chunks)))
    found, start = np.zeros(2, bool), 0
    while start < len(boxes) and not enough(*found):
        wave = boxes[start : start + min(start + 1, _MOST_TASKS_AT_ONCE)]
        tasks = [dask.delayed(_look)(data.piece(box), mask and mask.piece(box)) for box in wave]
        found, start = np.any([found, *dask.compute(*tasks)], axis=0), start + len(wave)
    return bool(found[0]), bool(found[1])


def _look(values: np.ndarray, allowed: np.ndarray | None) -> tuple[bool, bool]:
    gaps = np.isnan(values if allowed is None else values[allowed])
    return bool(gaps.any()), not gaps.all()
