"""A symmetric array is filled symmetrically, from its mirror images wherever those are observed."""

import numpy as np
import pytest

import kpdask
from kpdask.basics import whole
from kpdask.kernels.folds import FoldRule
from kpdask.kernels.tiles import pack_dense
from kpdask.method.auto.prepare.columns import Metadata
from kpdask.method.auto.prepare.mirror_search import find_mirror
from kpdask.method.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")


def distances(rng, count):
    places = rng.random((count, 2))
    return np.hypot(*(places[:, None] - places).T)


def test_distances_keep_their_symmetry_and_their_diagonal(tmp_path):
    rng = np.random.default_rng(0)
    truth = distances(rng, 90)
    gaps = rng.random(truth.shape) < 0.5
    given = np.where(gaps, np.nan, truth)
    result = kpdask.complete(given, tmp_path / "out.zarr", effort="low", std=True).load()
    filled = result["data"].values
    np.testing.assert_allclose(filled, filled.T, atol=1e-7)
    np.testing.assert_array_equal(filled[~gaps.T], truth[~gaps.T])
    assert not np.diag(filled).any()
    assert (result["data_std"].values[gaps] > 0).all()
    error = np.sqrt(np.mean((filled - truth)[gaps] ** 2))
    assert error < 0.02
    assert 0.5 < error / result.attrs["kpdask_heldout_rmse"] < 1.5

    model = kpdask.load_model(tmp_path / "out.zarr")
    assert "data is symmetric in row and column, with 0 on the diagonal" in model.summary["rules"]
    np.testing.assert_allclose(model.predict(np.argwhere(gaps))["data"], filled[gaps], atol=1e-5)
    assert "symmetric" not in model.complete(given + np.tri(90) / 100).attrs["kpdask_rules"]


def test_a_host_that_is_slow_to_a_run_of_its_peers_is_followed(tmp_path):
    rng = np.random.default_rng(0)
    truth = distances(rng, 120)
    truth[100, :40] = truth[:40, 100] = 6 + 0.3 * rng.normal(size=40)
    lost = np.triu(rng.random(truth.shape) < 0.4, 1)
    result = kpdask.complete(np.where(lost | lost.T, np.nan, truth), tmp_path / "out.zarr", effort="low")
    wild = np.argwhere(lost & (truth > 2))
    assert np.median(np.abs(result["data"].values - truth)[tuple(wild.T)]) < 1.5
    model = kpdask.load_model(tmp_path / "out.zarr")
    assert model.summary["members"][0]["kind"] == "remainder"
    np.testing.assert_allclose(model.predict(wild)["data"], result["data"].values[tuple(wild.T)], rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_symmetry_needs_evidence_and_every_cell(staged, seed, monkeypatch):
    monkeypatch.setattr("kpdask.method.auto.prepare.mirror_search._SAMPLE_CELLS", 2500)
    rng = np.random.default_rng(seed)
    truth = distances(rng, 200)
    broken = truth.copy()
    broken[tuple(rng.choice(200, 2, replace=False))] += 0.001
    one_triangle = np.where(np.tri(200, dtype=bool), truth, np.nan)
    nearly_all_zero = np.diag(rng.random(6))
    for array, mirror in [(truth, (0, 1)), (broken, ()), (one_triangle, ()), (nearly_all_zero, ())]:
        with staged(array, tile_cells=9000) as (engine, cells):
            assert find_mirror(engine, cells, Settings(), Metadata()) == mirror


def test_a_cell_is_held_out_with_its_mirror_image():
    rule = FoldRule((60, 60), 6, ((4, 1), (1, 1)), (0.3, 0.7), seed=0, mirror=(0, 1))
    everything = np.ones(rule.shape)
    folds = rule.assign(pack_dense(everything, everything > 0), whole(rule.shape)).reshape(rule.shape)
    np.testing.assert_array_equal(folds, folds.T)
    np.testing.assert_allclose(np.bincount(folds.ravel()), [0, *[600] * 6], rtol=0.25)
