"""Choose each column's partners, and fit its regression."""

from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.linalg import solve

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.kernels import streams
from kpdask.method.members.series.covariance import fit_covariance
from kpdask.method.members.series.interpolation import learn_interpolation, sample_lines, series_axes
from kpdask.method.members.series.regression import LEAST_SPREAD, Regression
from kpdask.method.model.training import MemberKind, Proposal, Training
from kpdask.method.settings import Settings

# Some column must have the fewest cells for a regression to be tried, and none is fitted to more than the most.
_FEWEST_CELLS = 100
_MOST_CELLS = 16_000
# More cells are thinned by stretches, since the covariance is learned from neighbours.
_STRETCH_CELLS = 1000
# A column with fewer cells gets no regression, and is only kriged.
_FEWEST_REGRESSED = 25
# Bounds the margin that is read around each chunk.
_LONGEST_REACH = 2048
# A wave is added for every so many cells of the median column. It mixes about so many partners, at one of these scales.
_CELLS_PER_WAVE = 16
_PARTNERS_PER_WAVE = 4
_WAVE_SCALES = (0.25, 0.5, 1)
# The running means get this much more penalty where there are so many cells for each feature, and more with fewer.
_MEANS_PENALTY = 30
_CELLS_PER_FEATURE = 8
# The constant is all but free.
_CONSTANT_PENALTY = 1e-3
# The size of a residual is a noisier target than the value, so it is held tighter.
_RIDGE = 3.0
_SPREAD_RIDGE = 30.0
# The first fit only guides the second, so a sample will do.
_FIRST_FIT_CELLS = 5000
_ROWS_IN_CACHE = 512
# In observed cells on each side. Lengths up to this are drawn evenly on a log scale.
_LONGEST_TRIAL_GAP = 200
# A column that varies less is constant, and is not scaled.
_LEAST_SCALE = 1e-6
# Every task reads the same sample, so they are kept few.
_FEWEST_COLUMNS_PER_TASK = 5
_MOST_TASKS = 4


def _regress(
    cells: Cells, settings: Settings, member: Regression, columns: range
) -> list[tuple[np.ndarray, np.ndarray]]:
    lines = sample_lines(cells, member.own.axes, settings, member.own.fold)
    lines = lines[:, :: -(-lines[0].size // (2 * _MOST_CELLS))]
    needed = np.unique(member.partners[columns])
    filled = member.standardised(lines[needed], needed)
    found = []
    for column in columns:
        target = (lines[column] - member.own.level[column]) / member.scale[column]
        seen = ~np.isnan(target)
        stretch = np.cumsum(seen).reshape(seen.shape) // _STRETCH_CELLS
        seen &= stretch % (1 + np.count_nonzero(seen) // _MOST_CELLS) == 0
        if np.count_nonzero(seen) < _FEWEST_REGRESSED:
            coefficients = np.zeros((member.width, 2))
            coefficients[0, 1] = 1.0
            found.append((coefficients, fit_covariance(target, 0)))
            continue
        partners = filled[np.searchsorted(needed, member.partners[column])]
        rows = np.concatenate(list(member.features(partners, seen)), dtype=np.float64)
        found.append(_regress_one(member, rows, target[seen], seen, settings.random(streams.REGRESSION_TRIALS)))
    return found


def _regress_one(
    member: Regression, rows: np.ndarray, target: np.ndarray, seen: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the value and of its residual's relative size, and the covariance in units of that size."""
    penalty = np.ones(member.width)
    penalty[0] = _CONSTANT_PENALTY
    # With few cells, the running means would only add noise.
    means = slice(len(member.waves), member.width - member.waves.shape[1])
    penalty[means] += _MEANS_PENALTY * (_CELLS_PER_FEATURE * member.width / len(rows)) ** 2

    def ridge(gram: np.ndarray, pull: np.ndarray, strength: float) -> np.ndarray:
        return solve(gram + np.diag(strength * penalty), pull, assume_a="pos")

    def covariance_left_by(coefficients: np.ndarray) -> np.ndarray:
        residual = np.full(seen.shape, np.nan)
        residual[seen] = (target - rows @ coefficients) / spread
        return fit_covariance(residual, member.own.near.season)

    some = np.sort(rng.permutation(len(rows))[:_FIRST_FIT_CELLS])
    sample = rows[some]
    gram = sample.T @ sample
    for_value = ridge(gram, target[some] @ sample, _RIDGE)
    size = np.abs(target[some] - sample @ for_value)
    for_size = ridge(gram, size @ sample / (size.mean() + 1e-300), _SPREAD_RIDGE)
    spread = np.maximum(rows @ for_size, LEAST_SPREAD)

    # Kriging will mend slow errors, so the second fit is to what it would leave in trial gaps of all lengths.
    ends, shares = _trial_gaps(seen, member.own.lags(covariance_left_by(for_value)), rng)
    shares *= spread / spread[ends]
    gram = np.zeros_like(gram)
    pull = np.zeros(member.width)
    for start in range(0, len(rows), _ROWS_IN_CACHE):
        part = slice(start, start + _ROWS_IN_CACHE)
        left = rows[part] - shares[0, part, None] * rows[ends[0, part]] - shares[1, part, None] * rows[ends[1, part]]
        gram += left.T @ left
        pull += (target[part] - (shares[:, part] * target[ends[:, part]]).sum(axis=0)) @ left
    for_value = ridge(gram, pull, _RIDGE)
    return np.column_stack([for_value, for_size]), covariance_left_by(for_value)


def _trial_gaps(seen: np.ndarray, lags: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For each observed cell, one before it and one after it, and their kriging weights."""
    sites, steps = np.nonzero(seen)
    number = np.arange(np.count_nonzero(seen))
    lengths = (_LONGEST_TRIAL_GAP ** rng.random((2, len(number)))).astype(int)
    ends = np.array([number - lengths[0], number + lengths[1]])
    usable = (ends >= 0) & (ends < len(number))
    ends = np.where(usable, ends, number)
    apart = np.abs(steps[ends] - steps)
    usable &= (sites[ends] == sites) & (2 * apart < len(lags))
    apart = np.where(usable, apart, 0)
    towards = np.where(usable, lags[apart], 0)
    between = np.where(usable.all(axis=0), lags[apart.sum(axis=0)], 0)
    variance = lags[0] * (1 + 1e-9)
    return ends, (towards * variance - towards[::-1] * between) / (variance**2 - between**2)


def _lay_out(training: tuple[Cells, Settings, int], found: tuple[Axes, int], whole: Axes) -> Regression | None:
    """All but the coefficients and the residuals' covariances."""
    cells, settings, fold = training
    axes, season = found
    angles = whole.angles
    lines = sample_lines(cells, axes, settings, fold)
    own = learn_interpolation(lines, axes, season, min(_LONGEST_REACH, cells.staged.shape[axes.time or 0]), fold)
    columns = len(lines)
    seen = ~np.isnan(lines).reshape(columns, -1)
    centred = np.nan_to_num(lines - own.level[:, None, None]).reshape(columns, -1)
    counts = seen.sum(axis=1)
    # A column is no partner of itself, nor a sine of its cosine.
    others = columns - 2 if angles else columns - 1
    count = min(settings.work.partners, others)
    if counts.max() < _FEWEST_CELLS or count < 1:
        return None
    scale = np.sqrt((centred**2).sum(axis=1) / np.maximum(counts, 1))
    scale = np.where(scale > _LEAST_SCALE, scale, 1)
    # Zeros at the gaps make a column that is seldom observed a weak partner, as it should be.
    kinship = np.abs(centred @ centred.T / np.outer(scale, scale)).round(3)
    np.fill_diagonal(kinship, -1)
    for cosine, sine in enumerate(angles, columns - len(angles) - whole.predictors):
        kinship[sine, cosine] = kinship[cosine, sine] = -1
    partners = np.argsort(-kinship, axis=1, kind="stable")[:, :count]
    ends = np.column_stack([end.reduce(lines.reshape(columns, -1), axis=1) for end in (np.fmin, np.fmax)])
    ends = np.where(counts[:, None] >= _FEWEST_CELLS, ends, [-np.inf, np.inf])
    rng = settings.random(streams.REGRESSION_WAVES)
    size = (count, min(settings.work.waves, int(np.median(counts)) // _CELLS_PER_WAVE))
    frequencies = rng.standard_normal(size)
    is_mixed_in = rng.random(size) < _PARTNERS_PER_WAVE / count
    frequencies = np.where(is_mixed_in, frequencies, 0) * rng.choice(_WAVE_SCALES, size[1])
    waves = np.vstack([frequencies, rng.uniform(0, 2 * np.pi, size[1])])
    return Regression(own, scale, ends, partners, waves, np.empty(0), np.empty(0))


def _fitted(training: Training) -> list[Regression]:
    engine = training.engine
    cells = training.cells
    settings = training.settings
    found = series_axes(training)
    count = training.axes.columns_in(cells.staged.shape)
    if found is None or not 2 <= count <= training.effort.most_regressed_columns:
        return []
    (member,) = engine.each("Fitting", _lay_out, found, [training.axes], (cells, settings, training.fold))
    if member is None:
        return []
    size = max(_FEWEST_COLUMNS_PER_TASK, -(-count // _MOST_TASKS))
    groups = [range(first, min(count, first + size)) for first in range(0, count, size)]
    parts = chain.from_iterable(engine.each("Fitting", _regress, member, groups, cells, settings))
    coefficients, covariance = map(np.array, zip(*parts, strict=True))
    return [replace(member, coefficients=coefficients, covariance=covariance)]


def _refit(training: Training, members: list[Regression]) -> list[Regression]:
    """Another sample may hold too few cells where the first had enough, and the first fit then stands."""
    fresh = [] if training.dwarfs(training.effort.series_cells) else _fitted(training)
    return fresh or [replace(member, own=replace(member.own, fold=training.fold)) for member in members]


def _fit(training: Training) -> Proposal:
    return Proposal(training.judged(_fitted(training)))


REGRESSION = MemberKind(Regression, _fit, _refit)
