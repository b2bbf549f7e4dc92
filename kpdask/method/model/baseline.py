"""The plain fills that the summary measures a fit against. One of them is written where it wins."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.method.model.lines import along_lines, either_side, share_of_later
from kpdask.method.model.member import Query
from kpdask.method.model.preparation import Preparation

FITTED, MEAN, LINE = range(3)
"""What fills a column: the blend, its mean, or a straight line through time."""

LABELS = {MEAN: "the mean", LINE: "linear interpolation"}

# How many steps a straight line looks for its ends. It bounds what is read around a cell.
_REACH = 16_384


def line_ends(cells: Cells, time: int, query: Query, fold: int = 0) -> np.ndarray:
    """A row each of the values before and after each cell, and of their distances. NaN where there are none."""
    return along_lines(cells, Axes(time), query, _REACH, partial(either_side, reach=_REACH), [np.nan] * 4, fold)


@dataclass(frozen=True)
class Baseline:
    """Unlike the blend's members it works in the data's units, where no transform can bend it."""

    kind: ClassVar[str] = "baseline"

    choice: np.ndarray
    """For each column, or for all."""
    std: np.ndarray
    axis: int | None = None
    """That of the columns."""

    @property
    def needs_cells(self) -> bool:
        return bool((self.choice == LINE).any())

    def overrule(
        self,
        preparation: Preparation,
        cells: Cells,
        query: Query,
        groups: np.ndarray,
        fitted: np.ndarray,
        fitted_std: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The blend's values and deviations, with its own wherever it fills."""
        axes = preparation.axes
        columns = 0 if self.axis is None else query.spread[self.axis]
        choice = self.choice[columns]
        values = preparation.mean[groups]
        if self.needs_cells and axes.time is not None:
            ends = preparation.ends_with_trend(cells, query.spread, axes.time, line_ends(cells, axes.time, query))
            earlier, later, before, after = ends.astype(float)
            first, _ = preparation.back(groups, earlier.reshape(query.shape), None)
            second, _ = preparation.back(groups, later.reshape(query.shape), None)
            line = first + share_of_later(before, after).reshape(query.shape) * (second - first)
            values = np.where((choice == LINE) & ~np.isnan(line), line, values)
        std = None if fitted_std is None else np.where(choice == FITTED, fitted_std, self.std[columns])
        return np.where(choice == FITTED, fitted, values), std
