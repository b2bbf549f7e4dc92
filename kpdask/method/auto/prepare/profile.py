"""Each group's count, range, level and scale, from a pass over all cells, so that the rarest is known too."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from kpdask.basics import Shape, box_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.geometry.tiling import box_indices
from kpdask.kernels import streams
from kpdask.kernels.folds import mix
from kpdask.method.auto.prepare.ordering import sorted_by_group
from kpdask.method.model.preparation import ANGLE, LOGARITHM, PLAIN, ROOT, in_form
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import Settings

# They bound what the tasks send back.
_MOST_TASKS = 256
_MOST_RESULT_ENTRIES = 4_000_000
# The fewest and the most values that are sampled of each group.
_SAMPLE_SIZES = (64, 50_000)
# A tail is cut off from the rest if it lies this many times as far from the median, and holds no more than this share.
_WILD = 30
_WILD_SHARE = 0.02
# Nor does it hold more than one in this many of its side's values. A side with too few has no tail at all.
_TAIL_PARTS = 5
_FEWEST_ON_A_SIDE = 8
# A value is far at this many times the distance within which this share of its side lies.
_FAR = 3
_NEAR_SHARE = 0.97
_TOP_SHARE = 0.999
# A column with less than this share of the median column's cells is all but empty.
_ALL_BUT_EMPTY = 0.05

# The rows of a census.
_OBSERVED = 0
_GAPS = 1
_LOWEST = 2
_HIGHEST = 3


@dataclass(frozen=True)
class Profile:
    """An entry for each group. Wild values are left out of all but `observed`, `gaps` and `ends`."""

    observed: np.ndarray
    gaps: np.ndarray
    ends: np.ndarray
    """The lowest and the highest value."""
    tame: np.ndarray
    """The same, as far as is known, without the wild values."""
    wild: np.ndarray
    far: np.ndarray
    skew: np.ndarray
    shift: np.ndarray
    """By form: what is added to the values first."""
    level: np.ndarray
    scale: np.ndarray
    """By form: the mean and the deviation. NaN where the form is impossible."""
    top: np.ndarray
    pooled_top: float
    """What one value in a thousand exceeds: in each group, and in all together."""


def profile(engine: Engine, cells: Cells, settings: Settings, axes: Axes, without_spikes: Shape = ()) -> Profile:
    staged = cells.staged
    count = axes.groups_in(cells.staged.shape)
    axes = Axes(groups=axes.groups, angles=axes.angles)
    if count == 1:
        gaps = prod(staged.shape) - staged.observed - staged.masked
        census = np.array([[staged.observed], [gaps], [staged.low], [staged.high]])
        samples = engine.each("Sampling", _sample_windows, None, [0], cells, settings)
    else:
        tiles = len(staged.tiling)
        tasks = max(1, min(tiles, _MOST_TASKS, _MOST_RESULT_ENTRIES // count))
        runs = [range(tiles * number // tasks, tiles * (number + 1) // tasks) for number in range(tasks)]
        parts = np.array(engine.each("Measuring the columns", _count, None, runs, cells, axes))
        counts = parts[:, [_OBSERVED, _GAPS]].sum(axis=0)
        census = np.array([*counts, parts[:, _LOWEST].min(axis=0), parts[:, _HIGHEST].max(axis=0)])
        shares = np.clip(settings.work.column_cells / count, *_SAMPLE_SIZES) / np.maximum(census[_OBSERVED], 1)
        samples = engine.each("Measuring the columns", _sample_tiles, shares, runs, cells, axes, settings.seed)
    groups, values = map(np.concatenate, zip(*samples, strict=True))
    ends_of_groups = np.cumsum(np.bincount(groups, minlength=count))
    by_group = np.split(sorted_by_group(groups, values), ends_of_groups[:-1])
    per_column = count // axes.columns_in(staged.shape)
    described = []
    for number, sample in enumerate(by_group):
        column = number // per_column
        keeps_all = settings.keep_outliers or column in without_spikes
        described.append(_describe(sample, census[_LOWEST:, number], column in axes.angles, keeps_all))
    observed, gaps = census[[_OBSERVED, _GAPS]].astype(np.int64)
    fields: list[Any] = [np.array(field) for field in zip(*described, strict=True)]
    fields += [np.array([_top(sample) for sample in by_group]), _top(np.sort(values))]
    return Profile(observed, gaps, census[_LOWEST:].T, *fields)


def _top(ordered: np.ndarray) -> float:
    return float(ordered[int(_TOP_SHARE * len(ordered))]) if len(ordered) else np.inf


def _count(cells: Cells, axes: Axes, _: None, tiles: range) -> np.ndarray:
    """For each group: its observed cells, its gaps, and its lowest and highest value."""
    shape = cells.staged.shape
    count = axes.groups_in(cells.staged.shape)
    census = np.repeat([[0], [0], [np.inf], [-np.inf]], count, axis=1)
    for number in tiles:
        box = cells.staged.tiling.box(number)
        groups = axes.group_of(np.ix_(*box_indices(box)), shape)
        others = tuple(axis for axis in range(len(shape)) if axis not in axes.groups)
        if cells.staged.masked:
            census[_GAPS][groups] += cells.allowed(box_indices(box)).sum(others, keepdims=True)
        else:
            census[_GAPS][groups] += prod(box_shape(box)) // groups.size
        for indices, values in cells.listed(number):
            groups = axes.group_of(indices, shape)
            census[_OBSERVED] += np.bincount(groups, minlength=count)
            np.minimum.at(census[_LOWEST], groups, values)
            np.maximum.at(census[_HIGHEST], groups, values)
    census[_GAPS] -= census[_OBSERVED]
    return census


def _sample_tiles(cells: Cells, axes: Axes, seed: int, shares: np.ndarray, tiles: range) -> tuple[np.ndarray, ...]:
    shape = cells.staged.shape
    found = []
    for indices, values in (batch for number in tiles for batch in cells.listed(number)):
        groups = axes.group_of(indices, shape)
        draws = mix(np.ravel_multi_index(indices, shape), streams.profile_key(seed)) * 2.0**-64
        drawn = draws <= shares[groups]
        found.append((groups[drawn], values[drawn]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _sample_windows(cells: Cells, settings: Settings, *_: Any) -> tuple[np.ndarray, ...]:
    _, values = cells.as_read(choose_windows(cells, settings, settings.work.column_cells // 4, ()))
    return np.zeros(len(values), np.int64), values


def _describe(ordered: np.ndarray, ends: np.ndarray, is_angle: bool, keep_all: bool) -> tuple[Any, ...]:
    """The fields of a profile from `tame` on, for one group's sample."""
    everything = np.array([-np.inf, np.inf])
    shift, level, scale = np.full((3, ANGLE + 1), np.nan)
    if not len(ordered):
        return ends, everything, everything, 0.0, shift, level, scale
    wild = far = everything
    if not (is_angle or keep_all):
        middle = ordered[len(ordered) // 2]
        below = _fences(np.sort(middle - ordered[ordered < middle]), len(ordered))
        above = _fences(np.sort(ordered[ordered > middle] - middle), len(ordered))
        # A side with next to no values, as below a median of zero, takes the other's measure.
        below = np.where(np.isinf(below), above, below)
        above = np.where(np.isinf(above), below, above)
        wild, far = np.column_stack([middle - below, middle + above])
        ordered = ordered[(ordered >= wild[0]) & (ordered <= wild[1])]
    tame = np.where((ends < wild[0]) | (ends > wild[1]), ordered[[0, -1]], ends)
    usual = np.clip(ordered, *far)
    shift[[PLAIN, ROOT]] = 0
    shift[LOGARITHM] = 0 if tame[0] > 0 else np.min(usual, initial=2.0, where=usual > 0) / 2
    forms = (PLAIN, ROOT, LOGARITHM) if tame[0] >= 0 else (PLAIN,)
    for form in forms:
        level[form], scale[form] = _moments(in_form(usual + shift[form], form))
    if is_angle:
        turns = np.exp(1j * np.radians(ordered)).mean()
        shift[ANGLE] = -np.degrees(np.angle(turns))
        level[ANGLE] = np.abs(turns)
        scale[ANGLE] = max(1e-12, (1 - np.abs(turns) ** 2) / 2) ** 0.5
    standard = (usual - level[PLAIN]) / (scale[PLAIN] or 1)
    skew = np.mean(standard**2 * standard)
    return tame, wild, far, skew, shift, level, scale


def _fences(distances: np.ndarray, count: int) -> np.ndarray:
    """From the ascending distances of one side's values from the median: those that are wild, and far."""
    if len(distances) < _FEWEST_ON_A_SIDE:
        return np.full(2, np.inf)
    first = len(distances) - min(len(distances) // _TAIL_PARTS, 1 + int(_WILD_SHARE * count))
    cuts = np.flatnonzero(distances[first:] > _WILD * distances[first - 1 : -1])
    tame = distances[: first + cuts[0]] if len(cuts) else distances
    # Spikes may be strewn all the way out, so the tail is measured a little way in.
    far = _FAR * tame[int(_NEAR_SHARE * (len(tame) - 1))]
    return np.array([_WILD * tame[-1], far])


def _moments(values: np.ndarray) -> tuple[float, float]:
    """In units of the largest value, so that squares neither overflow nor vanish."""
    unit = np.abs(values).max() or 1.0
    scaled = values / unit
    # Equal values have no deviation, whatever rounding makes of their mean.
    deviation = scaled.std() * unit if np.ptp(values) > 0 else 0.0
    return scaled.mean() * unit, deviation


def gaps_to_mimic(found: Profile, columns: int) -> np.ndarray:
    """Each column's gaps, or 0 for one that is all but empty: no held-out cell could stand for those."""
    observed = found.observed.reshape(columns, -1).sum(axis=1)
    gaps = found.gaps.reshape(columns, -1).sum(axis=1)
    return np.where(are_all_but_empty(observed), 0, gaps)


def are_all_but_empty(observed: np.ndarray) -> np.ndarray:
    """From each column's count of cells."""
    return (observed == 0) | (observed < _ALL_BUT_EMPTY * np.median(observed))
