"""The default method's rule for combining members."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.member import Estimate
from kpdask.method.settings import AUTO


@dataclass(frozen=True)
class Blend(Ensemble):
    method: ClassVar[str] = AUTO

    @property
    def _weighs_by_variance(self) -> bool:
        return len(self.members) > 1

    def _averaged(self, estimates: Iterable[Estimate]) -> Estimate:
        return blend(estimates, self.weights)


def blend(estimates: Iterable[Estimate], weights: Sequence[float]) -> Estimate:
    """Each member counts by its weight over its own variance at the cell."""
    remaining = iter(estimates)
    if len(weights) == 1:
        mean, variance, seen = next(remaining)
        return Estimate(mean, variance, seen > 0)
    total = squares = precision = seen = np.zeros(1, np.uint8)
    for estimate, weight in zip(remaining, weights, strict=True):
        share = weight / estimate.variance.astype(np.float64)
        precision, seen = precision + share, seen | estimate.seen
        share *= estimate.mean
        total, squares = total + share, squares + share * estimate.mean
    mean = total / precision
    # Disagreement between members is uncertainty that none of them knows of.
    variance = sum(weights) / precision + np.maximum(squares / precision - mean**2, 0)
    return Estimate(mean.astype(np.float32), variance.astype(np.float32), seen > 0)
