"""What a fit returns: the model, and the evidence for it."""

from dataclasses import dataclass, field

import numpy as np

from kpdask.engine.restaging import Restaged
from kpdask.geometry.candidates import Scored
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.training import Trial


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

    @property
    def explained(self) -> float:
        """The share of the mean's squared error that the fill removes. Every column with gaps counts alike."""
        if self.columns is not None:
            columns = self.columns
            judged = (columns.mean_rmse > 0) & ((columns.gaps > 0) | (not columns.gaps.any()))
            if judged.any():
                # Columns with few held-out cells have wild ratios, so they count for less.
                shares = np.minimum(columns.rmse[judged] / columns.mean_rmse[judged], 2) ** 2
                return 1 - float(np.average(shares, weights=np.minimum(columns.cells[judged], 30)))
        return 1 - (self.rmse / self.mean_rmse) ** 2 if self.mean_rmse else float(not self.rmse)


@dataclass(frozen=True)
class Outcome:
    ensemble: Ensemble
    preparation: Preparation
    verdict: Verdict = field(default_factory=Verdict)
    restaged: Restaged | None = None
    """The prepared cells, unless they are the given ones, merely centred and scaled."""
    selection: list[Scored] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outliers: int = 0
    first_outliers: np.ndarray | None = None
    """Their indices, a row for each."""
