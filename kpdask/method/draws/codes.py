"""Draws of classes, which are codes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from kpdask.method.model.classes import Classes, Evidence, neighbours_of
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.fill import OutputRules, estimate_on_grid
from kpdask.method.model.member import Query
from kpdask.method.model.prepared import Prepared


@dataclass(frozen=True)
class CodeDraws:
    classes: Classes
    places: np.ndarray
    """Of its own cells, among some listed gaps."""
    evidence: Evidence | None
    """Where the classes have weights for it. Otherwise they are drawn as numbers, and rounded."""

    @classmethod
    def of(cls, prepared: Prepared, ensemble: Ensemble, classes: Classes, gaps: Query) -> "CodeDraws":
        places = np.flatnonzero(classes.covers(gaps))
        if not classes.weights or not len(places):
            return cls(classes, places, None)
        own = Query(tuple(index[places] for index in gaps.indices))
        mean, std, _ = estimate_on_grid(prepared, ensemble, OutputRules("float64"), own)
        assert std is not None
        neighbours = neighbours_of(prepared, classes.axis, own)
        return cls(classes, places, Evidence(mean, np.broadcast_to(std, mean.shape), *neighbours))

    def drawn(self, values: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """From the draws that its cells would have as numbers, and their normal scores."""
        if self.evidence is None:
            numbers = self.classes.nearest(values)
        else:
            numbers = self.classes.at_quantiles(self.evidence, ndtr(scores))
        return np.array(self.classes.codes)[numbers]
