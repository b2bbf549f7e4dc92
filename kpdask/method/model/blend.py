"""The default method's rule for combining members."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import Estimate, Member, Query
from kpdask.method.settings import AUTO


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
        return blend(estimates, list(weights), self.sharpness)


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
