"""The default method's rule for combining members."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import Estimate, Member, Query
from kpdask.method.settings import AUTO

# A member's weight is divided by one and so many times its squared distance from the blend, in deviations.
_DISTRUST = 3.0
# One that lies beyond all the others by more than so many of their deviations is taken to be that much less sure.
_FARTHEST = 2.5
_FEWEST_TO_OUTVOTE = 3
# Few enough to stay in the processor's cache.
_CELLS_AT_ONCE = 16_384


class Blend(Ensemble):
    method: ClassVar[str] = AUTO

    def with_reserve(self, member: Member) -> Self:
        """A last member of weight zero, which is asked only where the others have nothing to go by."""
        return replace(self, members=(*self.members, member), weights=np.pad(self.weights, ((0, 1), (0, 0))))

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        if len(self.members) < 2 or self.weights[-1].any():
            return super().estimate(cells, query)
        first = replace(self, members=self.members[:-1], weights=self.weights[:-1]).estimate(cells, query)
        if first.seen.all():
            return first
        query = query._replace(with_variance=bool(len(first.variance)))
        second = replace(self, members=self.members[-1:], weights=self.weights[-1:]).estimate(cells, query)
        variance = first.variance
        if query.with_variance:
            variance = np.where(first.seen, first.variance, second.variance)
        mean = np.where(first.seen, first.mean, second.mean)
        return Estimate(mean, variance, np.where(first.seen, first.seen, second.seen))

    @property
    def _weighs_by_variance(self) -> bool:
        return len(self.members) > 1

    def _averaged(self, estimates: Iterable[Estimate], weights: Iterable[Any]) -> Estimate:
        if not self.is_wary or len(self.weights) == 1:
            return blend(estimates, list(weights), self.sharpness)
        return wary_blend(list(estimates), list(weights), self.sharpness)


def blend(estimates: Iterable[Estimate], weights: Sequence[Any], sharpness: float = 1.0) -> Estimate:
    """Each member counts by its weight over its own variance at the cell. A weight may differ by cell."""
    remaining = iter(estimates)
    if len(weights) == 1:
        mean, variance, seen = next(remaining)
        return Estimate(mean, variance, seen > 0)
    total = squares = precision = own = seen = np.zeros(1, np.uint8)
    for estimate, weight in zip(remaining, weights, strict=True):
        share = weight / estimate.variance.astype(np.float64) ** sharpness
        own = own + (weight if sharpness == 1 else share * estimate.variance)
        precision = precision + share
        seen = seen | estimate.seen
        share *= estimate.mean
        total = total + share
        squares = squares + share * estimate.mean
    mean = total / precision
    # Disagreement between members is uncertainty that none of them knows of.
    variance = own / precision + np.maximum(squares / precision - mean**2, 0)
    return Estimate(mean.astype(np.float32), variance.astype(np.float32), seen > 0)


def wary_blend(estimates: Sequence[Estimate], weights: Sequence[Any], sharpness: float) -> Estimate:
    """As `blend`, but a member that is far from the others at a cell counts for less there, however sure it is."""
    size = len(estimates[0].mean)
    mean = np.empty(size, np.float32)
    variance = np.empty(size, np.float32)
    for first in range(0, size, _CELLS_AT_ONCE):
        part = slice(first, first + _CELLS_AT_ONCE)
        means = np.array([estimate.mean[part] for estimate in estimates], float)
        variances = np.array([estimate.variance[part] for estimate in estimates], float)
        own_weights = np.array([np.broadcast_to(weight, size)[part] for weight in weights])
        if len(estimates) >= _FEWEST_TO_OUTVOTE:
            variances += _beyond_the_others(means, variances) ** 2
        shares = own_weights / variances**sharpness
        shares /= shares.sum(axis=0)
        first_guess = (shares * means).sum(axis=0)
        # Not in its own deviations alone, or a member that is all but exact would lose to the slightest pull.
        expected = (variances + (shares * variances).sum(axis=0)) / 2
        wary_shares = shares / (1 + _DISTRUST * (means - first_guess) ** 2 / expected)
        wary_shares /= wary_shares.sum(axis=0)
        mean[part] = (wary_shares * means).sum(axis=0)
        # Disagreement between members is uncertainty that none of them knows of.
        variance[part] = (wary_shares * variances + shares * (means - mean[part]) ** 2).sum(axis=0)
    return Estimate(mean, variance, np.any([estimate.seen for estimate in estimates], axis=0))


def _beyond_the_others(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """By member and cell: how far it lies outside every value that any other member thinks possible."""
    reach = _FARTHEST * np.sqrt(variances)
    excess = np.empty_like(means)
    for number, own in enumerate(means):
        lowest = np.delete(means - reach, number, axis=0).min(axis=0)
        highest = np.delete(means + reach, number, axis=0).max(axis=0)
        excess[number] = own - np.clip(own, lowest, highest)
    return excess
