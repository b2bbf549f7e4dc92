from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import reference
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from synthetic import kronecker, observe, relative_error

import kpdask
from kpdask.geometry.tiling import Tiling
from kpdask.method.criterion import candidates_for, rank_candidates
from kpdask.method.effort import Effort
from kpdask.method.model.fill import OutputRules, fill_box
from kpdask.method.model.prepared import Prepared
from kpdask.method.paper.fit import fit_paper
from kpdask.method.settings import Settings

CRITERIA = {"spectral": reference.spectral_criterion, "debiased": reference.debiased_criterion}


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("signal", [0.0, 1.0], ids=["flat spectrum", "one product"])
def test_every_score_is_within_one_percent(criterion, signal):
    array = observe(signal * kronecker((120, 131), (6, 8)), 0.3, noise=1.0)
    table = kpdask.select(array, criterion=criterion, min_side=2, top=1000)
    exact = [CRITERIA[criterion](array, tuple(block)) for block in table.block.values]
    assert len(exact) > 100
    np.testing.assert_allclose(table.score, exact, rtol=0.01)
    assert (np.diff(table.score) <= 1e-8).all()


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("noise", [0.5, 3.0])
def test_racing_finds_the_exact_leaders(staged, criterion, noise):
    array = observe(kronecker((256, 256), (16, 8)), 0.6, noise)
    options = Settings(criterion=criterion)
    candidates = candidates_for(array.shape, options)
    with staged(array) as (engine, cells):
        raced = rank_candidates(engine, cells, replace(options, work=Effort(criterion_cells=5000)), candidates, 3)
    exact = sorted((CRITERIA[criterion](array, c.block) for c in candidates), reverse=True)
    np.testing.assert_allclose([scored.score for scored in raced], exact[:3], rtol=0.01)


@settings(max_examples=25)
@given(st.data())
def test_the_fit_matches_the_reference_however_it_is_cut(staged, data):
    ndim = data.draw(st.integers(1, 3))
    low, high = {1: (900, 2000), 2: (30, 60), 3: (9, 14)}[ndim]
    shape = tuple(data.draw(st.integers(low, high)) for _ in range(ndim))
    block = tuple(data.draw(st.integers(1, min(n, 100))) for n in shape)
    chunks = tuple(data.draw(st.integers(n // 4, n)) for n in shape)
    rank = data.draw(st.integers(1, 2))
    array = observe(kronecker(shape, block, rank), 0.85, noise=0.05)
    seen = ~np.isnan(reference.rearranged(array, block))
    assume(min(seen.sum(axis=0).min(), seen.sum(axis=1).min()) > rank + 1)
    with staged(da.from_array(array, chunks), array.size // 5, array.size // 2) as (engine, cells):
        outcome = fit_paper(
            engine, cells, Settings(method="paper", criterion="spectral", blocks=(block,), rank=rank, folds=2)
        )
        prepared, found = Prepared.of(cells, outcome.preparation, None), np.empty(shape)
        for box in Tiling(shape, tuple(n // 2 + 1 for n in shape)):
            found[box] = fill_box(prepared, outcome.ensemble, OutputRules("float64", denoise=True), box).values
    assert relative_error(found, reference.algorithm_1(array, block, rank)) < 1e-4


def test_underdetermined_rows_get_the_minimum_norm_solution_and_a_warning():
    array = observe(kronecker((60, 64), (4, 4), rank=2), 0.9, noise=0.01)
    array[:4, :4] = np.nan
    array[1, 1] = 0.7
    with pytest.warns(kpdask.KpdaskWarning, match="too few observed cells"):
        result = kpdask.complete(array, method="paper", block=(4, 4), rank=2, folds=2, denoise=True)
    expected = reference.algorithm_1(array, (4, 4), 2)
    assert relative_error(result.data[:4, :4], expected[:4, :4]) < 1e-4


def test_given_weights_follow_their_blocks_and_fall_back_to_the_mean():
    array = observe(kronecker((48, 48), (6, 8)), 0.8, noise=0.1) + 0.3
    array[:12, :8] = np.nan
    blocks = [(12, 8), (6, 8), (6, 4)]
    with pytest.warns(kpdask.KpdaskWarning, match="96 cells are irrecoverable"):
        result = kpdask.complete(array, method="paper", block=blocks, weights=[1, 3], rank=1, folds=2, denoise=True)
    assert relative_error(result.data, reference.aggregate(array, blocks, 1, [1, 3])) < 1e-4
    assert (result.data_flag[:12, :8] == 2).all()


@pytest.fixture(scope="module")
def lost_block():
    scenario = kpdask.simulate(scenario="S1").compute()
    array = scenario.data.values.copy()
    array[:16, :32] = np.nan
    return array, scenario.truth.values


def test_a_lost_block_is_irrecoverable_under_the_true_configuration(lost_block):
    array, _ = lost_block
    with pytest.warns(kpdask.KpdaskWarning, match="512 cells are irrecoverable"):
        result = kpdask.complete(array, method="paper", block=(16, 32), rank=1)
    assert (result.data_flag[:16, :32] == 2).all()
    np.testing.assert_allclose(result.data[:16, :32], np.nanmean(array), rtol=1e-4)


@pytest.mark.parametrize("terms", [None, 1], ids=["cross-validated", "fall-through"])
def test_the_aggregate_recovers_a_lost_block(lost_block, terms):
    array, truth = lost_block
    result = kpdask.complete(array, method="paper", terms=terms, rank=1, min_side=128, denoise=True)
    assert (result.data_flag[:16, :32] == 1).all()
    assert relative_error(result.data[:16, :32], truth[:16, :32]) < 0.5
    assert relative_error(result.data, truth) < 0.11


def test_cross_validation_finds_the_rank_and_estimates_the_noise():
    array = observe(kronecker((128, 128), (8, 16), rank=3), 0.6, noise=0.3)
    summary = kpdask.fit(array, method="paper", block=[(8, 16), (16, 16)], folds=5).summary
    assert [(term["block"], term["rank"], term["stopped"]) for term in summary["terms"]] == [([8, 16], 3, "converged")]
    assert summary["heldout_cells"] == np.count_nonzero(~np.isnan(array))
    assert 0.3 < summary["heldout_rmse"] < 0.34


def test_prime_dimensions_are_padded():
    array = observe(kronecker((127, 131), (8, 16)), 0.5, noise=0.3)
    assert kpdask.select(array, method="paper", top=1).block.values.tolist() == [[8, 16]]
