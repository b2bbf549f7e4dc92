"""Sums of products, found with nothing given and filled to the least error possible."""

import warnings
from dataclasses import replace
from math import inf, prod

import numpy as np
import pytest
from distributed import Client
from synthetic import kronecker, observe

import kpdask
from kpdask.engine import rearranged
from kpdask.geometry import plan
from kpdask.geometry.axes import Axes
from kpdask.geometry.configuration import Configuration
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.members.kronecker.diagonal import DiagonalFactors
from kpdask.method.members.kronecker.progress import Progress
from kpdask.method.members.kronecker.pursuit import Pursuit
from kpdask.method.members.kronecker.race import Standing
from kpdask.method.members.kronecker.scouting import Scout, contenders
from kpdask.method.members.kronecker.shortlist import draw_up_shortlist
from kpdask.method.members.kronecker.sides import repeating_sides
from kpdask.method.settings import Settings

NOISE = 0.3
# Just large enough that the pursuit comes first, as it does at any larger size.
SHAPE = (1440, 1536)


def products(shape, terms):
    """Of unit variance, with strengths that fall slowly."""
    rng = np.random.default_rng(0)
    truth = np.zeros(shape)
    for block, rank in terms:
        strengths = np.arange(1, rank + 1) ** -0.5
        grid = Configuration.of(shape, block).grid
        matrix = rng.normal(size=(prod(grid), rank)) * strengths @ rng.normal(size=(rank, prod(block)))
        truth += kpdask.unrearrange(matrix / np.linalg.norm(strengths), block, shape)
    return truth / len(terms) ** 0.5


def over_floor(estimate, truth, array, terms):
    """Against least squares that knows the blocks and the ranks."""
    sides = [(Configuration.of(truth.shape, block), rank) for block, rank in terms]
    count = sum(rank * (each.rows + each.columns - rank) for each, rank in sides)
    floor = NOISE * (count / (np.isfinite(array).sum() - count)) ** 0.5
    return np.sqrt(np.mean((np.asarray(estimate) - truth)[np.isnan(array)] ** 2)) / floor


def found(model):
    return sorted((tuple(term["block"]), term["rank"]) for term in model.summary["terms"] if term["weight"])


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings(action="error", category=kpdask.KpdaskWarning):
        return function(*arguments, **keywords)


@pytest.fixture(scope="module")
def high_rank():
    terms = [((36, 32), 90)]
    truth = products(SHAPE, terms)
    array = observe(truth, 0.5, NOISE)
    return truth, array, terms, quietly(kpdask.fit, array)


def test_a_high_rank_reaches_the_floor_and_leaves_noise(high_rank):
    truth, array, terms, model = high_rank
    result = model.complete(std=True)
    assert found(model) == terms
    assert over_floor(result["data"], truth, array, terms) < 1.03
    assert 0.8 < model.summary["residual_score"] < 1.25
    assert "times the level of noise" in repr(model)
    is_inside = np.abs(result["data"] - observe(truth, 1.0, NOISE, seed=1)) < 1.645 * result["data_std"]
    assert 0.87 < is_inside.values[np.isnan(array)].mean() < 0.93


def test_a_high_rank_is_stored_and_gives_its_factors(high_rank, tmp_path):
    *_, model = high_rank
    model.save(tmp_path / "model.zarr")
    loaded = kpdask.load_model(tmp_path / "model.zarr")
    points = np.random.default_rng(0).integers(0, SHAPE, (500, 2))
    assert loaded.predict(points, std=True).identical(model.predict(points, std=True))
    (term,) = loaded.factors()
    estimate = model.complete(denoise=True)["data"]
    assert np.linalg.norm(term["lambda"]) == pytest.approx(np.linalg.norm(estimate), rel=1e-3)


@pytest.mark.parametrize("block", [(12, 16), (24, 32)], ids=["blocks as rows", "positions as rows"])
def test_a_high_rank_serves_new_data(block, monkeypatch):
    # Every rank is then too high for the exact solver, as 90 is for a block of a thousand cells.
    monkeypatch.setattr(plan, "_MOST_EXACT_BYTES", 0)
    terms = [(block, 12)]
    truth = products((360, 384), terms)
    model = kpdask.fit(observe(truth[:, :320], 0.8, NOISE), block=block, rank=12)
    assert isinstance(model._fitted.ensemble.members[0].terms[0].factors, DiagonalFactors)
    array = observe(truth, 0.7, NOISE, seed=1)
    assert over_floor(model.complete(array)["data"], truth, array, terms) < 1.05


@pytest.mark.parametrize(
    ("shape", "terms", "rate"),
    [
        (SHAPE, [((12, 128), 2), ((36, 32), 4), ((160, 8), 2)], 0.15),
        (SHAPE, [((18, 32), 3), ((36, 32), 4)], 0.15),
        (SHAPE, [((1, 1536), 40)], 0.3),
        ((1499, 1601), [((37, 43), 6)], 0.15),
        ((120, 132, 140), [((10, 12, 14), 8)], 0.15),
        ((3600, 3840), [((60, 64), 2)], 0.008),
    ],
    ids=["three blocks", "one block within another", "ordinary rank", "no side divides", "three axes", "sparse"],
)
def test_the_blocks_and_ranks_are_found(shape, terms, rate):
    truth = products(shape, terms)
    array = observe(truth, rate, NOISE)
    model = kpdask.fit(array)
    assert found(model) == terms
    assert over_floor(model.complete()["data"], truth, array, terms) < 1.1


def test_offsets_are_one_more_term_and_no_scale_for_each_column():
    rng = np.random.default_rng(1)
    terms = [((1, 1536), 2), ((36, 32), 6)]
    truth = products(SHAPE, terms[1:]) + 50 + rng.normal(size=(1440, 1)) + rng.normal(size=1536)
    array = observe(truth, 0.15, NOISE)
    model = kpdask.fit(array)
    assert found(model) == terms
    assert over_floor(model.complete()["data"], truth, array, terms) < 1.05


def test_spikes_that_no_neighbour_gives_away_hardly_count():
    terms = [((36, 32), 6)]
    truth = products(SHAPE, terms)
    array = observe(truth, 0.15, NOISE)
    array[np.random.default_rng(2).random(SHAPE) < 0.002] += 9
    assert over_floor(kpdask.complete(array)["data"], truth, array, terms) < 1.1
    assert over_floor(kpdask.complete(array, block=(36, 32), keep_outliers=True)["data"], truth, array, terms) > 1.3


def test_rows_whose_counts_differ_a_hundredfold():
    terms = [((36, 32), 8)]
    truth = products(SHAPE, terms)
    array = observe(truth, 0.008 * 100 ** np.random.default_rng(2).random((1440, 1)), NOISE)
    model = kpdask.fit(array)
    assert found(model) == terms
    assert over_floor(model.complete()["data"], truth, array, terms) < 1.1


def test_noise_gets_the_mean_and_a_term_of_weight_zero(tmp_path):
    array = observe(np.zeros((300, 320)), 0.3, noise=1.0)
    with pytest.warns(kpdask.KpdaskWarning, match="No structure found"):
        result = kpdask.complete(array, tmp_path / "out.zarr", std=True)
    model = kpdask.load_model(tmp_path / "out.zarr")
    assert [term["weight"] for term in model.summary["terms"]] == [0]
    assert model.summary["residual_score"] < 1.25
    gaps = np.isnan(array)
    np.testing.assert_allclose(result["data"].values[gaps], np.nanmean(array), atol=1e-6)
    assert result["data_std"].values[gaps].mean() == pytest.approx(1, abs=0.07)


def test_a_given_rank_is_obeyed_and_warns_only_if_it_is_too_low(high_rank):
    _, array, _, _ = high_rank
    with pytest.warns(kpdask.KpdaskWarning, match="--rank stopped the search .* raise --rank"):
        assert found(kpdask.fit(array, block=(36, 32), rank=30)) == [((36, 32), 30)]
    assert found(quietly(kpdask.fit, array, block=(36, 32), rank=95)) == [((36, 32), 95)]


def test_many_cells_with_a_given_block_and_low_rank_are_not_pursued_yet_warn_if_it_is_too_low(monkeypatch):
    monkeypatch.delattr(Pursuit, "run")
    terms = [((36, 32), 3)]
    truth = products(SHAPE, terms)
    array = observe(truth, 0.95, NOISE)
    model = quietly(kpdask.fit, array, block=(36, 32), rank=3)
    assert model.summary["residual_score"] < 1.25
    assert over_floor(model.complete()["data"], truth, array, terms) < 1.03
    with pytest.warns(kpdask.KpdaskWarning, match="--rank stopped the search"):
        kpdask.fit(array, block=(36, 32), rank=2)


def test_memory_is_the_only_cap_on_the_rank_and_says_so(high_rank, monkeypatch):
    _, array, _, _ = high_rank
    monkeypatch.setattr(plan, "_MOST_FACTOR_BYTES", plan.linear_bytes(36 * 32, 50))
    with pytest.warns(kpdask.KpdaskWarning, match="Lack of memory stopped the search .* --memory-limit"):
        model = kpdask.fit(array, block=(36, 32))
    assert found(model) == [((36, 32), 50)]
    assert model.summary["residual_score"] > 2


def test_low_effort_stops_at_weak_products_and_says_so():
    blocks = [(18, 16), (80, 4), (6, 64)]
    truth = sum(
        size * kronecker((720, 768), block, seed=block[0]) for size, block in zip((1, 0.14, 0.12), blocks, strict=True)
    )
    array = observe(truth, 0.9, noise=1.0)
    with pytest.warns(kpdask.KpdaskWarning, match="--effort low stopped the search .* --effort normal"):
        assert len(found(kpdask.fit(array, effort="low", block=blocks, keep_outliers=True))) == 2
    assert len(found(quietly(kpdask.fit, array, block=blocks, keep_outliers=True))) == 3


def test_a_block_that_divides_the_array_contends_with_overhanging_equals():
    shares = {(500, 50): 0.461, (600, 50): 0.46, (480, 50): 0.44, (450, 50): 0.39, (300, 50): 0.24}
    standings = [Standing(Configuration.of((600, 300_000), block), share, 0.02) for block, share in shares.items()]
    assert [each.block for each in contenders(Progress(((), ())), standings)] == [(500, 50), (450, 50), (600, 50)]


def training_on(engine, cells):
    scaled = replace(cells, centre=cells.staged.mean, scale=cells.staged.deviation)
    return begin_training(engine, scaled, Settings(), Axes(), np.ones(1, int))[0]


def test_a_look_alike_that_got_in_first_is_exchanged_for_the_true_block(staged):
    array = observe(products((360, 384), [((12, 16), 3), ((45, 6), 1)]), 0.4, NOISE)
    with staged(array) as (engine, cells):
        pursuit = Pursuit(Scout(training_on(engine, cells)), inf)
        shortlist = draw_up_shortlist(pursuit.training)
        true_block = Configuration.of(array.shape, (12, 16))
        others = [standing for standing in shortlist.standings if standing.configuration != true_block]
        misled = pursuit._to_the_end(Progress(shortlist.sides, dropped=(true_block,)), others)
        mended = replace(misled, dropped=())
        for configuration in misled.configurations:
            if configuration in mended.configurations:
                mended = pursuit._exchanged(mended, configuration)
    assert sorted((term.configuration.block, term.factors.rank) for term in mended.terms) == [
        ((12, 16), 3),
        ((45, 6), 1),
    ]
    assert mended.best.error < misled.best.error


@pytest.mark.parametrize(("rank", "sides"), [(5, ((23,), (31,))), (0, ((), ()))])
def test_sides_are_found_where_a_product_repeats_and_nowhere_else(staged, rank, sides):
    truth = products((701, 809), [((23, 31), rank)]) if rank else np.zeros((701, 809))
    with staged(observe(truth, 0.2, NOISE)) as (engine, cells):
        training = training_on(engine, cells)
        assert repeating_sides(training, training.cells) == sides


def test_sides_that_are_only_hinted_at_are_scored_when_nothing_else_shows(staged):
    terms = [((37, 43), 2)]
    array = observe(products((1499, 1601), terms), 0.015, NOISE)
    with staged(array) as (engine, cells):
        training = training_on(engine, cells)
        assert repeating_sides(training, training.cells) == ((), ())
    assert found(kpdask.fit(array)) == terms


def test_sides_show_in_the_sizes_of_values_where_pairs_are_too_rare(staged):
    array = observe(products((2503, 2311), [((47, 53), 1)]), 0.004, NOISE)
    with staged(array) as (engine, cells):
        training = training_on(engine, cells)
        rows, columns = repeating_sides(training, training.cells)
    assert (rows[0], columns[0]) == (47, 53)


def test_panels_and_workers_change_only_the_rounding(monkeypatch):
    terms = [((12, 16), 17), ((45, 6), 1)]
    array = observe(products((360, 384), terms), 0.9, NOISE)
    options = {"block": [block for block, _ in terms], "std": True}
    in_one_task = kpdask.complete(array, **options)
    monkeypatch.setattr(rearranged, "_SMALLEST_PANEL_CELLS", 60_000)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        in_passes = kpdask.complete(array, **options)
    for name in ("data", "data_std"):
        np.testing.assert_allclose(in_passes[name], in_one_task[name], atol=2e-3)
