"""Lists in which a few rows and columns have most of the cells, fitted by any number of workers."""

from dataclasses import replace

import dask
import numpy as np
import pytest
from synthetic import kronecker

from kpdask.engine import rearranged, solvers
from kpdask.geometry.axes import Axes
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.effort import RowSample, effort_for
from kpdask.method.members.kronecker.busy_lines import has_busy_lines
from kpdask.method.members.kronecker.diagonal import DiagonalFactors
from kpdask.method.members.kronecker.search import KRONECKER
from kpdask.method.settings import Settings

SHAPE = (3000, 600)
NOISE = 0.5
# As for millions of cells: the pursuit comes first, and the list dwarfs the exact solver's samples.
EFFORT = replace(effort_for((10**5, 10**5)), thorough=RowSample(10_000, 1_000, 10))


def listed(truth, skew, rate=0.05):
    rng = np.random.default_rng(1)
    chance = np.outer(*(rng.lognormal(0, skew, length) for length in truth.shape))
    is_seen = rng.random(truth.shape) < rate * chance / chance.mean()
    return np.where(is_seen, truth + NOISE * rng.normal(size=truth.shape), np.nan)


def tastes():
    rng = np.random.default_rng(0)
    users, items = (rng.normal(size=(length, 3)) for length in SHAPE)
    return 0.6 * (users[:, :1] + items[:, 0] + users[:, 1:] @ items[:, 1:].T)


def training_on(engine, cells):
    centred = replace(cells, centre=cells.staged.mean)
    return begin_training(engine, centred, Settings(work=EFFORT), Axes(), np.ones(1, int))[0]


def best_of(staged, array):
    with staged(array) as (engine, cells):
        proposal = KRONECKER.fit(training_on(engine, cells))
    return min(proposal.members, key=lambda candidate: candidate.error), proposal


@pytest.mark.parametrize(("skew", "rate", "expected"), [(1.2, 0.05, True), (0, 0.05, False), (0, 0.001, False)])
def test_busy_lines_are_told_from_chance(staged, skew, rate, expected):
    with staged(listed(tastes(), skew, rate)) as (engine, cells):
        assert has_busy_lines(training_on(engine, cells)) == expected


def test_ratings_get_ordinary_low_rank_with_covariances_on_any_number_of_workers(staged, monkeypatch):
    monkeypatch.setattr(rearranged, "_SMALLEST_PANEL_CELLS", 20_000)
    monkeypatch.setattr(solvers, "_MOST_LONE_CELLS", 20_000)
    monkeypatch.setattr(solvers, "_LEAST_PANEL_CELLS", 5_000)
    array = listed(tastes(), 1.2)
    fits = []
    for workers in (1, 7):
        with dask.config.set(scheduler="threads", num_workers=workers):
            fits.append(best_of(staged, array))
    (alone, proposal), (shared, _) = fits
    (term,) = alone.member.terms
    assert {trial.label for trial in proposal.trials} == {"1x600"}
    assert not isinstance(term.factors, DiagonalFactors)
    assert alone.error < min(trial.error for trial in proposal.trials)
    np.testing.assert_allclose(shared.estimate.mean, alone.estimate.mean, atol=1e-3)


def test_a_product_among_busy_lines_is_still_found(staged):
    best, _ = best_of(staged, listed(tastes() + kronecker(SHAPE, (50, 24)), 1.0))
    assert sorted(term.configuration.block for term in best.member.terms) == [(1, 600), (50, 24)]
