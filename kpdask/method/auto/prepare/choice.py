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
from kpdask.method.auto.prepare.columns import FoundColumns, Metadata, with_groups
from kpdask.method.auto.prepare.far_values import may_be_spikes
from kpdask.method.auto.prepare.ordering import sorted_by_group
from kpdask.method.auto.prepare.pilots import Pilot
from kpdask.method.auto.prepare.profile import Profile, profile
from kpdask.method.auto.prepare.scaling import is_skewed, preparation_for, tail_of
from kpdask.method.model.preparation import LOGARITHM, PLAIN, ROOT, Preparation
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import LOG, NONE, SQRT, TRANSFORMS, Settings

# A spike stands this many times as far from its neighbours as nine cells in ten do.
_JUMP = 8
_FEWEST_JUMPS = 30
# Fewer suspects than this could not teach a fit their pattern.
_FEWEST_HALVED = 8
# The share of the cells whose distance from their neighbours counts as usual.
_USUAL_SHARE = 0.9
# Transforms of all groups are tried if this share of them is skewed, or the highest level is so many times the median.
_SKEWED_SHARE = 0.3
_SPREAD_OUT = 5


@dataclass(frozen=True)
class _Suspects:
    rule: SpikeRule
    observed: int
    count: int


def choose_preparation(
    engine: Engine, given: Cells, settings: Settings, metadata: Metadata, columns: FoundColumns
) -> tuple[Preparation, Profile]:
    staged = given.staged
    found = engine.journal.step(partial(profile, engine, given, settings, columns.axes, columns.without_spikes))
    ((window, suspects),) = engine.each("Looking for spikes", _first_look, (found, columns.axes), [0], given, settings)
    has_wild = bool((found.tame != found.ends)[found.observed > 0].any())
    is_beyond = (found.ends[:, 0] < found.far[:, 0]) | (found.ends[:, 1] > found.far[:, 1])
    may_have_more = is_beyond.any() and suspects.observed < staged.observed
    rule = None
    if suspects.count or has_wild or (may_have_more and may_be_spikes(engine, given, suspects.rule, columns.axes)):
        rule = suspects.rule

    def candidate(form: np.ndarray | int, separate: bool) -> Preparation:
        preparation = preparation_for(found, columns.axes, metadata.valid, form, separate)
        return replace(preparation, spikes=rule, tail=tail_of(found, has_one_unit=not columns.is_mixed))

    if columns.is_mixed:
        scalings = [True]
    elif columns.may_differ:
        scalings = [False, True]
    else:
        scalings = [False]
    options = [(form, separate) for separate in scalings for form in _forms(found, settings, columns.is_mixed)]
    chosen = candidate(*options[0])
    is_on_trial = suspects.count > 0
    if (len(options) > 1 or is_on_trial) and suspects.observed > suspects.count and chosen.scale.any():
        box = tuple(slice(*span) for span in window)
        pilot = Pilot(engine, regrid(engine, given, columns.axes, box).cells(given), settings, found)
        if is_on_trial and pilot.foresees(chosen, replace(suspects.rule, halved=suspects.count >= _FEWEST_HALVED)):
            rule = replace(suspects.rule, jump=np.full(len(found.wild), np.inf)) if has_wild else None
        mixture = partial(candidate, separate=True) if columns.is_mixed else None
        chosen = pilot.choose([candidate(*option) for option in options], mixture)
    if not chosen.separate and not columns.is_certain and columns.axes.groups:
        axes = with_groups(metadata.axes, staged.shape, ())
        found = profile(engine, given, settings, axes)
        if rule is not None:
            (pooled,) = engine.each("Looking for spikes", _suspects, (found, axes), [window], given, settings)
            # Suspects that were cleared stay so.
            rule = pooled.rule if rule is suspects.rule else replace(pooled.rule, jump=np.array([np.inf]))
        chosen = preparation_for(found, axes, metadata.valid, int(chosen.form.max()), False)
        chosen = replace(chosen, spikes=rule, tail=tail_of(found, has_one_unit=True))
    if chosen.is_uniform and not chosen.spikes:
        # Those of all the cells, not of a sample.
        ones = np.ones(len(chosen.level))
        chosen = replace(chosen, level=staged.mean * ones, scale=staged.deviation * ones)
        if not chosen.axes.groups:
            chosen = replace(chosen, mean=staged.mean * ones)
    return chosen, found


def _forms(found: Profile, settings: Settings, is_mixed: bool) -> list[Any]:
    """Those worth comparing, each for all groups or as an array. The first is the default."""
    seen = found.observed > 0
    lowest = found.tame[:, 0]
    skewed = is_skewed(found)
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
    spread_out = (
        len(levels) > 1 and levels.max() > _SPREAD_OUT * np.median(levels) and found.observed.sum() > _FEWEST_JUMPS
    )
    if (lowest[seen] < 0).any() or not (skewed[seen].mean() > _SKEWED_SHARE or spread_out):
        return [PLAIN]
    if (lowest[seen] > 0).all():
        return [PLAIN, ROOT, LOGARITHM]
    return [PLAIN, ROOT]


def _first_look(
    given: Cells, settings: Settings, shared: tuple[Profile, Axes], _: int
) -> tuple[list[tuple[int, int]], _Suspects]:
    window = _window(given, settings, axes=shared[1])
    return window, _suspects(given, settings, shared, window)


def _window(given: Cells, settings: Settings, axes: Axes) -> list[tuple[int, int]]:
    """A box of the regular grid that holds every group."""
    shape = given.staged.shape
    picks = choose_windows(given, settings, settings.work.pilot_cells, axes.groups, per_axis=1)
    sides = zip(picks, shape, axes.regular_shape(shape), strict=True)
    return [(int(pick[0]) * steps // n, (int(pick[-1]) + 1) * steps // n) for pick, n, steps in sides]


def _suspects(
    given: Cells, settings: Settings, shared: tuple[Profile, Axes], window: list[tuple[int, int]]
) -> _Suspects:
    found, axes = shared
    box = tuple(slice(*span) for span in window)
    rule = SpikeRule(found.wild, found.far, is_skewed(found), np.full(len(found.wild), np.inf))
    indices, values, away, _ = rule.measure(given, axes, box)
    groups = np.broadcast_to(axes.group_of(indices, given.staged.shape), values.shape)
    moved = np.abs(away) > 0
    sizes = np.abs(away[moved])
    counts = np.bincount(groups[moved], minlength=len(rule.jump))
    ordered = np.append(sorted_by_group(groups[moved], sizes), np.inf)
    usual = ordered[np.cumsum(counts) - counts + (_USUAL_SHARE * counts).astype(int)]
    # Where every value is to be kept, none is far.
    testable = (counts >= _FEWEST_JUMPS) & np.isfinite(found.far).any(axis=1)
    rule = replace(rule, jump=np.where(testable, _JUMP * usual, np.inf))
    _, spikes, _ = rule.find(given, axes, box)
    return _Suspects(rule, len(values), len(spikes))
