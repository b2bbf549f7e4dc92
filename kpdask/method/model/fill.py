"""The finished values of a box or of listed cells, in the data's units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpdask.basics import Box, box_shape
from kpdask.engine.cells import Cells
from kpdask.geometry.panels import Picks
from kpdask.geometry.tiling import box_indices
from kpdask.method.model.ensemble import Ensemble

FILLED, IRRECOVERABLE, MASKED = 1, 2, 3


@dataclass(frozen=True)
class Finish:
    dtype: str
    denoise: bool = False
    std: bool = False
    clip: tuple[float, float] | None = None


class Filled(NamedTuple):
    values: np.ndarray
    flags: np.ndarray
    std: np.ndarray | None


def fill_box(cells: Cells, ensemble: Ensemble, finish: Finish, box: Box) -> Filled:
    shape = box_shape(box)
    values, flags, std = _estimate(cells, ensemble, finish, box_indices(box), crossed=True)
    cells.paste(box, flags, None if finish.denoise else values, None if finish.denoise else std)
    if cells.staged.masked:
        _mask(Filled(values, flags, std), cells.allowed(box).ravel())
    return Filled(values.reshape(shape), flags.reshape(shape), None if std is None else std.reshape(shape))


def fill_points(cells: Cells, ensemble: Ensemble, finish: Finish, indices: Picks) -> Filled:
    """The estimate, whether or not the cell was observed."""
    filled = _estimate(cells, ensemble, finish, indices, crossed=False)
    _mask(filled, cells.allowed_at(indices))
    return filled


def _estimate(cells: Cells, ensemble: Ensemble, finish: Finish, indices: Picks, crossed: bool) -> Filled:
    mean, variance, seen = ensemble.estimate(cells, indices, crossed, finish.std)
    values = mean.astype(finish.dtype, copy=False)
    values *= ensemble.scale
    values += ensemble.centre
    flags = np.full(len(values), FILLED, np.uint8)
    if not seen.all():
        values[~seen], flags[~seen] = ensemble.observed_mean, IRRECOVERABLE
    if finish.clip:
        np.clip(values, *finish.clip, out=values)
    return Filled(values, flags, np.sqrt(variance, dtype=finish.dtype) * ensemble.scale if finish.std else None)


def _mask(filled: Filled, allowed: np.ndarray) -> None:
    filled.values[~allowed], filled.flags[~allowed] = np.nan, MASKED
    if filled.std is not None:
        filled.std[~allowed] = np.nan
