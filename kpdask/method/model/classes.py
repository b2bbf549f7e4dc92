"""Values that are codes, such as answers or kinds of land cover, and the choice of one code for each gap."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from kpdask.basics import Shape
from kpdask.geometry.axes import Axes
from kpdask.method.model.lines import along_lines, either_side
from kpdask.method.model.member import Query, saved_axis, whole_numbers
from kpdask.method.model.prepared import Prepared

MOST_CODES = 256
"""As many as a colour table has."""

COMMON, LIKELY, NEAREST, CLOSEST = range(4)
"""The first clues to a code: how common it is, its likelihood under the estimate, whether it is the nearest to that,
and its share of the closest observed cells. Two for each axis follow."""

# How far neighbours are looked for along each of one or two axes, and along each of more.
_FAR_REACH = 256
_NEAR_REACH = 32
# A code that lies more deviations from the estimate is no less likely, since a mean of codes is no Gaussian.
_FARTHEST = 4.0
# Bounds the memory of the clues.
_CLUES_AT_ONCE = 4_000_000
_MOST_NAMED = 12


class Evidence(NamedTuple):
    """What is known of some cells, in the data's units. The cells are along the last axis of each array."""

    mean: np.ndarray
    std: np.ndarray
    neighbours: np.ndarray
    """By axis and side: the nearest observed value, or NaN."""
    distances: np.ndarray

    def at(self, where: Any) -> "Evidence":
        return Evidence(*(each[..., where] for each in self))


@dataclass(frozen=True)
class Classes:
    """Those of one column, or of the whole array."""

    axis: int | None
    column: int
    codes: tuple[float, ...]
    """Rising."""
    counts: tuple[int, ...]
    is_declared: bool = False
    """Whether the user has called them classes, so that every fill is a code."""
    is_nominal: bool = False
    """Whether their order plainly means nothing."""
    weights: tuple[float, ...] = ()
    """Of the clues. With none, a gap gets the code that is nearest to its estimate."""
    share_right: float | None = None
    """Of the held-out cells."""

    def words(self, name: str) -> str:
        listed = ", ".join(f"{code:.15g}" for code in self.codes)
        if len(self.codes) > _MOST_NAMED:
            listed = f"{len(self.codes)} codes"
        tested = "" if self.share_right is None else f" (right in {self.share_right:.0%} of held-out cells)"
        return f"{name} is one of {listed}{tested}"

    def covers(self, query: Query) -> np.ndarray:
        """Flat: whether each cell is one of its own."""
        if self.axis is None:
            return np.ones(query.size, bool)
        return query.along(self.axis) == self.column

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The number of the nearest code."""
        codes = np.array(self.codes)
        return np.searchsorted((codes[1:] + codes[:-1]) / 2, values)

    def clues(self, evidence: Evidence) -> np.ndarray:
        """By clue, cell and code."""
        codes = np.array(self.codes)
        numbers = np.arange(len(codes))
        is_found = ~np.isnan(evidence.neighbours)
        votes = (self.nearest(evidence.neighbours)[..., None] == numbers) & is_found[..., None]
        nearness = np.where(is_found, 1 / np.maximum(np.nan_to_num(evidence.distances), 1), 0)[..., None]

        def share(weights: np.ndarray, over: Any) -> np.ndarray:
            total = weights.sum(axis=over)
            return (votes * weights).sum(axis=over) / np.where(total > 0, total, 1)

        by_axis = share(nearness, 1)
        apart = np.abs(codes - evidence.mean[:, None]) / np.maximum(evidence.std[:, None], np.diff(codes).min() / 4)
        common = np.broadcast_to(np.log(np.add(self.counts, 1) / sum(self.counts)), apart.shape)
        likely = -(np.minimum(apart, _FARTHEST) ** 2) / 2
        is_nearest = self.nearest(evidence.mean)[:, None] == numbers
        closest = share(nearness**2, (0, 1))
        return np.array([common, likely, is_nearest, closest, *by_axis, *(by_axis * np.sqrt(nearness.max(axis=1)))])

    def likeliest(self, evidence: Evidence) -> np.ndarray:
        """The number of each cell's code."""
        numbers = np.empty(len(evidence.mean), np.int64)
        for part, log_odds in self._log_odds(evidence):
            numbers[part] = log_odds.argmax(axis=1)
        return numbers

    def at_quantiles(self, evidence: Evidence, quantiles: np.ndarray) -> np.ndarray:
        """The number of the code at which each cell's chances, added up from the first code, reach its quantile."""
        numbers = np.empty(len(evidence.mean), np.int64)
        for part, log_odds in self._log_odds(evidence):
            reached = softmax(log_odds, axis=1).cumsum(axis=1)[:, :-1]
            numbers[part] = np.count_nonzero(reached < quantiles[part, None], axis=1)
        return numbers

    def _log_odds(self, evidence: Evidence) -> Iterator[tuple[slice, np.ndarray]]:
        """By cell and code, for a part of the cells at a time."""
        size = max(1, _CLUES_AT_ONCE // len(self.codes) // len(self.weights))
        for first in range(0, len(evidence.mean), size):
            part = slice(first, first + size)
            yield part, np.tensordot(self.weights, self.clues(evidence.at(part)), 1)

    def chosen(self, prepared: Prepared, query: Query, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The codes of listed cells of its own, on the regular grid."""
        numbers = self.nearest(mean)
        if self.weights and query.size:
            neighbours, distances = neighbours_of(prepared, self.axis, query)
            is_asked = (distances != 0).all(axis=(0, 1))
            numbers[is_asked] = self.likeliest(Evidence(mean, std, neighbours, distances).at(is_asked))
        return np.array(self.codes)[numbers]

    def as_record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def load(cls, record: Mapping[str, Any], shape: Shape) -> Self:
        """Raises KeyError, TypeError or ValueError for what `as_record` cannot have written."""
        axis = saved_axis(record, "axis", shape)
        column = whole_numbers(record, "column", 0, 0 if axis is None else shape[axis] - 1)
        codes, weights = (tuple(map(float, record[key])) for key in ("codes", "weights"))
        counts = whole_numbers(record, "counts", 1)
        are_codes = len(codes) == len(counts) > 0 and (np.diff(codes) > 0).all()
        has_clues = not weights or (len(weights) == clue_count(len(shape), axis) and len(codes) > 1)
        if not (are_codes and has_clues and np.isfinite(codes + weights).all()):
            raise ValueError("its classes are impossible")
        is_declared, is_nominal = (bool(record[key]) for key in ("is_declared", "is_nominal"))
        return cls(axis, column, codes, counts, is_declared, is_nominal, weights, record["share_right"])


def _axes_beside(ndim: int, column_axis: int | None) -> list[int]:
    return [axis for axis in range(ndim) if axis != column_axis]


def clue_count(ndim: int, column_axis: int | None) -> int:
    return CLOSEST + 1 + 2 * len(_axes_beside(ndim, column_axis))


def neighbours_of(
    prepared: Prepared, column_axis: int | None, query: Query, fold: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Of listed cells, as `Evidence` has them. The distances are 0 at cells that the query does not need."""
    shape = prepared.given.staged.shape
    preparation = prepared.preparation
    along = _axes_beside(len(shape), column_axis)
    reach = _FAR_REACH if sum(shape[axis] > 1 for axis in along) <= 2 else _NEAR_REACH
    neighbours = []
    distances = []
    for axis in along:
        work = partial(either_side, reach=reach)
        found = along_lines(prepared.cells, Axes(axis), query, reach, work, [np.nan, np.nan, 0, 0], fold).astype(float)
        found = preparation.ends_with_trend(prepared.cells, query.indices, axis, found)
        indices = list(query.indices)
        indices[axis] = indices[axis] + np.nan_to_num(found[2:]).astype(np.int64)
        values, _ = preparation.back(preparation.axes.group_of(tuple(indices), shape), found[:2], None)
        neighbours.append(values)
        distances.append(np.abs(found[2:]))
    return np.array(neighbours), np.array(distances)
