"""A member that predicts each column from the others at the same time, and interpolates what they leave."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.kernels.kriging import running_means
from kpdask.method.members.series.interpolation import (
    BLANK,
    Interpolation,
    as_estimate,
)
from kpdask.method.model.lines import Batch, along_lines, either_side
from kpdask.method.model.member import Estimate, Member, Query, Saved

LEAST_SPREAD = 0.25
"""The floor of a residual's relative size, since its regression can give zero or less."""
# Stands in for the season in the running means, where the data have none.
_USUAL_SEASON = 48
# Few enough to stay in the processor's cache.
_ROWS_AT_ONCE = 256
_ARRAYS = ("scale", "seen", "partners", "waves", "coefficients", "covariance")


@dataclass(frozen=True)
class Regression(Member):
    """A ridge regression on the partners, their running means, and cosines of random mixtures of them.

    A second regression gives the size of the residual, which is kriged in units of that size. Nothing depends on
    the position in time, so the member serves new data as it is.
    """

    kind: ClassVar[str] = "regression"

    own: Interpolation
    """Fills the partners' gaps. It sees one column at a time, so that no column is predicted from itself."""
    scale: np.ndarray
    seen: np.ndarray
    """Each column's lowest and highest value."""
    partners: np.ndarray
    """For each column, the others that it is regressed on."""
    waves: np.ndarray
    """A row of frequencies for each partner, and then one of phases."""
    coefficients: np.ndarray
    """For each column and feature, those of the value and of the residual's size."""
    covariance: np.ndarray

    @property
    def label(self) -> str:
        return "regression on the other columns"

    @property
    def needs_cells(self) -> bool:
        return True

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The first and last steps of the running means, counted from the cell."""
        season = self.own.near.season or _USUAL_SEASON
        around = [(-half, half) for half in (1, 4, season // 2, 4 * season)]
        return around + [(-past, 0) for past in (8, 20, season, 4 * season)]

    @property
    def width(self) -> int:
        """The number of features: a constant, each partner and its running means, and the waves."""
        return 1 + (len(self.waves) - 1) * (1 + len(self.spans)) + self.waves.shape[1]

    def estimate(self, cells: Cells, query: Query) -> Estimate:
        own = self.own
        margin = 2 * own.near.reach + max(-first for first, _ in self.spans)
        return as_estimate(along_lines(cells, own.axes, query, margin, self._regressed, BLANK, own.fold, self.partners))

    def _regressed(self, batch: Batch) -> np.ndarray:
        own = self.own
        _, site, step = batch.cells
        filled = self.standardised(batch.lines, batch.columns)
        out = np.ones((3, len(site)))
        ends = either_side(batch, own.near.reach)[:2]
        for column, at, part in batch.by_column():
            needed = own.near.cells_used(batch.lines[at], site[part], step[part])
            needed[site[part], step[part]] = True
            trend = np.zeros(needed.shape)
            spread = np.ones(needed.shape)
            rows = self.features(filled[np.searchsorted(batch.columns, self.partners[column])], needed)
            coefficients = self.coefficients[column].astype(np.float32)
            trend[needed], spread[needed] = np.concatenate([each @ coefficients for each in rows]).T
            spread = np.maximum(spread, LEAST_SPREAD)
            here = (site[part], step[part])
            residual = ((batch.lines[at] - own.level[column]) / self.scale[column] - trend) / spread
            mean, variance, _ = own.near.krige(residual, *here, own.lags(self.covariance[column]))
            mean = own.level[column] + self.scale[column] * (trend[here] + spread[here] * mean)
            # Nothing has tested a relation beyond the values seen so far, so the truth may lie anywhere between.
            lowest, highest = self.seen[column]
            low = np.fmin.reduce(ends[:, part], initial=lowest)
            high = np.fmax.reduce(ends[:, part], initial=highest)
            out[0, part] = np.clip(mean, low, high)
            out[1, part] = (self.scale[column] * spread[here]) ** 2 * variance + ((mean - out[0, part]) / 2) ** 2
        return out

    def standardised(self, lines: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """With every gap filled."""
        filled = lines.astype(np.float64)
        column, site, step = np.nonzero(np.isnan(lines))
        filled[column, site, step] = self.own.kriged(Batch(lines, columns, (column, site, step)))[0]
        return (filled - self.own.level[columns, None, None]) / self.scale[columns, None, None]

    def features(self, partners: np.ndarray, where: np.ndarray) -> Iterator[np.ndarray]:
        """Rows for the cells of `where`, a few hundred at a time."""
        by_step = np.ascontiguousarray(partners.transpose(1, 2, 0))
        sums = np.pad(np.cumsum(by_step, axis=1), ((0, 0), (1, 0), (0, 0)))
        spans = np.array(self.spans)
        waves = self.waves.astype(np.float32)
        count = len(partners)
        sites, steps = np.nonzero(where)
        for start in range(0, len(sites), _ROWS_AT_ONCE):
            site = sites[start : start + _ROWS_AT_ONCE].copy()
            step = steps[start : start + _ROWS_AT_ONCE].copy()
            rows = np.empty((len(site), self.width), np.float32)
            running_means(by_step, sums, site, step, spans, rows)
            phases = rows[:, 1 : 1 + count] @ waves[:-1]
            phases += waves[-1]
            size = np.float32(4 / max(1, waves.shape[1]) ** 0.5)
            np.multiply(np.cos(phases, out=phases), size, out=rows[:, self.width - waves.shape[1] :])
            yield rows

    def misfit(self, shape: Shape) -> str:
        return self.own.misfit(shape)

    def save(self, names: Iterator[str], cells: Cells) -> Saved:
        saved = self.own.save(names, cells)
        saved.arrays.update({f"{saved.record['name']}_regression_{key}": getattr(self, key) for key in _ARRAYS})
        return saved

    @classmethod
    def load(cls, record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        own = Interpolation.load(record, arrays, shape)
        member = cls(own, *(arrays[f"{record['name']}_regression_{key}"] for key in _ARRAYS))
        columns = len(own.level)
        count, waves = member.waves.shape
        shapes = [
            (columns,),
            (columns, 2),
            (columns, count - 1),
            (count, waves),
            (columns, member.width, 2),
            own.covariance.shape,
        ]
        has_shapes = [getattr(member, key).shape for key in _ARRAYS] == shapes
        if not (has_shapes and np.isin(member.partners, range(columns)).all()):
            raise ValueError("a regression does not have the shape of its array")
        return member
