"""Find the axis, if any, whose indices are different quantities or sensors: the columns."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells, Staged
from kpdask.engine.surroundings import distinct
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.kernels import streams
from kpdask.method.auto.prepare.ordering import sorted_by_group
from kpdask.method.settings import Settings

# Bounds the indices that a sample compares.
_LONGEST_SAMPLED_AXIS = 8192
# The most columns that the shape alone suggests: of a matrix that is so many times as long as wide,
# of one with labels, and of a picture's last axis.
_WIDEST_BARE_TABLE = 512
TABLE_ASPECT = 4
_WIDEST_TABLE = 4096
_MOST_BANDS = 4
# How unlike neighbouring indices are, in decades: enough to try a scale for each, to call them columns, to insist.
_WORTH_TRYING = 0.12
_DISTINCT = 0.5
_MIXED = 0.8
# What a step in level counts for beside the spread. A term fits a matrix's offsets far better than each column's own
# mean and scale would, whose errors break its products, so there only a vast step counts.
_LEVEL_WEIGHT = 2.0
_MATRIX_LEVEL_WEIGHT = 0.05
# One pair of neighbours that differ by this many decades, each with so many values, makes own scales worth trying.
_ODD_ONE_OUT = 1.5
_FEWEST_ODD_CELLS = 10
# With fewer values, a pair's deciles mean nothing.
_FEWEST_PAIR_CELLS = 5
# Like columns differ by about this over the root of their count, and no pair counts for more than so many decades.
_CHANCE_DECADES = 1.1
_MOST_DECADES = 2
# Two standard errors of the pairs' sum, over the root of the sum of their inverse counts.
_DOUBT = 1.2
# Neighbours whose orders of magnitude usually differ by more than this have different units.
_MIXED_MAGNITUDES = 1.2
# The spread of magnitudes within columns is measured only with this many more values than columns.
_FEWEST_SPARE_VALUES = 3
# A second axis is split into groups only if each would have this many cells.
_CELLS_PER_GROUP = 30
# With fewer cells in a column, its own level and scale are too rough to gain by, unless its unit differs.
_FEWEST_CELLS = 20


@dataclass(frozen=True)
class Metadata:
    """What the labels and the options say."""

    axes: Axes = field(default_factory=Axes)
    """`groups` holds an axis whose indices have names."""
    are_variables: bool = False
    """Whether those are certain to be the columns, each in its own unit."""
    valid: np.ndarray = field(default_factory=partial(np.array, [[-np.inf, np.inf]]))
    """The declared range of all values, or of each variable."""
    unused: tuple[np.ndarray, ...] = ()
    """For each axis, ids that no cell uses. No one asks for their gaps."""
    has_columns: bool = False
    """Whether the axis in `groups` is certain to hold the columns, though they may share a unit."""
    has_one_unit: bool = False
    kinds: tuple[tuple[int, str], ...] = ()
    """Columns, each with the kind that the user has given it. Without `has_columns`, 0 stands for the whole array."""
    without_spikes: tuple[int, ...] = ()
    """Columns whose every value is known to be real."""


@dataclass(frozen=True)
class FoundColumns:
    axes: Axes
    is_certain: bool = False
    """Whether the columns matter even if they share one scale."""
    may_differ: bool = False
    is_mixed: bool = False
    """Whether their units plainly differ."""
    without_spikes: tuple[int, ...] = ()
    """Those in which no value is suspect, however far it lies from the others."""


def find_columns(cells: Cells, settings: Settings, metadata: Metadata, _: int) -> FoundColumns:
    shape = cells.staged.shape
    observed = cells.staged.observed
    given = metadata.axes
    long_axes = [axis for axis, n in enumerate(shape) if n > 1]
    most_columns = min(settings.work.most_columns, observed)
    possible = [a for a in long_axes if a != given.time and shape[a] <= most_columns]
    if metadata.has_one_unit:
        return FoundColumns(with_groups(given, shape, given.groups), is_certain=True)
    if metadata.has_columns:
        possible = [axis for axis in possible if axis == given.column]
    if metadata.are_variables:
        column = given.groups[0]
        contrast = _MIXED
        is_certain = True
    elif len(long_axes) > 1 and possible:
        tabular = _tabular_axis(cells.staged, given)
        contrasts = {}
        for axis in possible:
            is_matrix_axis = axis != tabular and shape[axis] > _WIDEST_BARE_TABLE and not cells.staged.is_sparse
            level_weight = _MATRIX_LEVEL_WEIGHT if is_matrix_axis else _LEVEL_WEIGHT
            contrasts[axis] = _contrast(*_sample(cells, settings, axis, None), level_weight)

        def merit(axis: int) -> tuple[float, int]:
            """Columns usually come last, or have names."""
            bonus = _DISTINCT if axis == tabular else 0.0
            return round(contrasts[axis] + bonus, 6), axis

        column = max(possible, key=merit)
        contrast = contrasts[column]
        is_certain = column == tabular or metadata.has_columns
        if contrast < _WORTH_TRYING and not is_certain:
            return FoundColumns(with_groups(given, shape, ()))
    else:
        return FoundColumns(with_groups(given, shape, ()))
    groups: Shape = (column,)
    if contrast >= _DISTINCT and len(long_axes) > 2:
        for axis in possible:
            fits = shape[column] * shape[axis] <= min(settings.work.most_columns, observed / _CELLS_PER_GROUP)
            if axis != column and fits and _contrast(*_sample(cells, settings, axis, column)) >= _MIXED:
                groups = (column, axis)
                break
    may_differ = contrast >= _WORTH_TRYING and observed >= _FEWEST_CELLS * shape[column]
    is_mixed = contrast >= _MIXED or len(groups) > 1
    return FoundColumns(with_groups(given, shape, groups), is_certain or contrast >= _DISTINCT, may_differ, is_mixed)


def with_groups(hinted: Axes, shape: Shape, groups: Shape) -> Axes:
    """With no time named, series run along the first other axis. A bare picture has none."""
    long_axes = [axis for axis, n in enumerate(shape) if n > 1]
    others = [axis for axis in long_axes if axis not in groups]
    guess = others[0] if others and (groups or len(long_axes) != 2) else None
    return replace(hinted, time=guess if hinted.time is None else hinted.time, groups=groups)


def _tabular_axis(staged: Staged, hinted: Axes) -> int | None:
    """The axis that the labels or the shape alone suggest."""
    shape = staged.shape
    if staged.is_sparse:
        return None
    if hinted.column is not None and shape[hinted.column] <= _WIDEST_TABLE:
        return hinted.column
    if len(shape) != 2:
        return len(shape) - 1 if shape[-1] <= _MOST_BANDS else None
    if hinted.time is not None:
        return 1 - hinted.time if shape[1 - hinted.time] <= _WIDEST_TABLE else None
    if has_table_shape(shape):
        return int(np.argmin(shape))
    return None


def has_table_shape(shape: Shape) -> bool:
    """Whether a matrix without labels is long and narrow enough to be taken for a table."""
    return min(shape) <= min(_WIDEST_BARE_TABLE, max(shape) / TABLE_ASPECT)


def _sample(cells: Cells, settings: Settings, axis: int, within: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Indices along `axis` and their values, standardised for each index along `within`."""
    shape = cells.staged.shape
    rng = settings.random(streams.column_sample(axis))
    (along,) = sample_windows(shape[axis : axis + 1], _LONGEST_SAMPLED_AXIS, rng)
    room = settings.work.column_cells / 4 / cells.staged.rate / len(along)
    other_axes = (*shape[:axis], 1, *shape[axis + 1 :])
    entire = () if within is None else (within,)
    picks = sample_windows(other_axes, room, rng, entire=entire)
    indices, values = cells.as_read((*picks[:axis], along, *picks[axis + 1 :]))
    if not len(values):
        return indices[axis], values
    if within is not None:
        _, group = np.unique(indices[within], return_inverse=True)
        _, (low, middle, high) = _deciles(group, values)
        values = (values - middle[group]) / np.where(high > low, high - low, np.inf)[group]
    return distinct(indices[axis])[1], values


def _deciles(group: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each group's count, and its first, middle and last decile. No group may be empty."""
    counts = np.bincount(group)
    ordered = sorted_by_group(group, values)
    starts = np.cumsum(counts) - counts
    return counts, [ordered[starts + np.round(share * (counts - 1)).astype(int)] for share in (0.1, 0.5, 0.9)]


def _contrast(group: np.ndarray, values: np.ndarray, level_weight: float = _LEVEL_WEIGHT) -> float:
    """How unlike neighbouring indices are in level and spread, beyond chance. A smooth gradient counts for little."""
    if not len(values):
        return 0.0
    counts, (low, middle, high) = _deciles(group, values)
    spread = high - low
    fewer = np.minimum(counts[:-1], counts[1:])
    narrow = np.minimum(spread[:-1], spread[1:])
    wide = np.maximum(spread[:-1], spread[1:])
    pairs = (fewer >= _FEWEST_PAIR_CELLS) & (narrow > 0)
    decades = np.log10(level_weight * np.abs(np.diff(middle))[pairs] + wide[pairs]) - np.log10(narrow[pairs])
    excess = decades - _CHANCE_DECADES / np.sqrt(fewer[pairs])
    # A few pairs of a few values differ widely by chance.
    doubt = _DOUBT * np.sqrt(np.sum(1 / fewer[pairs]))
    typical = float(np.minimum(excess, _MOST_DECADES).sum() - doubt) / max(1, len(excess))
    has_odd_one = bool((excess[fewer[pairs] >= _FEWEST_ODD_CELLS] > _ODD_ONE_OUT).any())
    least = 0.0
    if _magnitude_contrast(group, values) > _MIXED_MAGNITUDES:
        least = _MIXED
    elif has_odd_one:
        least = _WORTH_TRYING
    return max(typical, least)


def _magnitude_contrast(group: np.ndarray, values: np.ndarray) -> float:
    """The usual step in order of magnitude between neighbours, which shows in two or three values of each."""
    if not values.any():
        return 0.0
    _, group = distinct(group[values != 0])
    magnitude = np.log10(np.abs(values[values != 0]))
    counts = np.bincount(group)
    if len(counts) < 2 or len(magnitude) < len(counts) + _FEWEST_SPARE_VALUES:
        return 0.0
    means = np.bincount(group, magnitude) / counts
    within = np.sum((magnitude - means[group]) ** 2) / (len(magnitude) - len(counts))
    chance = within * (1 / counts[1:] + 1 / counts[:-1])
    return float(max(0, np.mean(np.diff(means) ** 2 - chance)) ** 0.5)
