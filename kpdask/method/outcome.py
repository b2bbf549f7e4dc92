"""What a fit returns: the model, and the evidence for it."""

from dataclasses import dataclass

from kpdask.geometry.candidates import Scored
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.training import Trial


@dataclass(frozen=True)
class Outcome:
    ensemble: Ensemble
    selection: list[Scored]
    trials: list[Trial]
    held_out_cells: int
    error: float
    """The held-out mean squared error, in the members' units."""
    mean_error: float
    """The same for filling with the mean."""
    warnings: list[str]
    oversized_gaps: float = 0.0
    """The share of gap cells in holes far larger than those held out."""
