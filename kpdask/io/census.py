"""What `fill` must know before it fits anything: which variables to take, and whether they have gaps."""

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import islice

import dask
import numpy as np

from kpdask.basics import split, whole
from kpdask.io.arrays.gridded import choose_variable, data_variables
from kpdask.io.arrays.kinds import NUMBER, kind_of_variable, names_a_mask
from kpdask.io.arrays.lazy import box_size
from kpdask.io.arrays.variable import Container, Variable, group_of
from kpdask.io.options import ReadOptions, for_each_variable
from kpdask.io.source import Dense, Source

_MOST_TASKS_AT_ONCE = 16
"""The waves of reads double up to this size, which bounds what is read after the answer is known."""


def variable_groups(container: Container, options: ReadOptions, origin: str) -> list[tuple[str, ...]]:
    """The variables that were named, or else all that hold measurements, by the grid that they share."""
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for key in _keys_to_fill(container, options, origin):
        variable = container.variables[key]
        # Arrays without named dimensions may agree in shape by chance.
        if variable.dims is None and options.var is None:
            groups[key].append(key)
        else:
            groups[grid_of(key, variable)].append(key)
    return [tuple(group) for group in groups.values()]


def _keys_to_fill(container: Container, options: ReadOptions, origin: str) -> list[str]:
    is_open_choice = options.var is None and not container.default and len(container.variables) != 1
    if is_open_choice:
        candidates = data_variables(container, options)
        measured = [key for key, variable in candidates.items() if kind_of_variable(key, variable) == NUMBER]
        if measured:
            return measured
    return [choose_variable(container, one, origin)[0] for one in for_each_variable(options)]


def grid_of(key: str, variable: Variable) -> Hashable:
    """Equal for the variables of one group that have the same dimensions, in any order."""
    group = group_of(key, variable)
    if not variable.dims:
        return group, variable.shape
    sizes = frozenset(zip(variable.dims, variable.shape, strict=True))
    return group, sizes, len(variable.shape)


def unused_masks(container: Container, options: ReadOptions) -> list[str]:
    if options.mask is not None:
        return []
    return [key for key in data_variables(container, options) if names_a_mask(key)]


def has_gaps_and_data(source: Source, enough: Callable[[bool, bool], bool] = operator.and_) -> tuple[bool, bool]:
    """Reads only as far as it must, which for most inputs is the first piece."""
    data = source.data
    if not isinstance(data, Dense):
        return True, True
    shape = source.labels.shape
    boxes = split(whole(shape), box_size(shape, data.chunks))
    has_gaps = False
    has_data = False
    done = 0
    while not enough(has_gaps, has_data):
        wave = list(islice(boxes, min(done + 1, _MOST_TASKS_AT_ONCE)))
        if not wave:
            break
        tasks = [dask.delayed(_look)(data.piece(box), source.mask_piece(box)) for box in wave]
        for box_has_gaps, box_has_data in dask.compute(*tasks):
            has_gaps = has_gaps or box_has_gaps
            has_data = has_data or box_has_data
        done += len(wave)
    return has_gaps, has_data


def _look(values: np.ndarray, allowed: np.ndarray | None) -> tuple[bool, bool]:
    if allowed is not None:
        values = values[allowed]
    gaps = np.isnan(values)
    return bool(gaps.any()), not gaps.all()
