"""Choose, on held-out cells, the members that are worth blending."""

from collections.abc import Sequence

import numpy as np

from kpdask.method.model.member import Estimate
from kpdask.method.model.training import Training

# The multiples of its own weight at which a member is tried.
_STEP_SIZES = (0.1, 0.4, 1.5)
# A gain must be this many standard errors, since one that rests on a few wild cells is luck.
_SIGNIFICANCE = 1.5
# Errors below this count as equal, so that rounding does not decide between members that are exact.
_EXACT = 1e-12
# So few holes, of so many cells each, cannot show a gain. A member is then let in even at a small loss.
_FEW_HOLES = 200
_CELLS_PER_HOLE = 10
_TOLERATED_LOSS = 0.01
# Otherwise it must gain this share of the error, and more by what chance gains on few cells.
_SMALLEST_GAIN = 0.0005
_CHANCE_CELLS = 4


def own_weight(values: np.ndarray, estimate: Estimate) -> float:
    """The weight that makes a member's variance agree with its errors."""
    if not len(values):
        return 1.0
    error = np.mean((values - estimate.mean) ** 2, dtype=np.float64)
    return float(np.mean(estimate.variance, dtype=np.float64) / (error + 1e-14))


def choose_members(values: np.ndarray, estimates: Sequence[Estimate], most: int, least_gain: float) -> list[int]:
    """Start from the best member and add whichever helps most, while it cuts the error by `least_gain`."""
    if not len(values):
        return list(range(min(most, len(estimates))))
    errors = [float(np.mean((values - estimate.mean) ** 2, dtype=np.float64)) for estimate in estimates]
    chosen = [int(np.argmin(np.maximum(errors, _EXACT)))]
    weights = [own_weight(values, estimate) for estimate in estimates]

    def parts(number: int) -> tuple[np.ndarray, np.ndarray]:
        share = weights[number] / estimates[number].variance.astype(np.float64)
        return share * (estimates[number].mean - values), share

    error = errors[chosen[0]]
    miss, precision = parts(chosen[0])
    while len(chosen) < min(most, len(estimates)):
        options = []
        for number in (n for n in range(len(estimates)) if n not in chosen):
            more_miss, more_precision = parts(number)
            for size in _STEP_SIZES:
                blended = (miss + size * more_miss) / (precision + size * more_precision)
                options.append((float(blended @ blended) / len(values), number, size))
        new_error, number, size = min(options)
        more_miss, more_precision = parts(number)
        before = (miss / precision) ** 2
        miss = miss + size * more_miss
        precision = precision + size * more_precision
        bar = (error + _EXACT) * (1 - least_gain)
        if least_gain > 0:
            luck = np.std(before - (miss / precision) ** 2) / len(values) ** 0.5 * _SIGNIFICANCE
            if luck:
                bar = min(bar, error - luck)
        if new_error + _EXACT > bar:
            break
        error = new_error
        chosen.append(number)
    return chosen


def least_gain(training: Training) -> float:
    """What a member must take off the error. Few holes cannot show that, and then averaging is the safer bet."""
    held = training.held
    if held.holes < _FEW_HOLES < len(held) / _CELLS_PER_HOLE:
        return 2 * training.effort.member_gain - _TOLERATED_LOSS
    return _SMALLEST_GAIN + _CHANCE_CELLS / max(1, len(held)) + training.effort.member_gain
