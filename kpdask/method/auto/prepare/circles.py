"""Tell degrees on a circle from other numbers: they leave their range at one end, and come back in at the other."""

import numpy as np

_TURN = 360.0
# The values must come this near to closing the circle. The points of a compass rose of 16 do.
_WIDEST_SEAM = 45.0
# A step of more than a turn less this crosses the seam. It is set beside as wide a band of steps from half a turn on.
_BAND = 60.0
# Of any other numbers, the longer steps are the rarer. There must be so many, and so many times as many.
_FEWEST_CROSSINGS = 4
_TIMES_AS_MANY = 1.5
# Something that is switched off and on rests at one end. An angle passes the seam at about its usual pace.
_USUAL_SHARE = 0.9
_TIMES_USUAL = 4


def may_be_degrees(low: float, high: float) -> bool:
    """From 0 to 360, or from -180 to 180."""
    start = 0 if low >= 0 else -_TURN / 2
    return bool(low >= start and high <= start + _TURN and high - low >= _TURN - _WIDEST_SEAM)


def is_circle(first: np.ndarray, second: np.ndarray) -> bool:
    """Given pairs of successive values."""
    steps = np.abs(second - first)
    is_crossing = steps >= _TURN - _BAND
    halfway = np.count_nonzero((steps > _TURN / 2) & (steps <= _TURN / 2 + _BAND))
    if np.count_nonzero(is_crossing) < max(_FEWEST_CROSSINGS, _TIMES_AS_MANY * halfway):
        return False
    others = steps[~is_crossing & (steps > 0)]
    if len(others) < _FEWEST_CROSSINGS:
        return False
    return bool(np.median(_TURN - steps[is_crossing]) <= _TIMES_USUAL * np.quantile(others, _USUAL_SHARE))
