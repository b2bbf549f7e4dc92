"""The preparations that a profile allows."""

from dataclasses import replace
from typing import Any

import numpy as np

from kpdask.basics import Shape
from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.geometry.axes import Axes
from kpdask.method.auto.prepare.mirror_search import diagonal_of_new_data, is_symmetric
from kpdask.method.auto.prepare.profile import Profile, profile
from kpdask.method.model.preparation import ANGLE, LOGARITHM, PLAIN, ROOT, Preparation
from kpdask.method.settings import Settings

# With fewer observed cells, equal values or one sign may be chance.
_PLAINLY = 30
# Above this skewness, a transform is worth trying.
_SKEWED = 0.75
# Amounts have a long tail if its far end is so many times their mean. An exponential's is 7 times, and up to about
# here the peaks of flows and loads are as foreseeable as the rest.
_LONG_TAIL = 20
# A few equal values say little, but all that can be said is near them: within this share of their level.
_EQUAL_VALUES_SCALE = 1e-3
# In the fitted deviations: a drift of the seasons stays well within these, and another unit seldom does.
_FARTHEST = 6.0
_NARROWEST = 0.02


def is_skewed(profile: Profile) -> np.ndarray:
    """Whether each group is an amount with a long upper tail."""
    return (profile.tame[:, 0] >= 0) & (profile.skew > _SKEWED) & (profile.observed >= _PLAINLY)


def preparation_for(
    profile: Profile, axes: Axes, valid: np.ndarray, form: np.ndarray | int, separate: bool
) -> Preparation:
    """With a level and a scale for each group if `separate`, and otherwise one for all."""
    every = np.arange(len(profile.observed))
    seen = ~np.isnan(profile.level[:, PLAIN])
    is_angle = ~np.isnan(profile.level[:, ANGLE])
    lowest, highest = profile.tame.T
    is_constant = (lowest == highest) & (profile.observed >= _PLAINLY) & ~is_angle
    fitted = seen & ~is_constant
    if not fitted.any():
        fitted = seen
    form = np.where(is_angle, ANGLE, np.where(is_constant, PLAIN, form))
    form = np.where(np.isnan(profile.level[every, form]) & (seen | separate), PLAIN, form)
    shift = np.nan_to_num(profile.shift[every, form])
    level = np.nan_to_num(profile.level[every, form])
    scale = np.nan_to_num(profile.scale[every, form])
    mean = np.where(is_angle, -shift, profile.level[:, PLAIN])
    mean = np.where(seen, mean, np.average(mean[seen], weights=profile.observed[seen]))
    enough = profile.observed >= _PLAINLY
    if separate:
        scale = np.where(scale > 0, scale, _EQUAL_VALUES_SCALE * np.where(level, np.abs(level), 1.0))
        level = np.where(seen, level, mean)
        positive = enough & (lowest >= 0)
        negative = enough & (highest <= 0)
    else:
        weights = np.where(fitted, profile.observed, 0)
        centre = np.average(level, weights=weights)
        unit = np.abs([level, scale]).max() or 1.0
        spread = unit * np.average((scale / unit) ** 2 + ((level - centre) / unit) ** 2, weights=weights) ** 0.5
        level = np.where(is_constant, level, centre)
        scale = np.full(len(every), spread or 1.0)
        plainly = profile.observed.sum() >= _PLAINLY
        positive = np.full(len(every), plainly and (lowest[seen] >= 0).all())
        # Among others that go below zero, a column shows a floor only by resting on it.
        positive |= enough & (lowest == 0)
        negative = np.full(len(every), plainly and (highest[seen] <= 0).all())
    level = np.where(is_constant, lowest, level)
    scale = np.where(is_constant, 0, scale)
    low, high = np.repeat(valid, len(every) // len(valid), axis=0).T
    low = np.maximum(low, np.where(positive | (form == ROOT) | (form == LOGARITHM), 0, -np.inf))
    high = np.minimum(high, np.where(negative, 0, np.inf))
    turn = np.where(lowest < 0, -180.0, 0.0)
    return Preparation(
        axes=axes,
        form=form,
        shift=shift,
        level=level,
        scale=scale,
        mean=mean,
        low=np.where(is_angle, turn, low),
        high=np.where(is_angle, turn + 360, high),
        tail=np.full(len(every), np.inf),
        widening=np.ones(len(every)),
        known=seen | (not separate),
        separate=separate,
    )


def tail_of(profile: Profile, has_one_unit: bool) -> np.ndarray:
    """For each group of amounts with a long tail, where estimates begin to be tempered."""
    top = profile.top
    mean = np.nan_to_num(profile.level[:, PLAIN])
    are_amounts = profile.tame[:, 0] >= 0
    if has_one_unit:
        top = np.full(len(top), profile.pooled_top)
        mean = np.average(mean, weights=profile.observed)
        are_amounts &= are_amounts.all()
    return np.where(are_amounts & (top > _LONG_TAIL * mean), top, np.inf)


def adapted(
    engine: Engine, preparation: Preparation, old: Shape, new: Cells, time: Axes, foreign: Shape = ()
) -> tuple[Preparation, np.ndarray]:
    """For new data, whose steps are those of `time`. Also says which groups lie far from the fitted ones.

    Groups along a `foreign` axis are other ones, even if they are as many.
    """
    axes = preparation.axes.for_steps_of(time)
    if axes.mirror and not is_symmetric(engine, new, axes):
        axes = replace(axes, mirror=())
    preparation = replace(preparation, diagonal=diagonal_of_new_data(engine, new, axes, preparation.diagonal))
    staged = new.staged
    if not axes.groups and not preparation.spikes and np.isinf([preparation.low, preparation.high]).all():
        moved = replace(preparation, axes=axes, mean=np.array([staged.mean]))
        return moved, _strays(moved, staged.mean, staged.deviation, staged.observed)
    found = profile(engine, new, Settings(keep_outliers=preparation.spikes is None), axes)
    has_other_groups = any(staged.shape[axis] != old[axis] or axis in foreign for axis in axes.groups)
    moved = _for_profile(preparation, found, axes, has_other_groups)
    own = np.arange(len(moved.form)), moved.form
    return moved, _strays(moved, found.level[own], found.scale[own], found.observed)


def _strays(preparation: Preparation, level: Any, scale: Any, observed: Any) -> np.ndarray:
    """The level and the scale are in each group's form, and NaN where its values cannot take that."""
    unit = preparation.scale
    is_judged = (observed > 0) & (unit > 0) & (preparation.form != ANGLE)
    divisor = np.where(unit, unit, 1)
    distance = np.where(is_judged, (level - preparation.level) / divisor, 0)
    spread = np.where(is_judged, scale / divisor, 0)
    if not preparation.separate and len(unit) > 1:
        # Groups that share one scale differ among themselves, so they are judged together.
        size = np.average(np.hypot(distance, spread) ** 2, weights=np.where(is_judged, observed, 0) + 1e-9) ** 0.5
        return is_judged & ~(size <= _FARTHEST)
    is_narrow = (observed >= _PLAINLY) & (spread > 0) & (spread < _NARROWEST)
    return ~(np.hypot(distance, spread) <= _FARTHEST) | is_narrow


def _for_profile(preparation: Preparation, found: Profile, axes: Axes, has_other_groups: bool) -> Preparation:
    if has_other_groups:
        form = int(preparation.form.min()) if preparation.form.min() == preparation.form.max() else PLAIN
        fresh = preparation_for(found, axes, np.array([[-np.inf, np.inf]]), form, preparation.separate)
        if (preparation.tail == preparation.tail[0]).all():
            fresh = replace(fresh, tail=np.full(len(fresh.tail), preparation.tail[0]))
        if preparation.separate:
            return fresh
        # The groups share the level and the scale that were fitted.
        varied = np.argmax(preparation.scale)
        level = np.where(fresh.scale > 0, preparation.level[varied], fresh.level)
        scale = np.where(fresh.scale > 0, preparation.scale[varied], fresh.scale)
        return replace(fresh, level=level, scale=scale)
    lowest, highest = found.tame.T
    seen = found.observed > 0
    is_angle = preparation.form == ANGLE
    mean = np.where(seen & ~is_angle, found.level[:, PLAIN], preparation.mean)
    # The members know nothing of a group that was constant or empty, so it can only be given its mean.
    unfitted = seen & ((preparation.scale == 0) | ~preparation.known)
    return replace(
        preparation,
        axes=axes,
        mean=mean,
        level=np.where(unfitted, mean, preparation.level),
        scale=np.where(unfitted, 0, preparation.scale),
        known=np.where(unfitted, lowest == highest, preparation.known),
        low=np.where((lowest < preparation.low) & ~is_angle, -np.inf, preparation.low),
        high=np.where((highest > preparation.high) & ~is_angle, np.inf, preparation.high),
        spikes=preparation.spikes and replace(preparation.spikes, wild=found.wild, far=found.far),
    )
