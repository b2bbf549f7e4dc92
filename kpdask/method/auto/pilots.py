"""Choose the preparation: look for spikes, and compare scalings and transforms by quick fits to one window."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kpdask.engine.cells import FOLDS, Cells
from kpdask.engine.core import Engine
from kpdask.engine.progress import log
from kpdask.engine.restaging import regrid
from kpdask.errors import OptionError
from kpdask.geometry.axes import Axes
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import Picks
from kpdask.kernels.folds import FoldRule
from kpdask.method.auto.columns import Hints, find_columns, with_groups
from kpdask.method.auto.fitter import Fitter
from kpdask.method.auto.profile import Profile, profile
from kpdask.method.auto.scaling import is_skewed, preparation_for
from kpdask.method.auto.screening import quick_request, screen, shortlist
from kpdask.method.auto.survey import begin_training
from kpdask.method.auto.weights import choose_members, learn_weights
from kpdask.method.model.blend import Blend
from kpdask.method.model.ensemble import Ensemble, calibrated
from kpdask.method.model.member import Query
from kpdask.method.model.preparation import ANGLE, LOGARITHM, PLAIN, ROOT, Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.model.spikes import SpikeRule
from kpdask.method.model.validation import choose_windows
from kpdask.method.settings import LOG, NONE, SQRT, TRANSFORMS, Settings

# A spike stands this many times as far from its neighbours as nine cells in ten do.
_JUMP, _FEWEST_JUMPS = 8, 30
# Suspects are real if a fit without them goes this share of the way to them.
_FORESEEN = 0.3
_FEWEST_JUDGES = 50
# What a transform, or a scale for each column, must take off the error.
_MARGIN = 0.02


@dataclass(frozen=True)
class _Suspects:
    rule: SpikeRule
    observed: int
    indices: Picks
    """Within the window."""
    values: np.ndarray
    expected: np.ndarray
    """What their neighbours hold."""


def choose_preparation(engine: Engine, given: Cells, settings: Settings, hints: Hints) -> tuple[Preparation, Profile]:
    staged = given.staged
    (table,) = engine.each("Looking for columns", find_columns, hints, [0], given, settings)
    found = engine.journal.step(partial(profile, engine, given, settings, table.axes))
    (window,) = engine.each("Sampling", _window, table.axes, [0], given, settings)
    (suspects,) = engine.each("Looking for spikes", _suspects, (found, table.axes), [window], given, settings)
    is_beyond = (found.ends[:, 0] < found.far[:, 0]) | (found.ends[:, 1] > found.far[:, 1])
    rule = suspects.rule if len(suspects.values) or (is_beyond.any() and suspects.observed < staged.observed) else None
    if (found.tame != found.ends)[found.observed > 0].any():
        rule = suspects.rule

    def candidate(form: np.ndarray | int, separate: bool) -> Preparation:
        return replace(preparation_for(found, table.axes, hints.valid, form, separate), spikes=rule)

    scalings = [True] if table.is_mixed else [False, True] if table.may_differ else [False]
    candidates = [candidate(form, each) for each in scalings for form in _forms(found, settings, table.is_mixed)]
    chosen = candidates[0]
    if (
        (len(candidates) > 1 or len(suspects.values))
        and suspects.observed > len(suspects.values)
        and chosen.scale.any()
    ):
        box = tuple(slice(*span) for span in window)
        pilot = _Pilot(engine, regrid(engine, given, table.axes, box).cells(given), settings, found, suspects)
        chosen = pilot.choose(
            candidates, partial(candidate, separate=True) if table.is_mixed else None, table.may_differ
        )
    if not chosen.separate and not table.is_certain and table.axes.groups:
        axes = with_groups(hints.axes, staged.shape, ())
        found = profile(engine, given, settings, axes)
        rule = (
            chosen.spikes
            and engine.each("Looking for spikes", _suspects, (found, axes), [window], given, settings)[0].rule
        )
        chosen = replace(preparation_for(found, axes, hints.valid, int(chosen.form.max()), False), spikes=rule)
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
    spread_out = len(levels) > 1 and levels.max() > 5 * np.median(levels) and found.observed.sum() > _FEWEST_JUDGES
    if (lowest[seen] < 0).any() or not (skewed[seen].mean() > 0.3 or spread_out):
        return [PLAIN]
    return [PLAIN, ROOT, *[LOGARITHM] * bool((lowest[seen] > 0).all())]


def _window(given: Cells, settings: Settings, axes: Axes, _: int) -> list[tuple[int, int]]:
    """A box of the regular grid that holds every group."""
    shape = given.staged.shape
    picks = choose_windows(given, settings, settings.effort.pilot_cells, axes.groups, per_axis=1)
    sides = zip(picks, shape, replace(axes, angles=()).working_shape(shape), strict=True)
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
    at, spikes, expected = rule.find(given, axes, box)
    return _Suspects(
        rule, len(values), tuple(i - span.start for i, span in zip(at, box, strict=True)), spikes, expected
    )


@dataclass(frozen=True)
class _Tried:
    misses: np.ndarray
    """At the held-out cells, in the data's units."""
    groups: np.ndarray
    at_suspects: np.ndarray
    blocks: list[tuple[Configuration, bool]]
    rule: FoldRule


@dataclass(frozen=True)
class _Pilot:
    engine: Engine
    window: Cells
    settings: Settings
    profile: Profile
    suspects: _Suspects

    def choose(
        self, candidates: list[Preparation], mixture: Callable[[np.ndarray], Preparation] | None, may_differ: bool
    ) -> Preparation:
        """With `mixture`, each group may also take the form that suits it best."""
        step = self.engine.journal.step
        first = step(partial(self._try, candidates[0], None))
        if len(first.misses) < _FEWEST_JUDGES:
            # With nothing to go by, a scale for each column does the least harm.
            return next(each for each in candidates if each.separate == may_differ)
        tried = [first, *(step(partial(self._try, each, first)) for each in candidates[1:])]
        if mixture and len(candidates) > 1:
            losses = np.array([self._losses(each).sum(axis=0) / 2 for each in tried])
            losses[0] -= 2 * _MARGIN
            forms = np.choose(losses.argmin(axis=0), [each.form for each in candidates])
            if not any(np.array_equal(forms, each.form) for each in candidates):
                candidates = [*candidates, mixture(forms)]
                tried.append(step(partial(self._try, candidates[-1], first)))
        scores = [
            self._score(t, mixture is None) + _MARGIN * (c.separate + c.form.any())
            for t, c in zip(tried, candidates, strict=True)
        ]
        log.debug("Preparations scored %s", np.round(np.subtract(scores, scores[0]), 3))
        best = int(np.argmin(np.round(scores, 6)))
        return self._acquitted(candidates[best], tried[best])

    def _losses(self, tried: _Tried) -> np.ndarray:
        """For each group, the logarithms of its mean squared error and of its squared mean absolute error."""
        counts = np.maximum(np.bincount(tried.groups, minlength=len(self.profile.observed)), 1)
        relative = np.abs(tried.misses) / self._deviations[tried.groups]
        means = (np.bincount(tried.groups, relative**power, len(counts)) / counts for power in (2, 1))
        return np.log([mean**power + 1e-12 for mean, power in zip(means, (1, 2), strict=True)])

    def _score(self, tried: _Tried, is_one_unit: bool) -> float:
        """Squared and absolute errors count alike, in each group's deviations and, if they share one, in their unit."""
        deviations = self._deviations[tried.groups]
        sizes = [np.abs(tried.misses) / unit for unit in (deviations, deviations.max())[: 1 + is_one_unit]]
        return float(np.mean([np.log([np.mean(size**2) + 1e-12, np.mean(size) ** 2 + 1e-12]) for size in sizes]))

    @property
    def _deviations(self) -> np.ndarray:
        scale = self.profile.scale[:, PLAIN]
        return np.where((scale > 0) & (self.profile.observed >= 5), scale, np.nanmax(scale) or 1.0)

    def _acquitted(self, preparation: Preparation, tried: _Tried) -> Preparation:
        suspects, rule = self.suspects, preparation.spikes
        tested = ~np.isnan(suspects.expected) & (suspects.values != suspects.expected)
        if rule is None or not tested.any():
            return preparation
        foreseen = (tried.at_suspects - suspects.expected)[tested] / (suspects.values - suspects.expected)[tested]
        if np.median(foreseen) < _FORESEEN:
            return preparation
        has_wild = (self.profile.tame != self.profile.ends)[self.profile.observed > 0].any()
        return replace(preparation, spikes=replace(rule, jump=np.full(len(rule.jump), np.inf)) if has_wild else None)

    def _try(self, preparation: Preparation, first: _Tried | None) -> _Tried:
        """The first candidate finds the folds and the blocks, and the others use them."""
        engine, shape, axes = self.engine, self.window.staged.shape, replace(preparation.axes, steps=None)
        preparation, effort = replace(preparation, axes=axes), replace(self.settings.effort, climbs=1, most_scored=60)
        blocks = tuple(block for block in self.settings.blocks if all(map(operator.le, block, shape)))
        settings = Settings(seed=self.settings.seed, blocks=blocks, effort=effort)
        cells = Prepared.of(self.window, preparation, prepare(engine, self.window, preparation)).cells
        cells = replace(cells, folds=engine.journal.fresh_name(FOLDS))
        gaps = self.profile.gaps.reshape(axes.columns_in(shape), -1).sum(axis=1)
        fitter = Fitter(**vars(begin_training(engine, cells, settings, axes, gaps, first.rule if first else None)[0]))
        held, chosen = fitter.held, first.blocks if first else []
        if first is None and len(held) >= _FEWEST_JUDGES:
            screened = screen(fitter, shortlist(fitter))
            best = (
                choose_members(held.values, [entry.estimate for entry in screened], effort.pilot_blocks, 0.01)
                if screened
                else []
            )
            chosen = [(screened[at].configuration, screened[at].shifted) for at in best]
        if not chosen:
            return _Tried(np.empty(0), np.empty(0, int), np.empty(0), [], held.rule)
        judged = fitter.judge([[term] for term in fitter.fit([quick_request(fitter, *each) for each in chosen])])
        estimates = [entry.estimate for entry in judged]
        weights = learn_weights(held.values, estimates, held.holes)
        ensemble = Blend(members=tuple(entry.member for entry in judged), weights=weights[:, None])
        ensemble = calibrated(ensemble, held.values, ensemble.combine(estimates))
        mean, variance, _ = ensemble.combine(estimates)
        real = np.ones(len(held), bool)
        if axes.angles and axes.column is not None:
            real = (held.indices[axes.column] < shape[axes.column]) & ~np.isin(held.indices[axes.column], axes.angles)
        groups = np.broadcast_to(axes.group_of(held.indices, shape), real.shape)[real]
        filled = preparation.bounded(preparation.back(groups, mean[real], variance[real])[0], groups)
        misses = filled - preparation.back(groups, held.values[real], None)[0]
        at = self.suspects.indices
        (estimate,) = engine.each("Validating", _estimate_at, (ensemble, at), [0], cells)
        return _Tried(misses, groups, preparation.back(axes.group_of(at, shape), estimate, None)[0], chosen, held.rule)


def _estimate_at(cells: Cells, shared: tuple[Ensemble, Picks], _: int) -> np.ndarray:
    return shared[0].estimate(cells, Query(shared[1])).mean
