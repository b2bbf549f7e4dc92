"""How much harder the real gaps are than the held-out cells, going by the variance that the members give each."""

from math import prod

import numpy as np

from kpdask.engine.cells import Cells
from kpdask.geometry.axes import Axes
from kpdask.geometry.panels import Picks, picked
from kpdask.kernels import streams
from kpdask.method.model.ensemble import Ensemble
from kpdask.method.model.prepared import Prepared
from kpdask.method.model.training import Ignored, Training, drop_ignored
from kpdask.method.model.validation import HeldOut, Portions
from kpdask.method.outcome import Verdict
from kpdask.method.settings import Settings

# They bound the time for estimating the gaps, and the memory for finding them.
_GAPS_SAMPLED = 20_000
_MOST_DENSE_CELLS = 12_000_000
# A column's own factor is drawn towards the common one as if by this many cells.
_PULL_CELLS = 20


def allow_for_depth(verdict: Verdict, training: Training, ensemble: Ensemble, held_variance: np.ndarray) -> Verdict:
    """With its errors raised to those that the real gaps are likely to have."""
    if not ensemble.members:
        return verdict
    overall, by_column = _depth_factors(training, ensemble, held_variance)
    return verdict.deepened(overall, by_column)


def allow_for_copies(verdict: Verdict, prepared: Prepared) -> Verdict:
    """In a symmetric array, the gaps whose mirror images are observed have no error."""
    if not prepared.preparation.axes.mirror:
        return verdict
    gaps, left = (
        prod(each.shape) - each.masked - each.observed for each in (prepared.given.staged, prepared.cells.staged)
    )
    return verdict.scaled(min(1.0, left / max(1, gaps)) ** 0.5)


def may_lie_deeper(held: HeldOut) -> bool:
    """Whether the real gaps might, and can be looked at."""
    are_scattered = all(prod(hole) == 1 for hole in held.rule.holes)
    return not are_scattered and len(held) > 0 and prod(map(len, held.windows)) <= _MOST_DENSE_CELLS


def _depth_factors(training: Training, ensemble: Ensemble, held_variance: np.ndarray) -> tuple[float, np.ndarray]:
    """What the held-out RMSE must be multiplied by to be that of the gaps: in all, and in each column. At least 1."""
    held = training.held
    axes = training.axes
    cells = training.cells
    count = axes.columns_in(cells.staged.shape)
    if not may_lie_deeper(held):
        return 1.0, np.ones(count)
    engine = training.engine
    (indices,) = engine.each(
        "Sampling", _sample_gaps, (held.windows, training.ignored), [axes], cells, training.settings
    )
    if not len(indices[0]):
        return 1.0, np.ones(count)
    portions = Portions.of(held.windows, indices, along=range(len(indices)))
    parts = engine.each("Validating", _variance_in, (ensemble, indices, portions), list(range(portions.count)), cells)
    variance = portions.gathered(parts)

    def by_column(at: Picks, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean, and its number of values."""
        columns = np.zeros(len(values), int) if axes.column is None else at[axes.column]
        counts = np.bincount(columns, minlength=count)
        return np.bincount(columns, values, count) / np.maximum(counts, 1), counts.astype(float)

    real, gaps = by_column(indices, variance)
    tested, tests = by_column(held.indices, held_variance)
    # Column by column, since one with many gaps may simply be a noisy one.
    trust = np.where(tested > 0, np.minimum(gaps, tests), 0)
    if not trust.any():
        return 1.0, np.ones(count)
    overall = float(real @ np.where(trust > 0, gaps, 0) / (tested @ gaps))
    if held.rule.edges is not None:
        # Ends are held out in other columns than those that lack them, so only all columns together compare.
        overall = float(variance.mean() / held_variance.mean())
    share = trust / (trust + _PULL_CELLS)
    own = (real / np.where(trust > 0, tested, 1)) ** share * overall ** (1 - share)
    return max(1.0, overall) ** 0.5, np.sqrt(np.maximum(own, 1))


def _variance_in(cells: Cells, shared: tuple[Ensemble, Picks, Portions], portion: int) -> np.ndarray:
    ensemble, indices, portions = shared
    query = portions.query(indices, portion)._replace(with_mean=not ensemble.has_one_voice)
    return ensemble.estimate(cells, query).variance


def _sample_gaps(cells: Cells, settings: Settings, shared: tuple[Picks, Ignored], axes: Axes) -> Picks:
    windows, ignored = shared
    is_missing = np.isnan(cells.dense(windows))
    is_gap = is_missing & cells.allowed(windows)
    drop_ignored(is_gap, windows, ignored)
    if axes.time is not None:
        # Places that are never observed, such as land, have a warning of their own.
        is_gap &= ~is_missing.all(axis=axes.time, keepdims=True)
    places = np.flatnonzero(is_gap)
    places = np.sort(settings.random(streams.GAP_DEPTH).choice(places, min(len(places), _GAPS_SAMPLED), replace=False))
    return picked(windows, places)
