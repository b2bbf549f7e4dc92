"""How an update changes the steps of a result."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class StepChange:
    """What lies at each index along one dimension, once the update is done."""

    dim: str
    first: int
    """Before this index nothing changes."""
    stored: np.ndarray
    """For each index from `first` to the end: the one that its step had before, or ABSENT."""
    fresh: np.ndarray
    """The rising indices whose cells are written anew."""

    @property
    def length(self) -> int:
        return self.first + len(self.stored)

    @property
    def changed(self) -> np.ndarray:
        """The fresh indices, and those whose steps have moved."""
        indices = np.arange(self.first, self.length)
        return np.union1d(self.fresh, indices[self.stored != indices])

    def stored_at(self, span: slice) -> np.ndarray:
        indices = np.arange(span.start, span.stop)
        is_near = indices >= self.first
        indices[is_near] = self.stored[indices[is_near] - self.first]
        return indices

    def fresh_within(self, span: slice) -> slice:
        """The part of `fresh` that lies in the span."""
        return slice(*np.searchsorted(self.fresh, [span.start, span.stop]).tolist())
