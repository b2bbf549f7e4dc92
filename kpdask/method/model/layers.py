"""A predictor as the model reads it: standardised, with stand-ins at its gaps, in dense tiles on a shelf."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpdask.basics import box_shape
from kpdask.engine.scratch import Shelf
from kpdask.errors import InputError
from kpdask.geometry.panels import Picks, crossing
from kpdask.geometry.tiling import Tiling


@dataclass(frozen=True)
class Traits:
    """What the fit found of a predictor. New data are read by them too."""

    centre: float = 0.0
    scale: float = 0.0
    """0 if it does not vary."""
    widths: tuple[float, ...] = ()
    """If it is noisy: along each axis of the data, the deviation of the Gaussian that smooths it."""
    is_class: bool = False

    @property
    def forms(self) -> int:
        """Its values, and any smoothed ones."""
        return 2 if self.widths else 1


class PredictorValues(NamedTuple):
    forms: np.ndarray
    """The first axis is that of `Traits.forms`."""
    doubt: np.ndarray
    """The deviation of a stand-in, and 0 where the predictor is observed."""


@dataclass(frozen=True)
class Layers:
    predictor: str
    """The name of its coordinate."""
    traits: Traits
    axes: tuple[int, ...]
    """Those of the data on which it lies, in rising order."""
    tiling: Tiling
    """Over those axes, with the indices of the given cells."""
    pieces: str
    """Their name on the shelf. Each has the forms of one tile, and then any doubt."""
    gaps: int

    @property
    def depth(self) -> int:
        return self.traits.forms + 1 if self.gaps else self.traits.forms

    def at(self, shelf: Shelf, indices: Picks) -> PredictorValues:
        """For listed cells, or for indices as `np.ix_` gives them. The values broadcast against those."""
        sides = zip(self.axes, self.tiling.shape, strict=True)
        # The members' array may have further columns, for which any value will do.
        own = [np.minimum(indices[axis], length - 1) for axis, length in sides]
        if own[0].ndim == 1:
            found = self._listed(shelf, own)
        else:
            shape = np.broadcast_shapes(*(index.shape for index in own))
            found = self._crossed(shelf, [index.ravel() for index in own]).reshape(self.depth, *shape)
        doubt = found[-1] if self.gaps else np.zeros((), np.float32)
        return PredictorValues(found[: self.traits.forms], doubt)

    def _listed(self, shelf: Shelf, indices: list[np.ndarray]) -> np.ndarray:
        found = np.empty((self.depth, len(indices[0])), np.float32)
        numbers = self.tiling.number_of(indices)
        for number in np.unique(numbers).tolist():
            here = np.flatnonzero(numbers == number)
            local = [index[here] % side for index, side in zip(indices, self.tiling.tile, strict=True)]
            found[:, here] = self._tile(shelf, number)[:, *local]
        return found

    def _crossed(self, shelf: Shelf, picks: list[np.ndarray]) -> np.ndarray:
        found = np.empty((self.depth, *map(len, picks)), np.float32)
        for number in self.tiling.touching(picks):
            spans = list(zip(picks, self.tiling.box(number), strict=True))
            here = [np.flatnonzero((pick >= span.start) & (pick < span.stop)) for pick, span in spans]
            local = [pick[at] - span.start for (pick, span), at in zip(spans, here, strict=True)]
            found[:, *crossing(here)] = self._tile(shelf, number)[:, *crossing(local)]
        return found

    def _tile(self, shelf: Shelf, number: int) -> np.ndarray:
        try:
            return shelf.get(self.pieces, number).reshape(self.depth, *box_shape(self.tiling.box(number)))
        except ValueError as error:
            raise InputError(f"The model is damaged: piece {number} of {self.pieces!r}. Fit it again.") from error
