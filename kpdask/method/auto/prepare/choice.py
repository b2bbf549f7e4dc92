"""Choose how the data are prepared: their columns, spikes, scales and transforms."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.engine.restaging import regrid
from kpdask.errors import OptionError
from kpdask.geometry.axes import Axes
from kpdask.method.auto.prepare.columns import Metadata, find_columns, with_groups
from kpdask.method.auto.prepare.pilots import Pilot
from kpdask.method.auto.prepare.profile import Profile, profile
from kpdask.method.auto.prepare.scaling import is_skewed, preparation_for
from kpdask.method.model.preparation import ANGLE, LOGARITHM, PLAIN, ROOT, Preparation
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import LOG, NONE, SQRT, TRANSFORMS, Settings

# A spike stands this many times as far from its neighbours as nine cells in ten do.
_JUMP, _FEWEST_JUMPS = 8, 30
# Fewer suspects than this could not teach a fit their pattern.
_FEWEST_HALVED = 8


@dataclass(frozen=True)
class _Suspects:
    rule: SpikeRule
    observed: int
    count: int


def choose_preparation(
    engine: Engine, given: Cells, settings: Settings, metadata: Metadata
) -> tuple[Preparation, Profile]:
    staged = given.staged
    (table,) = engine.each("Looking for columns", find_columns, metadata, [0], given, settings)
    found = engine.journal.step(partial(profile, engine, given, settings, table.axes))
    (window,) = engine.each("Sampling", _window, table.axes, [0], given, settings)
    (suspects,) = engine.each("Looking for spikes", _suspects, (found, table.axes), [window], given, settings)
    has_wild = bool((found.tame != found.ends)[found.observed > 0].any())
    is_beyond = (found.ends[:, 0] < found.far[:, 0]) | (found.ends[:, 1] > found.far[:, 1])
    may_have_more = is_beyond.any() and suspects.observed < staged.observed
    rule = suspects.rule if suspects.count or has_wild or may_have_more else None

    def candidate(form: np.ndarray | int, separate: bool) -> Preparation:
        return replace(preparation_for(found, table.axes, metadata.valid, form, separate), spikes=rule)

    scalings = [True] if table.is_mixed else [False, True] if table.may_differ else [False]
    options = [(form, each) for each in scalings for form in _forms(found, settings, table.is_mixed)]
    chosen, is_on_trial = candidate(*options[0]), suspects.count > 0
    if (len(options) > 1 or is_on_trial) and suspects.observed > suspects.count and chosen.scale.any():
        box = tuple(slice(*span) for span in window)
        pilot = Pilot(engine, regrid(engine, given, table.axes, box).cells(given), settings, found)
        if is_on_trial and pilot.foresees(chosen, replace(suspects.rule, halved=suspects.count >= _FEWEST_HALVED)):
            rule = replace(suspects.rule, jump=np.full(len(found.wild), np.inf)) if has_wild else None
        mixture = partial(candidate, separate=True) if table.is_mixed else None
        chosen = pilot.choose([candidate(*option) for option in options], mixture)
    if not chosen.separate and not table.is_certain and table.axes.groups:
        axes = with_groups(metadata.axes, staged.shape, ())
        found = profile(engine, given, settings, axes)
        if rule is not None:
            (pooled,) = engine.each("Looking for spikes", _suspects, (found, axes), [window], given, settings)
            # Suspects that were cleared stay so.
            rule = pooled.rule if rule is suspects.rule else replace(pooled.rule, jump=np.array([np.inf]))
        chosen = replace(preparation_for(found, axes, metadata.valid, int(chosen.form.max()), False), spikes=rule)
    if chosen.is_uniform and not chosen.spikes:
        # Those of all the cells, not of a sample.
        ones = np.ones(len(chosen.level))
        chosen = replace(chosen, level=staged.mean * ones, scale=staged.deviation * ones)
        chosen = chosen if chosen.axes.groups else replace(chosen, mean=staged.mean * ones)
    return chosen, found


def _forms(found: Profile, settings: Settings, is_mixed: bool) -> list[Any]:
    """Those worth comparing, each for all groups or as an array. The first is the default."""
    seen = found.observed > 0
    lowest, skewed = found.tame[:, 0], is_skewed(found)
    if settings.transform in (SQRT, LOG):
        if (lowest[seen] < 0).all() or ((lowest[seen] < 0).any() and not is_mixed):
            raise OptionError(
                f"--transform {settings.transform} needs values that are not negative, and there is "
                f"{lowest[seen].min():g}. Use --transform auto, or mark that value with --missing."
            )
        return [TRANSFORMS.index(settings.transform)]
    if settings.transform == NONE:
        return [PLAIN]
    if is_mixed:
        options = (ROOT, skewed), (LOGARITHM, skewed & (lowest > 0))
        return [PLAIN, *(np.where(where, form, PLAIN) for form, where in options if where.any())]
    levels = found.level[seen, PLAIN]
    # Groups that are each symmetric may still be skewed together.
    spread_out = len(levels) > 1 and levels.max() > 5 * np.median(levels) and found.observed.sum() > _FEWEST_JUMPS
    if (lowest[seen] < 0).any() or not (skewed[seen].mean() > 0.3 or spread_out):
        return [PLAIN]
    return [PLAIN, ROOT, *[LOGARITHM] * bool((lowest[seen] > 0).all())]


def _window(given: Cells, settings: Settings, axes: Axes, _: int) -> list[tuple[int, int]]:
    """A box of the regular grid that holds every group."""
    shape = given.staged.shape
    picks = choose_windows(given, settings, settings.work.pilot_cells, axes.groups, per_axis=1)
    sides = zip(picks, shape, axes.regular_shape(shape), strict=True)
    return [(int(pick[0]) * steps // n, (int(pick[-1]) + 1) * steps // n) for pick, n, steps in sides]


def _suspects(
    given: Cells, settings: Settings, shared: tuple[Profile, Axes], window: list[tuple[int, int]]
) -> _Suspects:
    (found, axes), box = shared, tuple(slice(*span) for span in window)
    rule = SpikeRule(found.wild, found.far, is_skewed(found), np.full(len(found.wild), np.inf))
    indices, values, away, _ = rule.measure(given, axes, box)
    groups, moved = np.broadcast_to(axes.group_of(indices, given.staged.shape), values.shape), np.abs(away) > 0
    sizes, counts = np.abs(away[moved]), np.bincount(groups[moved], minlength=len(rule.jump))
    ordered = np.append(sizes[np.lexsort((sizes, groups[moved]))], np.inf)
    usual = ordered[np.cumsum(counts) - counts + (0.9 * counts).astype(int)]
    testable = (counts >= _FEWEST_JUMPS) & np.isnan(found.level[:, ANGLE]) & (not settings.keep_outliers)
    rule = replace(rule, jump=np.where(testable, _JUMP * usual, np.inf))
    return _Suspects(rule, len(values), len(rule.find(given, axes, box)[1]))
