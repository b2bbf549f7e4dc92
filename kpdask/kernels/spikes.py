"""How far each cell stands from its neighbours."""

from collections.abc import Sequence
from math import prod

import numpy as np

from kpdask.basics import Shape
from kpdask.geometry.panels import strides_of
from kpdask.kernels.jit import kernel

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


def lies_level(dense: np.ndarray, axes: Sequence[int], jump: np.floating) -> np.ndarray:
    """A flat mask of cells that cannot stand out by `jump`, since most of their neighbours are nearer than that."""
    alike = np.zeros(dense.shape, np.uint8)
    for axis in axes:
        values = np.moveaxis(dense, axis, 0)
        counts = np.moveaxis(alike, axis, 0)
        for distance in range(1, _EACH_SIDE + 1):
            apart = values[distance:] - values[:-distance]
            is_alike = (np.abs(apart, out=apart) < jump).view(np.uint8)
            counts[distance:] += is_alike
            counts[:-distance] += is_alike
    return alike.ravel() > _EACH_SIDE * len(axes)


def stand_out(dense: np.ndarray, axes: Sequence[int], reach: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells at flat `places`, less the median of their nearest observed neighbours, and how many of those go along.

    The first is NaN at the gaps, and where fewer than two neighbours lie within `reach` along `axes`.
    """
    away = np.full(len(places), np.nan)
    company = np.zeros(len(places), np.uint8)
    _stand_out(dense.ravel(), places, *_steps_along(dense.shape, axes), reach, away, company)
    return away, company
