"""The default method's rule for combining members."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import Estimate
from kpdask.method.settings import AUTO


class Blend(Ensemble):
    method: ClassVar[str] = AUTO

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
        precision, seen = precision + share, seen | estimate.seen
        share *= estimate.mean
        total, squares = total + share, squares + share * estimate.mean
    mean = total / precision
    # Disagreement between members is uncertainty that none of them knows of.
    variance = own / precision + np.maximum(squares / precision - mean**2, 0)
    return Estimate(mean.astype(np.float32), variance.astype(np.float32), seen > 0)
