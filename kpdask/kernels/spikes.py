"""How far each cell stands from its neighbours."""

from collections.abc import Sequence
from math import prod

import numpy as np

from kpdask.basics import Box, Shape
from kpdask.geometry.panels import strides_of
from kpdask.geometry.tiling import box_indices
from kpdask.kernels.jit import kernel
from kpdask.kernels.tiles import outer_sum

# More than one, so that two spikes side by side do not hide each other.
_EACH_SIDE = 2
# A neighbour that goes this share of the way with a cell makes it the top of a peak, and no spike.
_COMPANY = 1 / 3
# Among this many neighbours, a real peak has more than a quarter of such.
_MANY = 6
# Beyond this share of the cells, marking those near a jump would cost more than it saves.
_MOST_MARKED = 0.25


@kernel
def _stand_out(
    flat: np.ndarray,
    wanted: np.ndarray,
    lengths: np.ndarray,
    strides: np.ndarray,
    reach: int,
    away: np.ndarray,
    company: np.ndarray,
) -> None:
    near = np.empty(2 * _EACH_SIDE * len(lengths))
    for number, cell in enumerate(wanted):
        if np.isnan(flat[cell]):
            continue
        count = 0
        for axis in range(len(lengths)):
            at = cell // strides[axis] % lengths[axis]
            for direction in (-1, 1):
                found = 0
                for distance in range(1, min(reach, at if direction < 0 else lengths[axis] - 1 - at) + 1):
                    value = flat[cell + direction * distance * strides[axis]]
                    if np.isnan(value):
                        continue
                    place = count
                    while place and near[place - 1] > value:
                        near[place] = near[place - 1]
                        place -= 1
                    near[place] = value
                    count += 1
                    found += 1
                    if found == _EACH_SIDE:
                        break
        if count < 2:
            continue
        middle = (near[count // 2] + near[(count - 1) // 2]) / 2
        away[number] = flat[cell] - middle
        going = 0
        for place in range(count):
            going += int((near[place] - middle) * away[number] > _COMPANY * away[number] ** 2)
        by_chance = count // 4 if count >= _MANY else 0
        company[number] = max(0, going - by_chance)


@kernel
def _mark_around(places: np.ndarray, lengths: np.ndarray, strides: np.ndarray, reach: int, marks: np.ndarray) -> None:
    for cell in places:
        marks[cell] = True
        for axis in range(len(lengths)):
            at = cell // strides[axis] % lengths[axis]
            for distance in range(-min(reach, at), min(reach, lengths[axis] - 1 - at) + 1):
                marks[cell + distance * strides[axis]] = True


def _steps_along(shape: Shape, axes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The lengths and the strides of some axes."""
    strides = strides_of(shape)
    return np.array([shape[axis] for axis in axes], np.int64), np.array([strides[axis] for axis in axes], np.int64)


def within_reach(shape: Shape, axes: Sequence[int], reach: int, places: np.ndarray) -> np.ndarray:
    """A flat mask that holds at least the cells within `reach` of these flat places, along `axes`."""
    if len(places) * reach > _MOST_MARKED * prod(shape):
        return np.ones(prod(shape), bool)
    marks = np.zeros(prod(shape), bool)
    _mark_around(places, *_steps_along(shape, axes), reach, marks)
    return marks


@kernel
def _count_alike(own: np.ndarray, other: np.ndarray, nearness: float, alike: np.ndarray) -> None:
    for at in range(len(own)):
        alike[at] += np.int32(abs(own[at] - other[at]) < nearness)


@kernel
def _lacking_company(
    flat: np.ndarray, starts: np.ndarray, width: int, lengths: np.ndarray, strides: np.ndarray, nearness: float
) -> np.ndarray:
    """Among the lines of `width` cells that begin at `starts`."""
    found = np.empty(len(starts) * width, np.int64)
    count = 0
    alike = np.empty(width, np.int32)
    # One neighbour in four may go along by chance, and a far value needs two more.
    enough = _EACH_SIDE * len(lengths) // 2 + 2
    for start in starts:
        line = flat[start : start + width]
        alike[:] = 0
        for axis in range(len(lengths)):
            at = start // strides[axis] % lengths[axis]
            for step in range(-_EACH_SIDE, _EACH_SIDE + 1):
                first = 0
                last = width
                if strides[axis] == 1:
                    first = max(0, -step - at)
                    last = min(width, lengths[axis] - at - step)
                elif not 0 <= at + step < lengths[axis]:
                    continue
                if step and first < last:
                    other = start + step * strides[axis]
                    _count_alike(line[first:last], flat[other + first : other + last], nearness, alike[first:last])
        for place in range(width):
            if (alike[place] < enough) & (line[place] == line[place]):
                found[count] = start + place
                count += 1
    return found[:count]


def lacking_company(dense: np.ndarray, core: Box, axes: Sequence[int], jump: np.floating) -> np.ndarray:
    """The flat places of the core's observed cells, but for those that would have company if they stood out."""
    *leading, last = core
    lines = [
        index * stride for index, stride in zip(box_indices(tuple(leading)), strides_of(dense.shape), strict=False)
    ]
    nearness = np.float32((1 - _COMPANY) * jump)
    steps = _steps_along(dense.shape, axes)
    return _lacking_company(dense.ravel(), outer_sum(lines) + last.start, last.stop - last.start, *steps, nearness)


def stand_out(dense: np.ndarray, axes: Sequence[int], reach: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells at flat `places`, less the median of their nearest observed neighbours, and how many of those go along.

    The first is NaN at the gaps, and where fewer than two neighbours lie within `reach` along `axes`.
    """
    away = np.full(len(places), np.nan)
    company = np.zeros(len(places), np.uint8)
    _stand_out(dense.ravel(), places, *_steps_along(dense.shape, axes), reach, away, company)
    return away, company
