"""The fitted model: members, and what all rules for combining them share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import ClassVar, Self

import numpy as np

from kpdask.basics import format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.errors import InputError
from kpdask.geometry.panels import Picks
from kpdask.method.model.member import Estimate, Member

# The standard normal's 95th percentile.
_Z90 = 1.6449
# A little above 90%, because the refit to all cells shrinks the variances by more than the errors.
_COVERED = 0.912


@dataclass(frozen=True)
class Ensemble(ABC):
    """Members predict (value - centre) / scale."""

    method: ClassVar[str]

    members: tuple[Member, ...]
    weights: tuple[float, ...]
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
    def needs_cells(self) -> bool:
        return any(member.needs_cells for member in self.members)

    def estimate(self, cells: Cells, indices: Picks, crossed: bool, with_variance: bool) -> Estimate:
        """In the members' units. `seen` is false at irrecoverable cells, which get the observed mean."""
        if not self.members:
            size = prod(map(len, indices)) if crossed else len(indices[0])
            mean, variance = (np.full(size, v, np.float32) for v in (self.fallback, self.fallback_variance))
            return Estimate(mean, variance, np.ones(size, bool))
        need_variance = with_variance or self._weighs_by_variance
        return self.combine(member.estimate(cells, indices, crossed, need_variance) for member in self.members)

    def combine(self, estimates: Iterable[Estimate]) -> Estimate:
        """Combine the members' estimates, which are consumed one at a time."""
        mean, variance, seen = self._averaged(estimates)
        untested = np.maximum(variance - np.float32(self.calibrated_up_to), 0) * max(0.0, 1 - self.calibration)
        mean, variance = mean * np.float32(self.gain), variance * np.float32(self.calibration) + untested
        if not seen.all():
            mean[~seen] = self.fallback
            variance[~seen[: len(variance)]] = self.fallback_variance
        return Estimate(mean, variance, seen)

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        """The model of other data. Members that cannot describe them are left out, where the rule allows it."""
        misfits = [member.misfit(new.staged.shape) for member in self.members]
        usable = [number for number, misfit in enumerate(misfits) if not misfit]
        if any(misfits) and (not usable or self.leading):
            raise InputError(
                f"{next(filter(None, misfits))}, so it cannot describe one of {format_shape(new.staged.shape)}. "
                "Keep that axis as it was, or fit a new model."
            )
        members = tuple(engine.journal.step(partial(self.members[n].transferred, engine, old, new)) for n in usable)
        weights = tuple(self.weights[number] for number in usable)
        return replace(self, members=members, weights=weights, observed_mean=new.staged.mean)

    @property
    def _weighs_by_variance(self) -> bool:
        return False

    @abstractmethod
    def _averaged(self, estimates: Iterable[Estimate]) -> Estimate: ...


def calibrated(ensemble: Ensemble, values: np.ndarray, estimate: Estimate) -> Ensemble:
    """Scale the variance so that 90% intervals hold their share of the values. `estimate` is uncalibrated."""
    if not estimate.seen.any():
        return ensemble
    variance = estimate.variance[estimate.seen]
    scores = np.abs(values - estimate.mean)[estimate.seen] / np.sqrt(variance)
    factor = float(np.quantile(scores, _COVERED) / _Z90) ** 2
    return replace(ensemble, calibration=factor, calibrated_up_to=float(np.quantile(variance, 0.99)))
