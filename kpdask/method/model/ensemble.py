"""The fitted model: members, and what all rules for combining them share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from kpdask.basics import Z90, Shape, format_shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.errors import InputError
from kpdask.method.model.baseline import FITTED, Baseline
from kpdask.method.model.classes import Classes
from kpdask.method.model.member import Estimate, FactorNoise, Member, Query
from kpdask.method.model.rules import Rule

# A little above 90%, because the refit to all cells shrinks the variances by more than the errors.
_COVERED = 0.912
# Where that share of the misses is this small beside their mean square, as for rare events, intervals that hold it
# would have no width. They then follow the mean square.
_ALL_BUT_EXACT = 1e-6
TESTED_SHARE = 0.99
"""A calibration holds for the variances of this share of the held-out cells. The rest are too few to test it."""

Columns = np.ndarray | int
"""The column of each cell, or 0 where all share one."""


@dataclass(frozen=True, kw_only=True)
class Ensemble(ABC):
    """It works in the units of the prepared cells. Its arrays have an entry for each column, or one for all."""

    method: ClassVar[str]

    members: tuple[Member, ...] = ()
    weights: np.ndarray = field(default_factory=partial(np.ones, (0, 1)))
    """By member and column."""
    axis: int | None = None
    """The axis of the columns."""
    leading: int = 0
    """The paper's d. Later members only fill the cells that are irrecoverable under all before them."""
    sharpness: float = 1.0
    """The power of a member's variance by which the default method divides its weight."""
    is_wary: bool = False
    """Whether the default method distrusts a member where it is far from the others. Earlier releases did not."""
    gain: np.ndarray = field(default_factory=partial(np.ones, 1))
    """Shrinks the default method's blend towards the mean."""
    calibration: np.ndarray = field(default_factory=partial(np.ones, 1))
    """Turns the blended variance into one that covers held-out cells."""
    calibrated_up_to: np.ndarray = field(default_factory=partial(np.ones, 1))
    """The blended variance beyond which there were next to no held-out cells. No more than this is scaled down."""
    fallback: float = 0.0
    fallback_variance: float = 1.0
    baseline: Baseline | None = None
    """Fills in place of the members, where it did better on held-out cells."""
    rules: tuple[Rule, ...] = ()
    classes: tuple[Classes, ...] = ()

    @property
    def needs_cells(self) -> bool:
        if self.rules or (self.baseline is not None and self.baseline.needs_cells):
            return True
        if any(classes.weights for classes in self.classes):
            return True
        return any(member.needs_cells for member in self.members)

    @property
    def has_one_voice(self) -> bool:
        """Whether one member has all the weight, so that the mean needs no variance, nor the variance a mean."""
        return bool(np.count_nonzero(self.weights.any(axis=1)) <= 1)

    def columns_of(self, query: Query) -> Columns:
        return 0 if self.axis is None else query.along(self.axis)

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        """`seen` is false at irrecoverable cells, which get the fallback."""
        if not self.members:
            mean = np.full(query.size, self.fallback, np.float32)
            variance = np.full(query.size, self.fallback_variance, np.float32)
            return Estimate(mean, variance, np.ones(query.size, bool))
        query = query._replace(with_variance=query.with_variance or self._weighs_by_variance)
        return self.combine((member.estimate(cells, query) for member in self.members), self.columns_of(query))

    def combine(self, estimates: Iterable[Estimate], columns: Columns = 0) -> Estimate:
        """Combine the members' estimates, which are consumed one at a time."""
        mean, variance, seen = self._averaged(estimates, (weights[columns] for weights in self.weights))

        def at_cells(values: np.ndarray) -> np.ndarray:
            return values.astype(np.float32)[columns]

        mean = mean * at_cells(self.gain)
        if len(variance):
            untested = np.maximum(variance - at_cells(self.calibrated_up_to), 0)
            variance = variance * at_cells(self.calibration) + untested * at_cells(np.maximum(1 - self.calibration, 0))
        if not seen.all():
            mean[~seen] = self.fallback
            if len(variance):
                variance[~seen] = self.fallback_variance
        return Estimate(mean, variance, seen)

    def factor_noise(self, cells: Cells) -> tuple[FactorNoise, ...]:
        """That of the leading member, if those that have any carry most of the weight. They all err alike."""
        if self.baseline is not None and (self.baseline.choice != FITTED).any():
            return ()
        weights = self.weights.sum(axis=1)[: self.leading or None]
        noises = [member.factor_noise(cells) for member in self.members[: len(weights)]]
        with_noise = np.where([bool(noise) for noise in noises], weights, 0)
        if with_noise.sum() <= weights.sum() / 2:
            return ()
        return noises[int(np.argmax(with_noise))]

    def freed_along(self, axis: int) -> Self:
        return replace(self, members=tuple(member.freed_along(axis) for member in self.members))

    def tied_members(self, axis: int, shape: Shape) -> list[bool]:
        """For each member, whether it could not describe another length of this axis."""
        return [bool(member.misfit(_lengthened(shape, (axis,)))) for member in self.members]

    def is_tied_to(self, axis: int, shape: Shape) -> bool:
        """Whether most of the weight lies with members that could not describe another length of this axis."""
        return bool(self.weights[self.tied_members(axis, shape)].sum() > self.weights.sum() / 2)

    def with_only(self, numbers: list[int]) -> Self:
        weights = self.weights[numbers]
        if self.weights.any() and not weights.any():
            # Only a member in reserve is left.
            weights = np.ones_like(weights)
        return replace(self, members=tuple(self.members[number] for number in numbers), weights=weights)

    def suiting(self, old: Shape, new: Shape, foreign: Shape = ()) -> Self:
        """Without what cannot describe other data, if the rule allows that. It knows no index on a `foreign` axis."""
        unlike = _lengthened(new, tuple(axis for axis in foreign if new[axis] == old[axis]))
        misfits = [member.misfit(unlike) for member in self.members]
        usable = [number for number, misfit in enumerate(misfits) if not misfit]
        if any(misfits) and (not usable or self.leading):
            labelled = " with other labels" if foreign else ""
            raise InputError(
                f"{next(filter(None, misfits))}, so it cannot describe one of {format_shape(new)}{labelled}. "
                "Keep that axis as it was, or fit a new model."
            )
        suited = self.with_only(usable)
        baseline_axis = None if self.baseline is None else self.baseline.axis
        if baseline_axis is not None and unlike[baseline_axis] != old[baseline_axis]:
            suited = replace(suited, baseline=None)
        if self.axis is None or unlike[self.axis] == old[self.axis]:
            return suited
        pooled: dict[str, Any] = {name: np.median(getattr(suited, name), axis=-1, keepdims=True) for name in BY_COLUMN}
        return replace(suited, axis=None, **pooled)

    def transferred(self, engine: Engine, old: Cells, new: Cells) -> Self:
        """The model of other data, which all its members must suit."""
        members = tuple(engine.journal.step(partial(member.transferred, engine, old, new)) for member in self.members)
        return replace(self, members=members)

    @property
    def _weighs_by_variance(self) -> bool:
        return False

    @abstractmethod
    def _averaged(self, estimates: Iterable[Estimate], weights: Iterable[Any]) -> Estimate: ...


BY_COLUMN = ("weights", "gain", "calibration", "calibrated_up_to")
E = TypeVar("E", bound=Ensemble)


def _lengthened(shape: Shape, axes: Shape) -> Shape:
    return tuple(length + 1 if axis in axes else length for axis, length in enumerate(shape))


def calibrated(ensemble: E, values: np.ndarray, estimate: Estimate) -> E:
    """Scale the variance so that 90% intervals hold their share of the values. `estimate` is uncalibrated."""
    if not estimate.seen.any():
        return ensemble
    variance = estimate.variance[estimate.seen]
    factor = covering_factor((values - estimate.mean)[estimate.seen], variance)
    tested = np.quantile(variance, [TESTED_SHARE]).astype(float)
    return replace(ensemble, calibration=np.array([factor]), calibrated_up_to=tested)


def covering_factor(misses: np.ndarray, variance: np.ndarray) -> float:
    """What the variance must be multiplied by for 90% intervals to hold their share of these misses."""
    variance = np.maximum(variance, 1e-30)
    factor = float(np.quantile(np.abs(misses) / np.sqrt(variance), _COVERED) / Z90) ** 2
    on_average = float(np.mean(np.square(misses, dtype=float)) / np.mean(variance, dtype=float))
    return factor if factor > _ALL_BUT_EXACT * on_average else on_average
