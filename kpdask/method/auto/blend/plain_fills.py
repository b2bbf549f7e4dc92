"""Put the mean, or a straight line, in the blend's place wherever the held-out cells favour it."""

import numpy as np

from kpdask.method.auto.blend.held_out_errors import Misses, root_mean_square
from kpdask.method.model.baseline import FITTED, LINE, MEAN, Baseline
from kpdask.method.model.ensemble import covering_factor
from kpdask.method.model.preparation import Preparation

# Errors that differ by less than this share of the mean's are alike but for rounding.
_ROUNDING = 1e-6
# The standard errors by which a single column must lose. Among many columns, chance gives one more than this.
_SIGNIFICANCE = 2.0
# Keeps the fourth power of a miss finite, beside a fill that is all but exact.
_FAR_BEHIND = 1e30


def winning_baseline(misses: Misses, preparation: Preparation) -> Baseline | None:
    """With it, the fill's held-out error is no more than that of either plain fill."""
    if not len(misses.fill):
        return None
    rivals = {MEAN: misses.mean}
    if misses.line is not None and not preparation.axes.angles and not preparation.axes.mirror:
        rivals[LINE] = misses.line
    overall = min(rivals, key=lambda kind: root_mean_square(rivals[kind]))
    to_match = root_mean_square(rivals[overall]) + _ROUNDING * root_mean_square(misses.mean)
    if not preparation.separate:
        if root_mean_square(misses.fill) <= to_match:
            return None
        return Baseline(np.array([overall]), np.array([_covering_std(rivals[overall])]))

    # Columns of unlike units are judged one by one, or the largest would decide for all.
    own = misses.by_column(misses.fill)
    errors = np.array([misses.by_column(rivals.get(kind)) for kind in (MEAN, LINE)])
    best = np.where(errors[1] < errors[0], LINE, MEAN)
    least = np.fmin(*errors) + _ROUNDING * errors[0]
    cells = np.bincount(misses.columns, minlength=len(own))
    is_beaten = (own > least) & _loses_clearly(misses, misses.under(Baseline(best, own)).fill, own)
    unit = np.nanmax(errors[0]) or 1.0
    # A column that has not lost beyond chance can only go to the plain fill that is best for the whole.
    best = np.where(is_beaten, best, overall)
    gains = np.nan_to_num(cells * ((own / unit) ** 2 - (np.where(best == LINE, errors[1], errors[0]) / unit) ** 2))
    excess = np.nansum(cells * (own / unit) ** 2) - cells.sum() * (to_match / unit) ** 2 - gains[is_beaten].sum()
    for column in np.argsort(-gains):
        if excess > 0 and gains[column] > 0 and not is_beaten[column]:
            is_beaten[column] = True
            excess -= gains[column]
    if not is_beaten.any():
        return None
    std = np.zeros(len(own))
    for column in np.flatnonzero(is_beaten):
        std[column] = _covering_std(rivals[best[column]][misses.columns == column])
    return Baseline(np.where(is_beaten, best, FITTED), std, preparation.axes.column)


def _loses_clearly(misses: Misses, rival: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each column. Only its holes are independent of each other."""
    count = len(misses.holes)
    unit = np.where(units > 0, units, 1)[misses.columns]
    losses = (misses.fill / unit) ** 2 - np.minimum(np.abs(rival) / unit, _FAR_BEHIND) ** 2
    cells_per_hole = np.bincount(misses.columns, minlength=count) / np.maximum(misses.holes, 1)
    chance = np.sqrt(np.bincount(misses.columns, losses**2, count) * cells_per_hole)
    bar = max(_SIGNIFICANCE, np.sqrt(2 * np.log(count)))
    return np.bincount(misses.columns, losses, count) > bar * chance


def _covering_std(misses: np.ndarray) -> float:
    """Where most misses are 0, the RMSE stands in, since some are not."""
    unit = root_mean_square(misses)
    if not unit:
        return 0.0
    return unit * (covering_factor(misses / unit, np.ones(len(misses))) ** 0.5 or 1.0)
