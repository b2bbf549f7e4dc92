import json
import warnings

import dask.array as da
import numpy as np
import pytest
import reference
from synthetic import kronecker, observe, relative_error, smooth

import kpdask
from kpdask.geometry.axes import Axes
from kpdask.method.auto.holdout.survey import survey
from kpdask.method.criterion import criterion_cells
from kpdask.method.settings import Settings


def terms_of(result):
    return json.loads(result.attrs["kpdask_terms"])


@pytest.mark.parametrize("scenario", ["S1", "L2", "S2"])
def test_the_papers_scenarios(scenario):
    simulated = kpdask.simulate(scenario=scenario).compute()
    assert relative_error(kpdask.complete(simulated.data, denoise=True).data, simulated.truth.values) <= 0.10


def test_the_debiased_criterion_works_at_low_snr():
    found = []
    for seed in range(5):
        simulated = kpdask.simulate(scenario="selection", snr=0.4, rate=0.1, gap=0.3, seed=seed)
        found += kpdask.select(simulated.data, min_side=32, top=1).block.values.tolist()
    assert found.count([32, 32]) >= 4


def test_ordinary_low_rank_is_as_good_as_als_given_the_rank():
    truth = kronecker((151, 127), (1, 127), rank=3)
    array = observe(truth, 0.3, noise=0.3)
    result = kpdask.complete(array, denoise=True)
    assert relative_error(result.data, truth) < 1.1 * relative_error(reference.algorithm_1(array, (1, 127), 3), truth)
    # Taking off the mean can add one component.
    assert terms_of(result)[0]["rank"] in (3, 4)


def test_a_block_that_neither_divides_nor_is_a_power_of_two():
    truth = kronecker((251, 257), (12, 10))
    result = kpdask.complete(observe(truth, 0.4, noise=0.5), denoise=True)
    assert terms_of(result)[0]["block"] == [12, 10]
    assert relative_error(result.data, truth) < 0.02


@pytest.fixture(scope="module")
def field():
    truth = smooth((128, 120), 4)
    array = observe(truth, 0.3)
    return truth, array, kpdask.complete(array, std=True)


def test_a_smooth_field_beats_biharmonic_inpainting(field):
    restoration = pytest.importorskip("skimage.restoration")
    truth, array, result = field
    rival = restoration.inpaint_biharmonic(np.nan_to_num(array), np.isnan(array))
    assert relative_error(result.data, truth) < relative_error(rival, truth)


def test_observed_cells_are_kept_exactly_and_intervals_cover(field):
    truth, array, result = field
    gaps = np.isnan(array)
    np.testing.assert_array_equal(result.data.values[~gaps], array[~gaps])
    np.testing.assert_array_equal(result.data_flag, gaps)
    assert (result.data_std.values[~gaps] == 0).all()
    assert 0.85 <= np.mean((np.abs(result.data - truth) <= 1.645 * result.data_std).values[gaps]) <= 0.95


def test_units_and_chunks_do_not_change_the_answer():
    array = observe(smooth((60, 70), 3), 0.4, noise=0.2)
    plain = kpdask.complete(array, std=True)
    for scale, offset in ((1e-9, 0), (1e9, 0), (1, 273.15)):
        result = kpdask.complete(da.from_array(array * scale + offset, (17, 23)), std=True)
        np.testing.assert_allclose((result.data - offset) / scale, plain.data, atol=1e-4)
        np.testing.assert_allclose(result.data_std / scale, plain.data_std, atol=1e-4)


def test_a_series_with_a_period_and_long_gaps():
    time = np.arange(6007)
    truth = np.random.default_rng(0).normal(size=24)[time % 24] + smooth((6007,), 60)
    array = observe(truth, 0.9, noise=0.1)
    array[time % 400 < 30] = np.nan
    gaps = np.isnan(array)
    assert relative_error(kpdask.complete(array).data[gaps], truth[gaps]) < 0.05


def test_four_dimensions_with_a_mask_and_bounds():
    truth = kronecker((6, 8, 12, 10), (2, 4, 3, 5))
    sea = np.ones((12, 10), bool)
    sea[:2, :3] = False
    array = np.where(sea, observe(truth, 0.6, noise=0.05), 1e6)
    result = kpdask.complete(array, mask=sea, clip=(-2, None), denoise=True)
    assert np.isnan(result.data.values[..., ~sea]).all()
    assert (result.data_flag.values[..., ~sea] == 3).all()
    assert relative_error(result.data.values[..., sea], np.maximum(truth[..., sea], -2)) < 0.01


def test_noise_is_called_noise():
    array = observe(np.zeros((80, 90)), 0.5, noise=1.0)
    with pytest.warns(kpdask.KpdaskWarning, match="No structure found"):
        result = kpdask.complete(array)
    assert result.data.values[np.isnan(array)].std() < 0.15


def test_given_options_are_obeyed():
    array = observe(kronecker((96, 96), (8, 12), rank=2), 0.5, noise=0.2)
    terms = kpdask.fit(array, block=["8x12", "4x12", "8x6"], rank=3, terms=2).summary["terms"]
    assert [term["rank"] for term in terms] == [3, 3]
    assert terms[0]["block"] == [8, 12]


@pytest.mark.parametrize(
    ("lose", "hole"), [(np.s_[:0], (1, 1, 1)), (np.s_[::3, ::4], (1, 1, 40))], ids=["cells", "whole lines"]
)
def test_held_out_cells_are_shaped_like_the_gaps(staged, lose, hole):
    array = observe(np.ones((30, 30, 40)), 0.5 if hole == (1, 1, 1) else 1.0, noise=1.0)
    array[lose] = np.nan
    with staged(array) as (engine, cells):
        assert survey(engine, criterion_cells(cells, "debiased"), Settings(), Axes()).holes == (hole,)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "array",
    [
        [[1.0, np.nan], [np.nan, np.nan]],
        [[1.0, 2.0], [3.0, np.nan]],
        [np.nan, 4.0, 5.0],
        [[0.0, 0.0, np.nan]] * 5,
        [[7.0, 7.0, np.nan, 7.0]] * 9,
        [[1.0, 2.0], [3.0, 4.0]],
        [[5.0]],
    ],
    ids=str,
)
def test_tiny_and_constant_arrays_stay_finite(array, method):
    array = np.array(array)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kpdask.KpdaskWarning)
        warnings.simplefilter("error", RuntimeWarning)
        result = kpdask.complete(array, method=method, std=True)
    assert np.isfinite(result.data).all()
    assert np.isfinite(result.data_std).all()
    if np.nanstd(array) == 0:
        np.testing.assert_allclose(result.data, np.nanmean(array), rtol=1e-5)


def test_a_lost_block_is_uncertain_even_where_held_out_cells_were_exact():
    truth = kronecker((211,), (15,), rank=2)
    array = truth.copy()
    array[45:120] = np.nan
    result = kpdask.complete(array, block=15, std=True)
    assert result.data_std[45:120].mean() > 0.3 * truth.std()
