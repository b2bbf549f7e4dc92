"""`draws`, from the option to the store, its exports and its updates."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from synthetic import smooth, under_clouds

import kpdask
from kpdask.cli import main
from kpdask.job import results
from kpdask.method.draws import trials

FIXTURES = Path(__file__).parents[1] / "fixtures"
FITTED_DAYS = 40
TRUTH = smooth((44, 24, 24), (0.7, 3, 3)) + 0.05 * np.random.default_rng(0).normal(size=(44, 24, 24))
SEA = np.arange(24 * 24).reshape(24, 24) >= 30
CUBE = xr.DataArray(
    under_clouds(TRUTH, width=3, level=0.2),
    {"time": pd.date_range("2024", periods=44), "lat": np.arange(24) / 4, "lon": np.arange(24) / 4},
    name="sst",
    attrs={"units": "degC"},
)
PRODUCT = kpdask.simulate(shape=(32, 32), block=(4, 8), rate=0.7, snr=10)["data"].values
PAPER = {"method": "paper", "block": (4, 8), "rank": 1, "folds": 2}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("drawn") / "cube.zarr"
    kpdask.complete(CUBE[:FITTED_DAYS], path, mask=SEA, std=True, draws=20, effort="low")
    return path


@pytest.fixture
def archive(store, tmp_path):
    return shutil.copytree(store, tmp_path / "archive.zarr")


def fixture_model(name, folder):
    shutil.unpack_archive(FIXTURES / f"{name}.zarr.zip", folder / "result.zarr")
    return kpdask.load_model(folder / "result.zarr")


def spread_over_std(result, name):
    is_gap = (result[f"{name}_flag"] == 1) & (result[f"{name}_std"] > 0)
    return float((result[f"{name}_draws"].std("draw", ddof=1) / result[f"{name}_std"]).where(is_gap).median())


def error_over_bar(truth, drawn):
    return float(np.sqrt(np.mean((drawn.mean(axis=0) - truth) ** 2) / drawn.var(axis=0, ddof=1).mean()))


def test_draws_keep_the_observed_cells_and_the_mask_and_have_the_stated_spread(store):
    result = xr.open_zarr(store).load()
    drawn = result["sst_draws"]
    assert drawn.dims == ("draw", "time", "lat", "lon")
    assert drawn.attrs["units"] == "degC"
    is_gap = result["sst_flag"].values == 1
    np.testing.assert_array_equal(drawn.values[:, ~is_gap], np.tile(result["sst"].values[~is_gap], (20, 1)))
    assert np.isfinite(drawn.values[:, is_gap]).all()
    assert spread_over_std(result, "sst") == pytest.approx(1, abs=0.1)


def test_a_regional_mean_gets_the_error_bar_that_the_deviations_cannot_give(store):
    result = xr.open_zarr(store).load()
    truth = TRUTH[:FITTED_DAYS, SEA].mean(axis=1)
    drawn = result["sst_draws"].values[..., SEA].mean(axis=-1)
    in_quadrature = np.sqrt(np.square(result["sst_std"].values[:, SEA]).sum(axis=1)) / SEA.sum()
    assert 0.7 < error_over_bar(truth, drawn) < 1.4
    assert np.median(drawn.std(axis=0) / in_quadrature) > 3


def test_draws_depend_on_neither_chunks_nor_their_number_nor_denoising(store, monkeypatch):
    first = xr.open_zarr(store)["sst_draws"][:3]
    chunks_of = results.chunks_of
    monkeypatch.setattr(results, "chunks_of", lambda labels, prepared, _: chunks_of(labels, prepared, 5000))
    monkeypatch.setattr(results, "_EAGER_DRAWN_CELLS", 0)
    again = kpdask.load_model(store).complete(draws=3, denoise=True)
    assert again["sst_draws"].data.npartitions > 4
    assert list(again) == ["sst", "sst_flag", "sst_draws"]
    np.testing.assert_allclose(again["sst_draws"], first, atol=1e-3)


def test_large_data_are_tried_in_windows(store, monkeypatch):
    monkeypatch.setattr(trials, "_WINDOW_CELLS", 3000)
    drawn = kpdask.load_model(store).complete(draws=20)["sst_draws"].values[..., SEA]
    assert not np.allclose(drawn, xr.open_zarr(store)["sst_draws"].values[..., SEA], atol=1e-3)
    assert 0.6 < error_over_bar(TRUTH[:FITTED_DAYS, SEA].mean(axis=1), drawn.mean(axis=-1)) < 1.6


def test_the_seed_and_the_data_choose_the_noise_and_the_fill_is_as_without_draws():
    def noise(data, seed):
        result = kpdask.complete(data, draws=4, seed=seed, **PAPER)
        xr.testing.assert_equal(result["data"], kpdask.complete(data, seed=seed, **PAPER)["data"])
        return (result["data_draws"] - result["data"]).values[:, np.isnan(PRODUCT)].ravel()

    first = noise(PRODUCT, 0)
    np.testing.assert_array_equal(first, noise(PRODUCT, 0))
    for other in (noise(PRODUCT, 1), noise(PRODUCT + 1e-3, 0)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.2


@pytest.mark.parametrize("options", [{"rank": 3, "effort": "low"}, {"method": "paper", "rank": 2, "folds": 6}])
def test_the_gaps_of_a_row_share_the_error_of_its_factor(options):
    rng = np.random.default_rng(1)
    truth = rng.normal(0.5, 1, (240, 2)) @ [rng.normal(1, 0.5, 160), rng.normal(0, 1, 160)] + rng.normal(
        0, 0.3, (240, 160)
    )
    given = np.where(rng.random(truth.shape) < 0.2, truth, np.nan)
    result = kpdask.complete(given, block=(1, 160), draws=15, **options)
    for axis in (0, 1):
        drawn = result["data_draws"].values.mean(axis=1 + axis)
        assert 0.75 < error_over_bar(truth.mean(axis=axis), drawn) < 1.3


@pytest.mark.parametrize(
    "name",
    [
        "version2-table",
        "version2-neighbours",
        "version2-cokriging",
        "version2-folded",
        "version3-walks",
        "version3-mixture",
    ],
)
def test_every_kind_of_stored_member_can_be_drawn_from(name, tmp_path):
    result = fixture_model(name, tmp_path).complete(draws=12, std=True).load()
    names = [name.removesuffix("_draws") for name in result if name.endswith("_draws")]
    assert len(names) * 4 == len(result)
    ratios = [spread_over_std(result, name) for name in names]
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.25)


def test_draws_keep_sums_counters_codes_and_angles(tmp_path):
    result = fixture_model("version3-kinds", tmp_path).complete(draws=6).load()
    drawn = result["data_draws"].to_dataset(result["data"].dims[1])
    np.testing.assert_allclose(drawn["cars"] + drawn["vans"], drawn["total"], atol=1e-3)
    assert (np.diff(drawn["meter"]) >= 0).all()
    assert set(np.unique(drawn["weather"])) == {1, 5, 9, 20}
    assert 0 <= drawn["wind"].min() < drawn["wind"].max() < 360
    assert drawn["vans"].min() >= 0
    assert all((column != column[0]).any() for column in drawn.values())


def test_draws_of_a_symmetric_matrix_are_symmetric(tmp_path):
    result = fixture_model("version3-symmetric", tmp_path).complete(draws=3).load()
    drawn = result["data_draws"].values
    np.testing.assert_allclose(drawn, drawn.swapaxes(1, 2), rtol=1e-6)
    assert not np.diagonal(drawn, axis1=1, axis2=2).any()
    is_gap = result["data_flag"].values == 1
    assert np.mean((drawn[0] != drawn[1])[is_gap & is_gap.T]) > 0.8


@pytest.mark.filterwarnings("ignore:.* cells are irrecoverable")
def test_a_list_with_unused_ids_is_drawn_in_its_own_numbering():
    rng = np.random.default_rng(2)
    rows, columns = np.nonzero(rng.random((60, 40)) < 0.5)
    values = np.sin(rows) * np.cos(columns) + rng.normal(0, 0.1, len(rows))
    cells = pd.DataFrame({"row": 7 * rows, "col": columns, "value": values})
    result = kpdask.complete(cells, draws=12, std=True, effort="low", index_base=0).load()
    name = next(iter(result))
    drawn = result[f"{name}_draws"].values
    assert (result[f"{name}_flag"][1] == 2).all()
    np.testing.assert_allclose(drawn[:, 7 * rows, columns], np.tile(values, (12, 1)), rtol=1e-6)
    assert drawn[:, 1].std(axis=0).mean() > 2 * drawn[:, 0].std(axis=0).mean()
    assert spread_over_std(result, name) == pytest.approx(1, abs=0.15)


def test_a_stored_model_draws_around_the_trend_of_its_predictor(tmp_path):
    height = smooth((24, 24), 0.7, seed=4)
    data = xr.Dataset({"sst": CUBE[:12] + 5 * height, "height": (("lat", "lon"), height)})
    kpdask.complete(data, tmp_path / "out.zarr", using="height", effort="low")
    result = kpdask.load_model(tmp_path / "out.zarr").complete(draws=20, std=True).load()
    is_gap = result["sst_flag"].values == 1
    assert 0.7 < error_over_bar((TRUTH[:12] + 5 * height)[is_gap], result["sst_draws"].values[:, is_gap]) < 1.4
    assert error_over_bar((TRUTH[:12] + 5 * height).mean((1, 2)), result["sst_draws"].values.mean((2, 3))) < 2


def test_the_summary_says_how_low_the_fills_of_logarithms_run():
    given = np.exp(1.5 * CUBE[:12])
    verdict = kpdask.complete(given, transform="log", effort="low").attrs["kpdask_verdict"]
    assert re.search(r"their mean is [\d.]+% (low|high), give or take [\d.]+%. For totals .* use --draws", verdict)


def test_too_few_cells_give_a_warning_and_gaps_that_are_left_stay_empty():
    series = pd.DataFrame({"level": [np.nan, 1, 3, np.nan, 2, 5, 4, np.nan]})
    with pytest.warns(UserWarning) as caught:
        result = kpdask.complete(series, draws=5, inside=True, clip=(1.5, 3.5), effort="low")
    assert any("too few to show how errors go together" in str(each.message) for each in caught)
    drawn = result["data_draws"].values[..., 0]
    assert np.isnan(drawn[:, [0, 7]]).all()
    assert 1.5 <= drawn[:, 3].min() < drawn[:, 3].max() <= 3.5


def test_an_update_adds_to_the_draws_with_noise_of_its_own(archive):
    before = xr.open_zarr(archive)["sst_draws"].load()
    blank = CUBE[FITTED_DAYS - 1].where(CUBE["lon"] < 2)
    for days in np.split(CUBE["time"].values[FITTED_DAYS:], 2):
        kpdask.update(archive, blank.expand_dims(time=days))
    after = xr.open_zarr(archive).load()
    xr.testing.assert_identical(after["sst_draws"][:, :FITTED_DAYS], before)
    new = after.isel(time=slice(FITTED_DAYS, None))
    assert spread_over_std(new, "sst") == pytest.approx(1, abs=0.15)
    is_gap = new["sst_flag"].values[0] == 1
    scores = ((new["sst_draws"] - new["sst"]) / new["sst_std"]).values[..., is_gap]
    assert np.corrcoef(scores[:, 0].ravel(), scores[:, 2].ravel())[0, 1] < 0.8
    np.testing.assert_array_equal(new["sst_draws"].values[3][:, ~is_gap], new["sst"].values[:, ~is_gap])


def test_an_update_refuses_damaged_errors_and_changes_nothing(archive):
    zarr.open_array(archive / "errors" / "quantiles", mode="r+")[0, 0] = np.nan
    with pytest.raises(kpdask.InputError, match=r"What the draws .* are made from is damaged"):
        kpdask.update(archive, CUBE[FITTED_DAYS:])
    assert xr.open_zarr(archive).sizes["time"] == FITTED_DAYS


@pytest.mark.filterwarnings("ignore:Failed to open Zarr store with consolidated")
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_an_export_carries_the_draws(store, tmp_path, suffix):
    done = CliRunner().invoke(main, ["export", str(store), str(tmp_path / f"out.{suffix}")])
    assert done.exit_code == 0, done.output
    with xr.open_dataset(tmp_path / f"out.{suffix}", engine={"nc": "netcdf4", "zarr": "zarr"}[suffix]) as written:
        xr.testing.assert_equal(written["sst_draws"], xr.open_zarr(store)["sst_draws"])


def test_an_export_that_has_no_place_for_them_says_so(store, tmp_path):
    done = CliRunner().invoke(main, ["export", str(store), str(tmp_path / "out.npy")])
    assert done.exit_code == 0 and "lacks the draws. Write .nc or .zarr" in done.output


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (PRODUCT, {"draws": 0}, "--draws must be a whole number, 1 or more"),
        (PRODUCT, {"draws": 2, "model_only": True}, "no --draws"),
        (xr.DataArray(PRODUCT, dims=("draw", "x")), {"draws": 2}, "needs the name 'draw'"),
    ],
)
def test_what_cannot_be_drawn_is_refused_before_any_work(source, options, message, tmp_path):
    with pytest.raises(kpdask.OptionError, match=message):
        kpdask.complete(source, tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())
