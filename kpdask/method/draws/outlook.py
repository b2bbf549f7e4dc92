"""What a fill says of each of its cells, in the terms by which their errors are told apart."""

from typing import NamedTuple

import numpy as np

from kpdask.geometry.panels import Picks
from kpdask.method.model.preparation import ANGLE, LOGARITHM, ROOT
from kpdask.method.model.prepared import Prepared


class Outlook(NamedTuple):
    """Flat arrays. The first four are in the data's units, and the next two in the members'."""

    fill: np.ndarray
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray
    level: np.ndarray
    variance: np.ndarray
    """It grows with a gap's depth, and under a transform not with its level."""
    column: np.ndarray

    @classmethod
    def of(cls, prepared: Prepared, indices: Picks, fill: np.ndarray, std: np.ndarray) -> "Outlook":
        """The indices are those of listed cells."""
        preparation = prepared.preparation
        axes = preparation.axes
        groups = axes.group_of(indices, prepared.given.staged.shape)
        level = preparation.forward(fill, groups)
        deviation = std / np.where(preparation.scale > 0, preparation.scale, 1)[groups]
        if np.isin(preparation.form, (ROOT, LOGARITHM)).any():
            in_form = preparation.forward(fill + std, groups) - level
            deviation = np.where(preparation.form[groups] == ANGLE, deviation, in_form)
        # A turn has no ends, and a --clip may have let a fill beyond the bounds that were found.
        is_angle = preparation.form == ANGLE
        low = np.minimum(np.where(is_angle, -np.inf, preparation.low)[groups], fill)
        high = np.maximum(np.where(is_angle, np.inf, preparation.high)[groups], fill)
        column = 0 if axes.column is None else indices[axes.column]
        return cls(*np.broadcast_arrays(fill, std, low, high, level, np.nan_to_num(deviation) ** 2, column))

    def at(self, where: np.ndarray) -> "Outlook":
        return Outlook(*(each[where] for each in self))
