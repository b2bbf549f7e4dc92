"""From the candidates to a calibrated blend, with weights for each column where those predict better."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from kpdask.basics import cached
from kpdask.method.auto.blend.weights import column_weights, learn_gain, learn_weights, shrunk
from kpdask.method.members.kronecker.sums import KroneckerSum, terms_of
from kpdask.method.model.blend import Blend, blend
from kpdask.method.model.ensemble import calibrated, covering_factor
from kpdask.method.model.member import Estimate, Member
from kpdask.method.model.selection import choose_members, least_gain
from kpdask.method.model.training import Candidate, Training

# How strongly a column's weights may be drawn to the common ones, counted in holes. Validation picks one.
# Columns with scales of their own never share all their weights.
_PULLS = (np.inf, 4.0, 0.3)
# Variances are estimates themselves, so a blend may do better to follow them only half way.
_SHARPNESSES = (1.0, 0.5)
# A member that the whole does not need is kept if, in some column, it alone is within this factor of the blend's error.
_SPECIALIST, _NEARLY = 1.1, 2.0
_FEWEST_SPECIALIST_HOLES = 2
# The variance of the logarithm of a calibration that rests on one hole.
_CALIBRATION_CHANCE = 2.0


@dataclass(frozen=True)
class Blender:
    training: Training
    separate: bool
    """Whether zero is each column's own mean."""

    @cached
    def axis(self) -> int | None:
        axes, shape = self.training.axes, self.training.cells.staged.shape
        return axes.column if 1 < axes.columns_in(shape) <= self.training.effort.most_series_columns else None

    @cached
    def columns(self) -> np.ndarray:
        held = self.training.held
        return np.zeros(len(held), np.int64) if self.axis is None else held.indices[self.axis]

    @cached
    def holes(self) -> np.ndarray:
        return self.training.held.holes_along(self.axis)

    @property
    def folds_needed(self) -> int:
        training, effort = self.training, self.training.effort
        by_columns = (
            effort.enough_column_holes / max(1, np.median(self.holes)) * (self.axis is not None and self.separate)
        )
        return max(training.folds_for_holes, min(effort.most_folds, training.held.rule.folds, ceil(by_columns)))

    def choose(self, pool: list[Candidate[Member]], generous: bool = False) -> list[Candidate[Member]]:
        """A `generous` choice also keeps whatever is of another kind and nearly good enough for some column."""
        training, terms = self.training, self.training.settings.terms
        values, estimates = training.held.values, [entry.estimate for entry in pool]
        if terms is not None:
            chosen: list[Candidate[Member]] = []
            for at in choose_members(values, estimates, terms, -np.inf):
                if len(terms_of(entry.member for entry in [*chosen, pool[at]])) <= terms:
                    chosen.append(pool[at])
            return chosen
        numbers = choose_members(values, estimates, training.effort.members, least_gain(training))
        sums = [at for at, entry in enumerate(pool) if isinstance(entry.member, KroneckerSum)]
        if sums and not set(sums) & set(numbers) and not training.effort.member_gain:
            # It may know cells that lie deeper than any held out. Where time counts, it is only kept in reserve.
            numbers.append(min(sums, key=lambda at: pool[at].error))
        if self.axis is not None or generous:
            parts = [estimates[at] for at in numbers]
            errors = self._errors(blend(parts, list(learn_weights(values, parts, training.held.holes))).mean)
            bar = (
                min(training.effort.specialist_lag, _NEARLY if generous or self.separate else _SPECIALIST)
                * errors
                * (self.holes >= _FEWEST_SPECIALIST_HOLES)
            )
            others = [at for at in range(len(pool)) if at not in (*numbers, *sums)]
            numbers += [at for at in others if (self._errors(estimates[at].mean) < bar).any()]
        return [pool[at] for at in numbers]

    def fit(self, chosen: Sequence[Candidate[Member]]) -> tuple[Blend, Estimate]:
        """The blend, and its estimate of the held-out cells, each half with weights from the other."""
        held, estimates = self.training.held, [entry.estimate for entry in chosen]
        pulls = _PULLS[:1] if self.axis is None else _PULLS[self.separate :]
        sharpnesses = _SHARPNESSES[:: -1 if self.separate else 1] if len(estimates) > 1 else _SHARPNESSES[:1]
        crossed = {(pulls[0], each): self.cross_fitted(estimates, pulls[0], each) for each in sharpnesses}
        _, sharpness = self._best(crossed)
        crossed |= {(pull, sharpness): self.cross_fitted(estimates, pull, sharpness) for pull in pulls[1:]}
        best = self._best(crossed)
        ensemble = self._weighed(estimates, np.ones(len(held), bool), *best)
        ensemble = self._calibrated(replace(ensemble, members=tuple(entry.member for entry in chosen)), estimates)
        _, variance, seen = ensemble.combine(estimates, self.columns)
        return ensemble, Estimate(crossed[best], variance, seen)

    def cross_fitted(self, estimates: Sequence[Estimate], pull: float = np.inf, sharpness: float = 1.0) -> np.ndarray:
        held = self.training.held
        first, predicted = held.rule.halves(held.indices), np.zeros(len(held))
        for half in (first, ~first):
            ensemble = self._weighed(estimates, ~half, pull, sharpness)
            predicted[half] = ensemble.combine(estimates, self.columns).mean[half]
        return predicted

    def _best(self, crossed: Mapping[tuple[float, float], np.ndarray]) -> tuple[float, float]:
        """Each column's relative gain counts alike, however small its error. Near ties go to the earlier."""
        weights = np.minimum(self.holes, 10) + 1e-9
        scores = [np.average(np.log(self._errors(mean) + 1e-12), weights=weights) for mean in crossed.values()]
        return list(crossed)[int(np.argmin(np.round(scores, 6) + 0.002 * np.arange(len(scores))))]

    def _errors(self, predicted: np.ndarray) -> np.ndarray:
        """Each column's mean squared error."""
        counts = np.maximum(np.bincount(self.columns, minlength=len(self.holes)), 1)
        return np.bincount(self.columns, (predicted - self.training.held.values) ** 2, len(counts)) / counts

    def _weighed(self, estimates: Sequence[Estimate], where: np.ndarray, pull: float, sharpness: float) -> Blend:
        held, ones = self.training.held, np.ones(len(self.holes))
        values, columns, share = held.values[where], self.columns[where], np.count_nonzero(where) / max(1, len(held))
        parts = [Estimate(*(array[where] for array in estimate)) for estimate in estimates]
        parts = [part._replace(variance=part.variance**sharpness) for part in parts]
        common = learn_weights(values, parts, held.holes * share)
        weights = np.outer(common, ones)
        if pull < np.inf:
            weights = column_weights(values, parts, columns, self.holes * share, common, pull)
        blended = blend(parts, list(weights[:, columns])).mean
        gain = learn_gain(values, blended, held.holes * share) * ones
        for column, cells in self._by_column(columns) if self.separate and pull < np.inf else ():
            gain[column] = learn_gain(values[cells], blended[cells], self.holes[column] * share)
        return Blend(
            weights=weights, axis=self.axis, sharpness=sharpness, gain=gain, calibration=ones, calibrated_up_to=ones
        )

    def _calibrated(self, ensemble: Blend, estimates: Sequence[Estimate]) -> Blend:
        values, estimate = self.training.held.values, ensemble.combine(estimates, self.columns)
        common, ones = calibrated(ensemble, values, estimate), np.ones(len(self.holes))
        factors, limits = common.calibration * ones, common.calibrated_up_to * ones
        for column, cells in self._by_column(self.columns) if self.axis is not None else ():
            factor = covering_factor((values - estimate.mean)[cells], estimate.variance[cells])
            stray = np.log((factor + 1e-12) / (factors[column] + 1e-12))
            factors[column] *= np.exp(shrunk(stray, _CALIBRATION_CHANCE / self.holes[column] + 30 / len(cells) ** 2))
            limits[column] = np.quantile(estimate.variance[cells], 0.99)
        return replace(ensemble, calibration=factors, calibrated_up_to=limits)

    @staticmethod
    def _by_column(columns: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        order = np.argsort(columns, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(columns[order])) + 1)
        return ((int(columns[cells[0]]), cells) for cells in parts if len(cells))
