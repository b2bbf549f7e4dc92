"""From the candidates to a calibrated blend, with weights for each column where those predict better."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from kpdask.basics import cached
from kpdask.method.auto.blend.weights import column_weights, learn_gain, learn_weights, shrunk
from kpdask.method.members.kronecker.sums import KroneckerSum, terms_of
from kpdask.method.model.blend import Blend, blend
from kpdask.method.model.ensemble import TESTED_SHARE, calibrated, covering_factor
from kpdask.method.model.member import Estimate, Member
from kpdask.method.model.selection import choose_members, least_gain
from kpdask.method.model.training import Candidate, Training

# How strongly a column's weights may be drawn to the common ones, counted in holes. Validation picks one.
# Columns with scales of their own never share all their weights.
_OWN_PULLS = (4.0, 0.3)
_SHARED = np.inf
# Variances are estimates themselves, so a blend may do better to follow them only half way.
_SHARP = 1.0
_BLUNT = 0.5
# A member that the whole does not need is kept if, in some column, it alone is within this factor of the blend's error.
_SPECIALIST = 1.1
_NEARLY = 2.0
_FEWEST_SPECIALIST_HOLES = 2
# The variance of the logarithm of a calibration that rests on one hole.
_CALIBRATION_CHANCE = 2.0
# A quantile of a handful of cells is rougher still: by this over the square of their number.
_FEW_CELLS_CHANCE = 30
# A column's calibration stays within this factor of the common one. More comes from ties, whose variance is next to 0.
_MOST_STRAY = 25
# A column with fewer holes counts for less in the choice between ways to weigh.
_HOLES_FOR_FULL_WEIGHT = 10
# What each later way to weigh must gain, in the logarithm of the error, over the one before it.
_TIE = 0.002


@dataclass(frozen=True)
class Blender:
    training: Training
    separate: bool
    """Whether zero is each column's own mean."""
    may_shrink: bool = True
    """Whether the blend may be drawn towards zero, which makes no sense for series that return to no level."""

    @cached
    def axis(self) -> int | None:
        """That of the columns, if they may have weights of their own."""
        axes = self.training.axes
        shape = self.training.cells.staged.shape
        if 1 < axes.columns_in(shape) <= self.training.effort.most_series_columns:
            return axes.column
        return None

    @cached
    def columns(self) -> np.ndarray:
        """Of each held-out cell."""
        held = self.training.held
        return np.zeros(len(held), np.int64) if self.axis is None else held.indices[self.axis]

    @cached
    def holes(self) -> np.ndarray:
        """Held out in each column."""
        return self.training.held.holes_along(self.axis)

    @property
    def folds_needed(self) -> int:
        training = self.training
        effort = self.training.effort
        by_columns = 0
        if self.axis is not None and self.separate:
            by_columns = ceil(effort.enough_column_holes / max(1, np.median(self.holes)))
        return max(training.folds_for_holes, min(effort.most_folds, training.held.rule.folds, by_columns))

    def choose(self, pool: list[Candidate[Member]], generous: bool = False) -> list[Candidate[Member]]:
        """A `generous` choice also keeps whatever is of another kind and nearly good enough for some column."""
        training = self.training
        terms = self.training.settings.terms
        values = training.held.values
        estimates = [candidate.estimate for candidate in pool]
        if terms is not None:
            return self._up_to_terms(pool, terms)
        numbers = choose_members(values, estimates, training.effort.members, least_gain(training))
        sums = [at for at, candidate in enumerate(pool) if isinstance(candidate.member, KroneckerSum)]
        if sums and not set(sums) & set(numbers) and not training.effort.member_gain:
            # It may know cells that lie deeper than any held out. Where time counts, it is only kept in reserve.
            numbers.append(min(sums, key=lambda at: pool[at].error))
        if self.axis is not None or generous:
            parts = [estimates[at] for at in numbers]
            errors = self._errors(blend(parts, list(learn_weights(values, parts, training.held.holes))).mean)
            lag = _NEARLY if generous or self.separate else _SPECIALIST
            lag = min(training.effort.specialist_lag, lag)
            bar = np.where(self.holes >= _FEWEST_SPECIALIST_HOLES, lag * errors, 0.0)
            others = [at for at in range(len(pool)) if at not in (*numbers, *sums)]
            numbers += [at for at in others if (self._errors(estimates[at].mean) < bar).any()]
        return [pool[at] for at in numbers]

    def _up_to_terms(self, pool: list[Candidate[Member]], terms: int) -> list[Candidate[Member]]:
        """As many Kronecker terms as the user asked for, whether or not they help."""
        estimates = [candidate.estimate for candidate in pool]
        chosen: list[Candidate[Member]] = []
        for at in choose_members(self.training.held.values, estimates, terms, least_gain=-np.inf):
            members = [candidate.member for candidate in [*chosen, pool[at]]]
            if len(terms_of(members)) <= terms:
                chosen.append(pool[at])
        return chosen

    def fit(self, chosen: Sequence[Candidate[Member]]) -> tuple[Blend, Estimate]:
        """The blend, and its estimate of the held-out cells, each half with weights from the other."""
        held = self.training.held
        estimates = [candidate.estimate for candidate in chosen]
        pulls = self._pulls
        sharpnesses = self._sharpnesses(len(estimates))
        # They are chosen under the rule that the weights are learned for.
        plainly = partial(self.cross_fitted, estimates, is_wary=False)
        crossed = {(pulls[0], each): plainly(pulls[0], each) for each in sharpnesses}
        _, sharpness = self._best(crossed)
        crossed |= {(pull, sharpness): plainly(pull, sharpness) for pull in pulls[1:]}
        best = self._best(crossed)
        ensemble = self._weighed(estimates, np.ones(len(held), bool), *best)
        ensemble = self._calibrated(
            replace(ensemble, members=tuple(candidate.member for candidate in chosen)), estimates
        )
        _, variance, seen = ensemble.combine(estimates, self.columns)
        return ensemble, Estimate(self.cross_fitted(estimates, *best), variance, seen)

    @property
    def _pulls(self) -> tuple[float, ...]:
        """Those worth trying, the preferred one first."""
        if self.axis is None:
            return (_SHARED,)
        if self.separate:
            return _OWN_PULLS
        return (_SHARED, *_OWN_PULLS)

    def _sharpnesses(self, members: int) -> tuple[float, ...]:
        """Likewise."""
        if members <= 1:
            return (_SHARP,)
        if self.separate:
            return (_BLUNT, _SHARP)
        return (_SHARP, _BLUNT)

    def cross_fitted(
        self, estimates: Sequence[Estimate], pull: float = _SHARED, sharpness: float = _SHARP, is_wary: bool = True
    ) -> np.ndarray:
        held = self.training.held
        first = held.rule.halves(held.indices)
        predicted = np.zeros(len(held))
        for half in (first, ~first):
            ensemble = replace(self._weighed(estimates, ~half, pull, sharpness), is_wary=is_wary)
            predicted[half] = ensemble.combine(estimates, self.columns).mean[half]
        return predicted

    def _best(self, crossed: Mapping[tuple[float, float], np.ndarray]) -> tuple[float, float]:
        """Each column's relative gain counts alike, however small its error. Near ties go to the earlier."""
        weights = np.minimum(self.holes, _HOLES_FOR_FULL_WEIGHT) + 1e-9
        scores = [np.average(np.log(self._errors(mean) + 1e-12), weights=weights) for mean in crossed.values()]
        handicaps = _TIE * np.arange(len(scores))
        best = int(np.argmin(np.round(scores, 6) + handicaps))
        return list(crossed)[best]

    def _errors(self, predicted: np.ndarray) -> np.ndarray:
        """Each column's mean squared error."""
        counts = np.maximum(np.bincount(self.columns, minlength=len(self.holes)), 1)
        return np.bincount(self.columns, (predicted - self.training.held.values) ** 2, len(counts)) / counts

    def _weighed(self, estimates: Sequence[Estimate], where: np.ndarray, pull: float, sharpness: float) -> Blend:
        held = self.training.held
        ones = np.ones(len(self.holes))
        values = held.values[where]
        columns = self.columns[where]
        share = np.count_nonzero(where) / max(1, len(held))
        parts = [Estimate(*(array[where] for array in estimate)) for estimate in estimates]
        parts = [part._replace(variance=part.variance**sharpness) for part in parts]
        common = learn_weights(values, parts, held.holes * share)
        weights = np.outer(common, ones)
        if pull != _SHARED:
            weights = column_weights(values, parts, columns, self.holes * share, common, pull)
        blended = blend(parts, list(weights[:, columns])).mean
        gain = learn_gain(values, blended, held.holes * share) * ones
        if not self.may_shrink:
            gain = ones
        elif self.separate and pull != _SHARED:
            for column, cells in self._by_column(columns):
                gain[column] = learn_gain(values[cells], blended[cells], self.holes[column] * share)
        uncalibrated = Blend(weights=weights, axis=self.axis, sharpness=sharpness, is_wary=True, gain=gain)
        return replace(uncalibrated, calibration=ones, calibrated_up_to=ones)

    def _calibrated(self, ensemble: Blend, estimates: Sequence[Estimate]) -> Blend:
        values = self.training.held.values
        estimate = ensemble.combine(estimates, self.columns)
        common = calibrated(ensemble, values, estimate)
        ones = np.ones(len(self.holes))
        factors = common.calibration * ones
        limits = common.calibrated_up_to * ones
        # The ends that are held out are not those of the columns that lack theirs.
        if self.axis is not None and self.training.held.rule.edges is None:
            for column, cells in self._by_column(self.columns):
                factor = covering_factor((values - estimate.mean)[cells], estimate.variance[cells])
                stray = np.log((factor + 1e-12) / (factors[column] + 1e-12))
                chance = _CALIBRATION_CHANCE / self.holes[column] + _FEW_CELLS_CHANCE / len(cells) ** 2
                factors[column] *= np.clip(np.exp(shrunk(stray, chance)), 1 / _MOST_STRAY, _MOST_STRAY)
                limits[column] = np.quantile(estimate.variance[cells], TESTED_SHARE)
        return replace(ensemble, calibration=factors, calibrated_up_to=limits)

    @staticmethod
    def _by_column(columns: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        order = np.argsort(columns, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(columns[order])) + 1)
        return ((int(columns[cells[0]]), cells) for cells in parts if len(cells))
