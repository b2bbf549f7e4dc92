import gc
import pickle

import numpy as np
import pytest
import xarray as xr
import zarr
from synthetic import kronecker, observe, relative_error, smooth

import kpdask
from kpdask.job.pickling import PackedModel, unpack

HYBRID = kronecker((96, 96), (8, 12)) + kronecker((96, 96), (12, 8), seed=1)
CASES = {
    "stored rows": (
        kronecker((60, 70), (4, 5), rank=2),
        {"block": (4, 5), "rank": 2, "method": "paper", "folds": 2},
    ),
    "long block": (kronecker((12, 20, 30), (1, 20, 30), rank=2), {"block": (1, 20, 30)}),
    "shifts": (smooth((64, 70), 3), {"block": (8, 8)}),
    "hybrid": (HYBRID, {"block": [(8, 12), (12, 8)]}),
}


@pytest.fixture(scope="module", params=CASES)
def fitted(request):
    truth, options = CASES[request.param]
    array = observe(truth, 0.7, noise=0.1)
    model = kpdask.fit(array, **options)
    return array, model, model.complete(denoise=True, std=True)


def test_a_saved_model_predicts_what_the_fitted_one_fills(fitted, tmp_path):
    array, model, filled = fitted
    model.save(tmp_path / "model.zarr")
    loaded = kpdask.load_model(tmp_path / "model.zarr")
    points = np.random.default_rng(0).integers(0, array.shape, (200, array.ndim))
    predicted = loaded.predict(points, std=True)
    np.testing.assert_allclose(predicted.data, filled.data.values[tuple(points.T)], atol=1e-5)
    np.testing.assert_allclose(predicted.data_std, filled.data_std.values[tuple(points.T)], rtol=1e-4)
    assert loaded.summary["terms"] == model.summary["terms"]
    assert relative_error(loaded.complete(array, denoise=True).data, filled.data.values) < 1e-4
    with pytest.raises(kpdask.OutputError, match="overlaps"):
        loaded.save(tmp_path / "model.zarr", overwrite=True)


def test_factors_are_in_standard_form(fitted):
    for factors in fitted[1].factors():
        for side in "AB":
            flat = factors[side].values.reshape(factors.sizes["component"], -1)
            np.testing.assert_allclose(flat @ flat.T, np.eye(len(flat)), atol=1e-5)
        assert (np.diff(factors["lambda"]) <= 0).all()


@pytest.mark.parametrize("block", [(4, 5), (20, 15)])
def test_factors_rebuild_the_estimate(block):
    array = observe(kronecker((58, 70), block, rank=2), 0.9, noise=0.1)
    model = kpdask.fit(array, method="paper", block=block, rank=2, folds=2)
    (factors,) = model.factors()
    rebuilt = sum(w * np.kron(a, b) for w, a, b in zip(*(factors[k].values for k in ("lambda", "A", "B")), strict=True))
    np.testing.assert_allclose(rebuilt[:58, :70], model.complete(denoise=True).data, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("block", [(1, 4, 5), (1, 20, 30)], ids=["short block", "long block"])
def test_new_time_steps_are_filled_without_a_refit(method, block):
    truth = kronecker((43, 20, 30), block, rank=2)
    model = kpdask.fit(observe(truth[:40], 0.8, noise=0.05), method=method, block=block, rank=2, folds=5)
    assert relative_error(model.complete(observe(truth[40:], 0.6, noise=0.05)).data, truth[40:]) < 0.01


def test_bad_points_and_data_are_refused(fitted):
    array, model, _ = fitted
    with pytest.raises(kpdask.InputError, match="outside"):
        model.predict([array.shape])
    with pytest.raises(kpdask.InputError, match="whole numbers"):
        model.predict([[0.5] * array.ndim])
    with pytest.raises(kpdask.InputError, match="dimensions"):
        model.complete(array[0])


def test_a_store_with_cells_out_of_bounds_is_refused(tmp_path):
    truth, options = CASES["shifts"]
    kpdask.complete(observe(truth, 0.5), tmp_path / "r.zarr", model_only=True, **options)
    zarr.open_array(tmp_path / "r.zarr/model/pieces/places/values", mode="r+")[0, 5] = 10**9
    with pytest.raises(kpdask.InputError, match="damaged"):
        kpdask.load_model(tmp_path / "r.zarr").predict([[1, 1]])


def test_reprs_show_the_terms_and_escape_names():
    array = xr.DataArray(observe(kronecker((20, 20), (4, 5)), 0.9), name="<b>x")
    model = kpdask.fit(array, method="paper", block=(4, 5), rank=1, folds=2)
    assert "block 4x5, rank 1" in repr(model)
    assert "&lt;b&gt;x" in model._repr_html_()


def test_scratch_data_lasts_as_long_as_a_lazy_result(tmp_path, monkeypatch):
    monkeypatch.setattr("kpdask.job.results._EAGER_CELLS", 0)
    truth = kronecker((40, 40), (4, 5))
    result = kpdask.complete(observe(truth, 0.9), method="paper", block=(4, 5), rank=1, folds=2, work_dir=tmp_path)
    gc.collect()
    assert result.data.chunks is not None
    assert relative_error(result.data, truth) < 1e-6
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_block_that_spans_an_axis_is_not_applied_to_another_length():
    array = observe(kronecker((30, 12), (1, 12)), 0.9)
    model = kpdask.fit(array, method="paper", block=(1, 12), rank=1, folds=2)
    with pytest.raises(kpdask.InputError, match="spans a whole axis"):
        model.complete(array[:, :10])


@pytest.mark.parametrize("case", ["stored rows", "shifts"])
def test_a_loaded_model_refuses_the_pieces_of_a_later_result(case, tmp_path):
    (truth, options), path = CASES[case], tmp_path / "r.zarr"
    given = observe(truth, 0.7, noise=0.1)
    expected, gap = kpdask.complete(given, path, **options)["data"].values, np.argwhere(np.isnan(given))[:1]
    annotated, stale = kpdask.load_model(path), kpdask.load_model(path)
    zarr.open_group(path, mode="r+").attrs["history"] = "checked"
    np.testing.assert_allclose(annotated.predict(gap).data, expected[tuple(gap.T)], atol=1e-4)
    kpdask.complete(given[::-1], path, overwrite=True, **options)
    with pytest.raises(kpdask.InputError, match="replaced or removed since"):
        stale.predict(gap)


def test_a_pickle_outlives_its_model_and_its_scratch_data(tmp_path):
    array = observe(kronecker((24, 30), (4, 5)), 0.7, noise=0.1)
    model = kpdask.fit(array, block=(4, 5), rank=2, work_dir=tmp_path)
    filled = model.complete(std=True)
    pickled = pickle.dumps(model)
    del model
    gc.collect()
    assert not list(tmp_path.iterdir())
    again = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    xr.testing.assert_allclose(again.complete(std=True), filled)
    assert not again.summary["options"]["model_only"]


def test_a_pickle_that_cannot_be_loaded_leaves_no_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(kpdask.KpdaskError):
        unpack(PackedModel({"zarr.json": b"{"}, {}, has_cells=False))
    assert not list(tmp_path.iterdir())


def test_a_model_too_large_to_pickle_must_be_saved(fitted, tmp_path, monkeypatch):
    array, model, _ = fitted
    monkeypatch.setattr("kpdask.api.model.MOST_PICKLED_BYTES", 0)
    monkeypatch.delattr("kpdask.api.model.pack")
    with pytest.raises(kpdask.ResourceError, match=r"model\.save"):
        pickle.dumps(model)
    model.save(tmp_path / "model.zarr")
    again = pickle.loads(pickle.dumps(kpdask.load_model(tmp_path / "model.zarr")))
    corner = [[0] * array.ndim]
    xr.testing.assert_allclose(again.predict(corner), model.predict(corner), atol=1e-5)
