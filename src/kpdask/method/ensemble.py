"""The fitted model: members, each a sum of terms, and the rule that combines them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.panels import Picks
from kpdask.kernels.evaluation import COLUMN_SEEN, ROW_SEEN
from kpdask.method.settings import PAPER
from kpdask.method.terms import Estimate, Term

_BOTH_SEEN = ROW_SEEN | COLUMN_SEEN
# The standard normal's 95th percentile.
_Z90 = 1.6449
# A little above 90%, because the refit to all cells shrinks the variances by more than the errors.
_COVERED = 0.912


@dataclass(frozen=True)
class Member:
    """One term, or a hybrid: terms that were each fitted to what the others left."""

    terms: tuple[Term, ...]
    weight: float = 1.0

    def estimate(self, cells: Cells, indices: Picks, crossed: bool, with_variance: bool) -> Estimate:
        return add_terms(term.estimate(cells, indices, crossed, with_variance) for term in self.terms)


def add_terms(estimates: Iterable[Estimate]) -> Estimate:
    """The last term's variance stands for the sum's, as its noise is what all the terms leave."""
    remaining = iter(estimates)
    total = next(remaining)
    for estimate in remaining:
        total = Estimate(total.mean + estimate.mean, estimate.variance, total.seen | estimate.seen)
    return total


@dataclass(frozen=True)
class Ensemble:
    """Members predict (value - centre) / scale."""

    method: str
    members: tuple[Member, ...]
    centre: float
    scale: float
    observed_mean: float
    leading: int = 0
    """The paper's d. Later members only fill the cells that are irrecoverable under all before them."""
    gain: float = 1.0
    """Shrinks the default method's blend towards the mean."""
    calibration: float = 1.0
    """Turns the blended variance into one that covers held-out cells."""
    calibrated_up_to: float = 1.0
    """The blended variance beyond which there were next to no held-out cells. No more than this is scaled down."""
    fallback_variance: float = 1.0

    @property
    def fallback(self) -> float:
        return (self.observed_mean - self.centre) / self.scale

    @property
    def terms(self) -> list[Term]:
        return [term for member in self.members for term in member.terms]

    def estimate(self, cells: Cells, indices: Picks, crossed: bool, with_variance: bool) -> Estimate:
        """In the members' units. `seen` is false at irrecoverable cells, which get the observed mean."""
        if not self.members:
            size = prod(map(len, indices)) if crossed else len(indices[0])
            mean, variance = (np.full(size, v, np.float32) for v in (self.fallback, self.fallback_variance))
            return Estimate(mean, variance, np.ones(size, bool))
        need_variance = with_variance or (self.method != PAPER and len(self.members) > 1)
        return self.combine(member.estimate(cells, indices, crossed, need_variance) for member in self.members)

    def combine(self, estimates: Iterable[Estimate]) -> Estimate:
        """Combine the members' estimates, which are consumed one at a time."""
        weights = [member.weight for member in self.members]
        if self.method == PAPER:
            mean, variance, seen = aggregate(estimates, weights, self.leading)
        else:
            mean, variance, seen = blend(estimates, weights)
        untested = np.maximum(variance - np.float32(self.calibrated_up_to), 0) * max(0.0, 1 - self.calibration)
        mean, variance = mean * np.float32(self.gain), variance * np.float32(self.calibration) + untested
        if not seen.all():
            mean[~seen] = self.fallback
            variance[~seen[: len(variance)]] = self.fallback_variance
        return Estimate(mean, variance, seen)


def aggregate(estimates: Iterable[Estimate], weights: Iterable[float], leading: int) -> Estimate:
    """The paper's aggregate: the weighted mean of the leading feasible estimates, or else the next feasible one."""
    total = summed = variance = np.zeros(0, np.float32)
    for number, (estimate, weight) in enumerate(zip(estimates, weights, strict=False)):
        feasible = estimate.seen == _BOTH_SEEN
        if number == 0:
            summed = feasible * np.float32(weight)
            total, variance = summed * estimate.mean, estimate.variance
        else:
            share = feasible * np.float32(weight) if number < leading else feasible & (summed == 0)
            total += share * estimate.mean
            summed += share
        if number + 1 >= leading and summed.all():
            break
    seen = summed > 0
    return Estimate(np.divide(total, summed, out=total, where=seen), variance, seen)


def blend(estimates: Iterable[Estimate], weights: list[float]) -> Estimate:
    """The default method's blend: each member counts by its weight over its own variance at the cell."""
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


def calibrated(ensemble: Ensemble, values: np.ndarray, estimate: Estimate) -> Ensemble:
    """Scale the variance so that 90% intervals hold their share of the values. `estimate` is uncalibrated."""
    if not estimate.seen.any():
        return ensemble
    variance = estimate.variance[estimate.seen]
    scores = np.abs(values - estimate.mean)[estimate.seen] / np.sqrt(variance)
    factor = float(np.quantile(scores, _COVERED) / _Z90) ** 2
    return replace(ensemble, calibration=factor, calibrated_up_to=float(np.quantile(variance, 0.99)))
