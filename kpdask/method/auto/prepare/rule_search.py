"""Find the rules that all observed cells keep: a sample shows them beyond chance, and no other cell breaks them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from math import log

import numpy as np
from scipy.special import ndtr

from kpdask.engine.cells import Cells
from kpdask.engine.core import Engine
from kpdask.errors import OptionError
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import sample_windows
from kpdask.geometry.tiling import Tiling, box_indices, tile_spanning
from kpdask.kernels import streams
from kpdask.kernels.kriging import nearest_observed
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.model.keeping import observed_lines
from kpdask.method.model.rules import LONGEST_REACH, ExactSum, NeverFalls, Order, Rule
from kpdask.method.settings import COUNTER, Settings

# Every pair of columns is compared, so they must be few.
_MOST_COLUMNS = 64
_SAMPLE_CELLS = 200_000
_CHECKED_AT_ONCE = 1_000_000
# A series that rose at random would rise so many times in a row once in a billion.
_FEWEST_RISES = 30
# An order needs this many breaches to have been expected, and one more for each e-fold of the pairs that were tried.
_EXPECTED_BREACHES = 5
_USUAL_DIFFERENCES = (0.02, 0.98)
# A sum is sought in whole rows, of which there must be this many more than columns.
_SPARE_ROWS = 20
# A column is nearly a sum of others if they leave less than this share of its deviation, and a slope nearly whole
# within this. The sum must then hold to the rounding, and each part vary by so many times that.
_NEARLY_EXPLAINED = 0.1
_NEARLY_WHOLE = 0.1
_LEAST_PART = 2
# Values with more decimals count as unrounded, to the precision of a float32.
_MOST_DECIMALS = 6
_FLOAT_ROUNDING = 2.0**-22


def find_rules(engine: Engine, given: Cells, settings: Settings, axes: Axes, metadata: Metadata) -> tuple[Rule, ...]:
    count = axes.columns_in(given.staged.shape)
    kinds = dict(metadata.kinds)
    if kinds and not metadata.has_columns:
        kinds = dict.fromkeys(range(count), kinds[0])
    named = [NeverFalls((column,), may_reset=True) for column, kind in kinds.items() if kind == COUNTER]
    if axes.time is None or given.staged.is_sparse or axes.mirror:
        if named:
            raise OptionError("--kind names a counter, but these data are no series through time. Leave it out.")
        return ()
    shown = []
    if count <= _MOST_COLUMNS:
        (shown,) = engine.each("Looking for rules", _shown_in_sample, axes, [0], given, settings)
    shown = [rule for rule in shown if not (isinstance(rule, NeverFalls) and rule.columns[0] in kinds)]
    return those_that_hold(engine, given, axes, shown + named)


def those_that_hold(engine: Engine, given: Cells, axes: Axes, rules: Sequence[Rule]) -> tuple[Rule, ...]:
    """In all of `given`, whose gaps also set how far a counter must look."""
    if not rules:
        return ()
    shape = axes.regular_shape(given.staged.shape)
    tiling = Tiling(shape, tile_spanning(shape, _CHECKED_AT_ONCE, axes.groups[:1]))
    found = engine.each("Checking rules", _check, (axes, list(rules)), range(len(tiling)), given, tiling)
    holds, longest = zip(*found, strict=True)
    # A gap that meets the edge of a box goes on in the next, and one that fills a box may go on for any length.
    assert axes.time is not None
    reach = 2 * max(longest) + 1 if max(longest) < tiling.tile[axes.time] else LONGEST_REACH
    kept = [rule for rule, is_kept in zip(rules, np.all(holds, axis=0), strict=True) if is_kept]
    reach = min(reach, LONGEST_REACH)
    return tuple(replace(rule, reach=reach) if isinstance(rule, NeverFalls) else rule for rule in kept)


def _check(given: Cells, tiling: Tiling, shared: tuple[Axes, list[Rule]], number: int) -> tuple[list[bool], int]:
    """Whether each rule holds in a box, and the longest gap of a counter there."""
    axes, rules = shared
    lines = observed_lines(given, axes, box_indices(tiling.box(number)))
    counters = [rule.columns[0] for rule in rules if isinstance(rule, NeverFalls)]
    longest = 0
    if counters:
        before, after = nearest_observed(np.where(np.isnan(lines[counters]), np.nan, 0).astype(np.float32))
        longest = int((after - before).max()) - 1
    return [rule.holds(lines[list(rule.columns)]) for rule in rules], longest


def _shown_in_sample(given: Cells, settings: Settings, axes: Axes, _: int) -> list[Rule]:
    shape = axes.regular_shape(given.staged.shape)
    picks = sample_windows(shape, _SAMPLE_CELLS, settings.random(streams.RULE_SAMPLE), entire=axes.groups[:1])
    lines = observed_lines(given, axes, picks)
    flat = lines.reshape(len(lines), -1)
    varied = [column for column, values in enumerate(flat) if column not in axes.angles and _varies(values)]
    # In units of the largest value, so that squares neither overflow nor vanish.
    unit = np.nanmax(np.abs(flat[varied]), initial=0.0)
    counters = [NeverFalls((column,)) for column in varied if _is_counter(lines[column])]
    return [*_sums(flat, varied, unit), *_orders(flat / (unit or 1), varied), *counters]


def _varies(values: np.ndarray) -> bool:
    seen = values[~np.isnan(values)]
    return len(seen) > 1 and seen.min() < seen.max()


def _is_counter(lines: np.ndarray) -> bool:
    rises = np.count_nonzero(np.diff(np.fmax.accumulate(lines, axis=-1), axis=-1) > 0)
    return bool(rises >= _FEWEST_RISES) and NeverFalls((0,)).holds(lines)


def _orders(flat: np.ndarray, columns: list[int]) -> Iterator[Order]:
    pairs = list(permutations(columns, 2))
    for pair in pairs:
        lower, upper = flat[list(pair)]
        if not (lower > upper).any() and _expected_breaches(lower, upper) >= _EXPECTED_BREACHES + log(len(pairs)):
            yield Order(pair)


def _expected_breaches(lower: np.ndarray, upper: np.ndarray) -> float:
    """The fewer of those if the columns were unrelated, and if their difference were Gaussian.

    So neither columns that lie far apart have an order, nor two sensors with an offset between them.
    """
    both = ~np.isnan(lower + upper)
    lower = lower[both]
    upper = upper[both]
    if not _varies(upper - lower):
        return 0.0
    # One spike would make the difference seem wide, and quick to change.
    difference = np.clip(upper - lower, *np.quantile(upper - lower, _USUAL_DIFFERENCES))
    if not _varies(difference):
        return 0.0
    apart = difference - difference.mean()
    if_unrelated = np.searchsorted(np.sort(upper), lower).mean() / len(upper)
    if_gaussian = ndtr(-difference.mean() / apart.std())
    # A difference that wanders slowly is seen afresh only now and then.
    persistence = max(0.0, apart[1:] @ apart[:-1] / (apart @ apart))
    return float(min(if_unrelated, if_gaussian) * len(apart) * (1 - persistence) / (1 + persistence))


def _sums(flat: np.ndarray, columns: list[int], unit: float) -> Iterator[ExactSum]:
    """Each column is regressed on those before it that were no sums themselves."""
    earlier: list[int] = []
    for column in columns:
        rows = flat[[*earlier, column]]
        rows = rows[:, ~np.isnan(rows).any(axis=0)]
        if rows.shape[1] < len(rows) + _SPARE_ROWS:
            continue
        centred = (rows - rows.mean(axis=1, keepdims=True)) / unit
        slopes, *_ = np.linalg.lstsq(centred[:-1].T, centred[-1])
        is_explained = np.std(centred[-1] - slopes @ centred[:-1]) < _NEARLY_EXPLAINED * centred[-1].std()
        rule = None
        if is_explained and (np.abs(slopes - slopes.round().clip(-1, 1)) < _NEARLY_WHOLE).all():
            rule = _sum_of([*earlier, column], np.append(slopes.round(), -1).astype(int), rows, unit)
        if rule is None:
            earlier.append(column)
        else:
            yield rule


def _sum_of(columns: list[int], signs: np.ndarray, rows: np.ndarray, unit: float) -> ExactSum | None:
    parts = np.flatnonzero(signs)
    signs = signs[parts]
    rows = rows[parts]
    totals = signs @ rows
    steps = [_rounding_step(values) for values in rows]
    noise = _FLOAT_ROUNDING * np.abs(rows).max(axis=1).sum()
    total = float(np.median(totals))
    slack = noise if np.ptp(totals) <= noise else noise + sum(steps) / 2
    if np.abs(totals).max() <= slack:
        total = 0.0
    if (rows / unit).std(axis=1).min() < _LEAST_PART * slack / unit:
        return None
    # The side with more columns goes first, or that whose total is positive.
    if total < 0 or (not total and signs.sum() < 0):
        signs = -signs
        total = abs(total)
    rule = ExactSum(tuple(columns[part] for part in parts), tuple(signs.tolist()), total, float(slack))
    return rule if rule.holds(rows) else None


def _rounding_step(values: np.ndarray) -> float:
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.abs(values - values.round(decimals)) <= _FLOAT_ROUNDING * np.abs(values)).all():
            return 10.0**-decimals
    return 0.0
