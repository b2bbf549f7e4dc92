"""A Kronecker sum, and the kriging of what it leaves along each column.

In a table of distances, one host may be slow to a run of its peers. No factor shows that, but nearby cells do.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, sample_windows
from kpdask.kernels import streams
from kpdask.method.members.kronecker.refitting import refit_sums
from kpdask.method.members.kronecker.sums import KroneckerSum
from kpdask.method.members.series.interpolation import BLANK, Interpolation, learn_interpolation, series_axes
from kpdask.method.model.lines import Batch, along_lines, as_lines, read_lines
from kpdask.method.model.member import Estimate, Query, Saved
from kpdask.method.model.training import MemberKind, Proposal, Training
from kpdask.method.settings import Settings

# What a sum leaves is alike over short distances only, and the sum must be estimated that far around each chunk.
_REACH = 64
# A column is wild if its remainder has this many times the variance of the median column's.
_WILD = 100


@dataclass(frozen=True)
class KrigedRemainder(KroneckerSum):
    kind: ClassVar[str] = "remainder"

    kriging: Interpolation

    @property
    def label(self) -> str:
        return f"{super().label}, with its remainder kriged"

    @property
    def needs_cells(self) -> bool:
        return True

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        kriging = self.kriging
        work = partial(self._kriged, cells)
        remainder = along_lines(cells, kriging.axes, query, kriging.near.reach, work, BLANK, kriging.fold)[0]
        estimate = super().estimate(cells, query)
        return estimate._replace(mean=estimate.mean + remainder)

    def _kriged(self, cells: Cells, batch: Batch) -> np.ndarray:
        fitted = _fitted_lines(KroneckerSum(self.terms), cells, self.kriging.axes, batch.picks)
        return self.kriging.kriged(batch._replace(lines=batch.lines - fitted))

    def misfit(self, shape: Shape) -> str:
        return super().misfit(shape) or self.kriging.misfit(shape)

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        of_sum = super().save(names, cells)
        of_kriging = self.kriging.save(names, cells)
        return Saved(of_sum.record | of_kriging.record, of_sum.arrays | of_kriging.arrays, of_sum.pieces)

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        return cls(KroneckerSum.load(record, arrays, shape).terms, Interpolation.load(record, arrays, shape))


def _fitted_lines(inner: KroneckerSum, cells: Cells, axes: Axes, picks: Picks) -> np.ndarray:
    query = Query(picks, crossed=True, with_variance=False)
    return as_lines(inner.estimate(cells, query).mean.reshape(query.shape), axes)


def _learn(
    cells: Cells, settings: Settings, fold: int, shared: tuple[Axes, list[KroneckerSum]], number: int
) -> Interpolation:
    axes, sums = shared
    rng = settings.random(streams.SERIES_WINDOWS)
    picks = sample_windows(cells.staged.shape, settings.work.series_cells, rng, per_axis=1, entire=axes.groups)
    remainder = read_lines(cells, axes, picks, fold) - _fitted_lines(sums[number], cells, axes, picks)
    return learn_interpolation(remainder, axes, 0, _REACH, fold)


def _with_remainders(training: Training, axes: Axes, sums: list[KroneckerSum]) -> list[KrigedRemainder]:
    fixed = training.cells, training.settings, training.fold
    krigings = training.engine.each("Fitting", _learn, (axes, sums), range(len(sums)), *fixed)
    return [KrigedRemainder(each.terms, kriging) for each, kriging in zip(sums, krigings, strict=True)]


def _fit(training: Training) -> Proposal:
    """The few held-out cells of a wild column cannot choose between a sum with its remainder and without."""
    found = series_axes(training)
    # The kriging takes the place of shifted terms, which would leave it too little to learn from.
    sums = [rival for rival in training.rivals if isinstance(rival.member, KroneckerSum)]
    rivals = [rival for rival in sums if all(term.shifts == 1 for term in rival.member.terms)]
    if found is None or not training.axes.mirror or not rivals:
        return Proposal([])
    members = _with_remainders(training, found[0], [rival.member for rival in rivals])
    best = members[int(np.argmin([rival.error for rival in rivals]))]
    variances = best.kriging.covariance.sum(axis=1)
    if variances.max() < _WILD * np.median(variances):
        return Proposal([])
    return Proposal(training.judged(members), supersedes=KroneckerSum.kind)


def _refit(training: Training, members: list[KrigedRemainder]) -> list[KrigedRemainder]:
    sums = refit_sums(training, [KroneckerSum(member.terms) for member in members])
    return _with_remainders(training, members[0].kriging.axes, sums)


REMAINDER = MemberKind(KrigedRemainder, _fit, _refit)
