"""Choose, on held-out cells, the members that are worth blending."""

from collections.abc import Sequence

import numpy as np

from kpdask.method.model.member import Estimate
from kpdask.method.model.training import Training

_STEP_SIZES = (0.1, 0.4, 1.5)
_SIGNIFICANCE = 1.5
_FEW_HOLES = 200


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
    # Rounding must not decide between members that are exact.
    chosen = [int(np.argmin(np.maximum(errors, 1e-12)))]
    weights = [own_weight(values, estimate) for estimate in estimates]

    def parts(number: int) -> tuple[np.ndarray, np.ndarray]:
        share = weights[number] / estimates[number].variance.astype(np.float64)
        return share * (estimates[number].mean - values), share

    error, (miss, precision) = errors[chosen[0]], parts(chosen[0])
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
        miss, precision = miss + size * more_miss, precision + size * more_precision
        # A gain that rests on a few wild cells is luck.
        luck = np.std(before - (miss / precision) ** 2) / len(values) ** 0.5 * _SIGNIFICANCE * (least_gain > 0)
        if new_error + 1e-12 > min((error + 1e-12) * (1 - least_gain), error - luck if luck else np.inf):
            break
        error = new_error
        chosen.append(number)
    return chosen


def least_gain(training: Training) -> float:
    """What a member must take off the error. Few holes cannot show that, and then averaging is the safer bet."""
    held = training.held
    by_evidence = -0.01 if held.holes < _FEW_HOLES < len(held) / 10 else 0.0005 + 4 / max(1, len(held))
    return by_evidence + training.effort.member_gain * (1 + (by_evidence < 0))
