"""What a fit returns: the model, and the evidence for it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kpdask.engine.dropping import Dropped
from kpdask.engine.restaging import Restaged
from kpdask.geometry.candidates import Scored
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.training import ResidualScore, Trial

# One column that goes badly wrong must not outweigh all the others.
_WORST_ERROR_RATIO = 2
# A column with fewer held-out cells has a wild ratio, so it counts for less.
_CELLS_FOR_FULL_WEIGHT = 30


@dataclass(frozen=True)
class ColumnErrors:
    """One entry for each column, in its own units. An error is NaN where nothing was held out."""

    observed: np.ndarray
    gaps: np.ndarray
    outliers: np.ndarray
    cells: np.ndarray
    holes: np.ndarray
    """About how many independent pieces of evidence the held-out cells are."""
    rmse: np.ndarray
    mean_rmse: np.ndarray
    linear_rmse: np.ndarray


class Shortfall(NamedTuple):
    """The share of their true sum that the fills of a skewed amount lack."""

    share: float
    standard_error: float


@dataclass(frozen=True)
class Verdict:
    """Errors on held-out cells, in the data's units."""

    cells: int = 0
    rmse: float = 0.0
    mean_rmse: float = 0.0
    """That of filling each column with its mean."""
    linear_rmse: float | None = None
    """That of a straight line through time, where there is a time."""
    columns: ColumnErrors | None = None
    oversized_gaps: float = 0.0
    """The share of gap cells in holes far larger than those held out."""
    depth: float = 1.0
    """What the fill's measured error was multiplied by, since the gaps lie deeper than the held-out cells."""
    shortfall: Shortfall | None = None
    """In the column where it is largest."""

    def deepened(self, overall: float, by_column: np.ndarray) -> "Verdict":
        """A straight line is taken to lose as much as the fill. Neither is raised past the error of the mean."""

        def raised(errors: Any, factor: Any, of_mean: Any) -> Any:
            return np.maximum(errors, np.minimum(errors * factor, of_mean))

        columns = self.columns
        if columns is not None:
            own = partial(raised, factor=by_column[: len(columns.rmse)], of_mean=columns.mean_rmse)
            columns = replace(columns, rmse=own(columns.rmse), linear_rmse=own(columns.linear_rmse))
        rmse = float(raised(self.rmse, overall, self.mean_rmse))
        linear_rmse = self.linear_rmse
        if linear_rmse:
            linear_rmse = float(raised(linear_rmse, overall, self.mean_rmse))
        depth = rmse / self.rmse if self.rmse else 1.0
        return replace(self, rmse=rmse, linear_rmse=linear_rmse, columns=columns, depth=depth)

    def scaled(self, factor: float) -> "Verdict":
        """With the fill's errors multiplied by this."""
        columns = self.columns and replace(self.columns, rmse=self.columns.rmse * factor)
        return replace(self, rmse=self.rmse * factor, columns=columns)

    @property
    def explained(self) -> float:
        """The share of the mean's squared error that the fill removes. Every column with gaps counts alike."""
        columns = self.columns
        if columns is not None:
            judged = columns.mean_rmse > 0
            if columns.gaps.any():
                judged &= columns.gaps > 0
            if judged.any():
                ratios = np.minimum(columns.rmse[judged] / columns.mean_rmse[judged], _WORST_ERROR_RATIO)
                weights = np.minimum(columns.cells[judged], _CELLS_FOR_FULL_WEIGHT)
                return 1 - float(np.average(ratios**2, weights=weights))
        if self.mean_rmse:
            return 1 - (self.rmse / self.mean_rmse) ** 2
        return 0.0 if self.rmse else 1.0


class StuckRun(NamedTuple):
    column: int
    start: int
    """Its index along time."""
    readings: int
    value: float


class PredictorGain(NamedTuple):
    name: str
    gain: float
    """The share of a quick fit's held-out RMSE that it takes off, beside the other predictors."""
    is_used: bool


@dataclass(frozen=True)
class Outcome:
    ensemble: Ensemble
    preparation: Preparation
    verdict: Verdict = field(default_factory=Verdict)
    restaged: Restaged | Dropped | None = None
    """The prepared cells, unless they are the given ones, merely centred and scaled."""
    selection: list[Scored] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    residual: ResidualScore | None = None
    warnings: list[str] = field(default_factory=list)
    outliers: int = 0
    first_outliers: np.ndarray | None = None
    """Their indices, a row for each."""
    stuck: list[StuckRun] = field(default_factory=list)
    """The first run of each stuck sensor. All their readings are among the outliers."""
    gains: list[PredictorGain] = field(default_factory=list)
    """Of the predictors that were worth a trial."""
