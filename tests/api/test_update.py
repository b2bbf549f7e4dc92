"""`update`, and the history that a model draws on. Most archives are copies of two quick fits."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client
from scipy.ndimage import gaussian_filter

import kpdask
from kpdask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Block 1x4 at rank 2", "ignore:No structure", "error:On these data")

FITTED_DAYS = 26
FITTED_HOURS = 240
SEA = np.arange(144).reshape(12, 12) >= 20
LOW_RANK = {"method": "paper", "block": (1, 4), "rank": 2, "folds": 2}

rng = np.random.default_rng(0)
TRUTH = 15 + 30 * gaussian_filter(rng.normal(size=(32, 12, 12)), (4, 2, 2)) + rng.normal(0, 0.03, (32, 12, 12))
CUBE = xr.DataArray(
    np.where(rng.random(TRUTH.shape) < 0.3, np.nan, TRUTH),
    {"time": pd.date_range("2024", periods=32), "lat": np.arange(12) / 4, "lon": np.arange(12) / 4},
    name="sst",
    attrs={"units": "degC"},
)
WAVES = np.column_stack([np.sin(np.arange(312) / 4), np.cos(np.arange(312) / 9)])
HOURS = pd.date_range("2024", periods=312, freq="h", name="time")
FULL_TABLE = pd.DataFrame(WAVES @ [[1, 2, -1, 3], [2, -1, 1, 1]], HOURS, list("abcd"))
TABLE = FULL_TABLE.mask(np.eye(4, 13, dtype=bool).T[np.arange(312) % 13])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    kpdask.complete(CUBE[:FITTED_DAYS], folder / "cube.zarr", mask=SEA, std=True, effort="low")
    TABLE[:FITTED_HOURS].fillna(-999).to_csv(folder / "old.csv", sep=";")
    kpdask.complete(folder / "old.csv", folder / "table.zarr", missing=-999, **LOW_RANK)
    return folder


@pytest.fixture
def cube(fitted, tmp_path):
    return shutil.copytree(fitted / "cube.zarr", tmp_path / "archive.zarr")


@pytest.fixture
def table(fitted, tmp_path):
    return shutil.copytree(fitted / "table.zarr", tmp_path / "archive.zarr")


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rmse(found, truth):
    return np.sqrt(np.nanmean((np.asarray(found) - np.asarray(truth)) ** 2))


def last_night(result):
    return json.loads(result.attrs["kpdask_updates"])["last"]


def command(*words):
    done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_a_night_adds_its_day_and_touches_only_the_last_chunks(cube):
    before = xr.load_dataset(cube)
    files = files_of(cube)
    after = kpdask.update(cube, CUBE[26]).load()
    assert after.isel(time=slice(FITTED_DAYS)).equals(before)
    assert (after["sst"].notnull() == SEA).all()
    assert rmse(after["sst"][26], TRUTH[26]) < 0.1
    changed = {
        path.relative_to(cube).parts[0] for path, content in files_of(cube).items() if files.get(path) != content
    }
    assert changed == {"zarr.json", "time", "sst", "sst_flag", "sst_std"}
    assert xr.load_dataset(cube, consolidated=False).identical(after)

    counts = np.bincount(after["sst_flag"].values.ravel()).tolist()
    cells = json.loads(after.attrs["kpdask_cells"])
    assert counts == [cells["observed"], cells["gaps"], cells["irrecoverable"], cells["masked"]]
    assert 0 < last_night(after)["heldout_cells"] <= CUBE[26].count()
    first, second = after.attrs["history"].split("\n")
    assert first.endswith(f"kpdask {kpdask.__version__} fitted a model to the DataArray")
    assert second.endswith("updated from the DataArray: 1 added (2024-01-27)")

    files = files_of(cube)
    kpdask.update(cube, CUBE[20:27], revise=3)
    assert files_of(cube) == files
    assert list(cube.parent.iterdir()) == [cube]


def test_skipped_late_cloudy_and_corrected_days_and_the_model_after_them(cube, tmp_path):
    stale = kpdask.load_model(cube)
    with pytest.warns(kpdask.KpdaskWarning, match=r"1 step\(s\) were skipped \(2024-01-27\)"):
        skipped = kpdask.update(cube, CUBE[27:29].where(CUBE["time"][27:29] < CUBE["time"][28])).load()
    assert (skipped["sst_flag"].values[[26, 28]][:, SEA] == 1).all()
    assert rmse(skipped["sst"][26:], TRUTH[26:29]) < 0.3
    with pytest.raises(kpdask.InputError, match="Load it again"):
        stale.complete()

    new = xr.concat([CUBE[25] + 0.01, CUBE[26]], "time")
    result = kpdask.update(cube, new, revise=1).load()
    assert result["sst"][25:27].where(result["sst_flag"][25:27] == 0).equals(new.where(SEA))
    is_kept = [result.isel(time=day).equals(skipped.isel(time=day)) for day in range(23, 29)]
    assert is_kept == [True, False, False, False, True, True]

    model = kpdask.load_model(cube)
    gaps = np.argwhere(result["sst_flag"].values[:28] == 1)[::-7]
    assert rmse(model.predict(gaps)["sst"], TRUTH[tuple(gaps.T)]) < 0.15
    assert pickle.loads(pickle.dumps(model)).complete()["sst_flag"].equals(result["sst_flag"])
    assert "2 replaced, 1 revised. The archive has 29" in command("info", cube)
    command("export", cube, tmp_path / "all.nc")
    assert xr.load_dataset(tmp_path / "all.nc")["sst"].equals(result["sst"])


NEXT = CUBE[26:28]


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (NEXT.assign_coords(lat=NEXT["lat"] + 0.1), "not on the archive's grid"),
        (NEXT[:, 1:], "not on the archive's grid"),
        (NEXT[:, 0, 0], "its dimensions are"),
        (NEXT.assign_attrs(units="K"), "is in K"),
        (NEXT + 273.15, "another unit"),
        (NEXT.rename("chl"), "holds chl"),
        (NEXT.values, "no time coordinate"),
        (NEXT.fillna(np.inf), "infinite value, at 2024-01-27"),
        (NEXT.assign_coords(time=[1, 2]), "has numbers, and the archive has dates"),
        (NEXT.assign_coords(time=pd.date_range("2204", periods=2)), "Check its times"),
        (NEXT.assign_coords(time=pd.date_range("2023", periods=2)), "before the archive does"),
        (NEXT.assign_coords(time=NEXT["time"] + pd.Timedelta("12h")), "between the archive's steps"),
    ],
)
def test_other_data_are_refused_with_nothing_changed(cube, new, words):
    files = files_of(cube.parent)
    with pytest.raises(kpdask.InputError, match=words):
        kpdask.update(cube, new)
    assert files_of(cube.parent) == files


def test_a_far_larger_error_advises_a_new_fit(cube):
    with pytest.warns(kpdask.KpdaskWarning, match="fit a new model"):
        result = kpdask.update(cube, NEXT + np.random.default_rng(1).normal(0, 0.6, NEXT.shape))
    assert last_night(result)["heldout_rmse"] > 0.4


def test_a_model_draws_on_its_history_and_its_mask(fitted):
    store = fitted / "cube.zarr"
    cloudy = kpdask.load_model(store).complete(CUBE[26:27] * np.nan)
    assert rmse(cloudy["sst"][0], TRUTH[26]) < 0.3
    assert json.loads(cloudy.attrs["kpdask_cells"]) == {"observed": 0, "gaps": 124, "masked": 20, "irrecoverable": 0}
    with pytest.warns(kpdask.KpdaskWarning, match="fit had a mask"):
        kpdask.fill(CUBE[20:].assign_coords(time=pd.date_range("2030", periods=12)), model=store)


def test_a_table_is_read_as_the_fit_read_it_in_any_order_of_columns(table, tmp_path):
    TABLE[230:264][list("dcba")].fillna(-999).to_csv(tmp_path / "new.csv", sep=";")
    night = json.loads(command("update", table, tmp_path / "new.csv", "--json"))
    assert (night["added"], night["replaced"], night["steps"]) == (24, 0, 264)
    assert night["heldout_cells"] > 0
    with pytest.warns(kpdask.KpdaskWarning, match="lacks d"):
        result = kpdask.update(table, FULL_TABLE[264:288].drop(columns="d"))
    assert rmse(result["data"][240:], FULL_TABLE[240:288]) < 0.1
    with pytest.raises(kpdask.InputError, match="has e along column"):
        kpdask.update(table, TABLE[288:].assign(e=0.5 * TABLE["a"]))


def test_a_late_row_of_a_long_table_leaves_the_other_sites(tmp_path):
    rows = FULL_TABLE.rename_axis(columns="site").stack().rename("level").reset_index()
    archive = tmp_path / "archive.zarr"
    kpdask.complete(rows[:400].drop(index=9), archive, **LOW_RANK)
    assert kpdask.update(archive, rows[400:403])["level_flag"][100].values.tolist() == [0, 0, 0, 1]
    late = rows[402:404].assign(level=[np.nan, rows["level"][403]])
    assert kpdask.update(archive, late)["level_flag"][100].values.tolist() == [0, 0, 1, 0]


def in_months(count):
    edges = xr.date_range("2001", periods=count + 1, freq="MS", calendar="noleap", use_cftime=True)
    values = (("site", "time"), TABLE.to_numpy()[:count].T)
    dataset = xr.Dataset({"a": values, "b": values}, {"time": edges[:-1], "orbit": ("time", np.arange(count))})
    dataset["time"].attrs["bounds"] = "bounds"
    return dataset.assign_coords(bounds=(("time", "end"), np.column_stack([edges[:-1], edges[1:]])))


@pytest.mark.filterwarnings("ignore:1 step")
def test_months_of_a_calendar_with_time_last_and_several_variables(tmp_path):
    data = in_months(43)
    options = LOW_RANK | {"block": (4, 1, 2), "var": ["a", "b"]}
    kpdask.complete(data.isel(time=slice(40)), tmp_path / "archive.zarr", **options)
    result = kpdask.update(tmp_path / "archive.zarr", data.isel(time=[41, 42]))
    np.testing.assert_array_equal(result["time"], data["time"])
    np.testing.assert_array_equal(result["bounds"], data["bounds"])
    np.testing.assert_array_equal(result["orbit"][39:], [39, np.nan, 41, 42])
    assert rmse(result["b"][:, 41:].T, FULL_TABLE[41:43]) < 0.1


def test_working_days_get_no_weekends_and_a_late_one_moves_the_rest(tmp_path):
    days = pd.date_range("2024", periods=62, freq="B", name="time", tz="Asia/Tokyo")
    data = xr.DataArray(TABLE.to_numpy()[:62], {"time": days}, ("time", "site"))
    kpdask.complete(data[:60].drop_isel(time=50), tmp_path / "archive.zarr", **LOW_RANK)
    result = kpdask.update(tmp_path / "archive.zarr", data[[50, 60, 61]])
    np.testing.assert_array_equal(result["time"], days.tz_convert(None))
    assert rmse(result["data"], FULL_TABLE[:62]) < 0.1


def test_a_time_that_the_stored_units_cannot_hold_keeps_its_value(table):
    late = TABLE[240:242].set_axis(HOURS[240:242] + pd.Timedelta("90s"))
    np.testing.assert_array_equal(kpdask.update(table, late)["time"], HOURS[:240].append(late.index))


def test_older_lines_of_the_history_are_set_aside(table, monkeypatch):
    monkeypatch.setattr("kpdask.job.nights.records._RECENT_LINES", 1)
    for hour in range(240, 243):
        result = kpdask.update(table, TABLE[hour : hour + 1])
    _, pointer, latest = result.attrs["history"].split("\n")
    lines = [*xr.open_zarr(table, group="history")["line"].values, latest]
    assert "subgroup 'history'" in pointer
    assert [line.partition("added ")[2] for line in lines] == [
        "(2024-01-11)",
        "(2024-01-11 01:00:00)",
        "(2024-01-11 02:00:00)",
    ]


@pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")
@pytest.mark.parametrize("name", ["version1-paper", "version2-table", "version2-neighbours"])
def test_results_of_earlier_releases(name, tmp_path):
    """The first has no time, the second has it backwards, and the third has no coordinate."""
    archive = tmp_path / "archive.zarr"
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / f"{name}.zarr.zip", archive)
    old = xr.load_dataset(archive)
    names = [each for each in old if f"{each}_flag" in old]
    dim = old[names[0]].dims[0]
    new = xr.Dataset({each: old[each].where(old[f"{each}_flag"] == 0) for each in names}).isel({dim: [2, 1]})
    if dim in old.coords:
        old = old.sortby(dim)
        last = old[dim].values[-1]
        new[dim] = last + (last - old[dim].values[-2]) * np.array([1, 2])
    result = kpdask.update(archive, new).load()
    assert result.isel({dim: slice(-2)}).equals(old)
    assert result[names[0]][-2:].notnull().mean() > 0.9
    assert kpdask.update(archive, new).identical(result)
    last_cell = np.array(result[names[0]].shape) - 1
    assert kpdask.load_model(archive).predict([last_cell]).sizes["point"] == 1


def test_a_store_that_xarray_has_lengthened_is_refused(table):
    with pytest.warns(UserWarning, match="Consolidated"):
        xr.load_dataset(table).isel(time=[-1]).to_zarr(table, append_dim="time")
    with pytest.raises(kpdask.InputError, match="add later steps with `kpdask update`"):
        kpdask.load_model(table)


def test_a_job_with_a_model_resumes(fitted, tmp_path, monkeypatch, said):
    NEXT.to_netcdf(tmp_path / "new.nc")
    words = ["complete", tmp_path / "new.nc", tmp_path / "out.zarr", "--model", fitted / "cube.zarr", "--resume"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("kpdask.job.results.write_model", lambda *_: 1 / 0)
        command(*words)
    said.clear()
    command(*words)
    assert "Resuming" in str(said) and "Staging" not in str(said)
    expected = kpdask.load_model(fitted / "cube.zarr").complete(NEXT)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.zarr"), expected)
    command(*words)
    assert "The result is already finished" in said


def test_a_night_on_a_cluster_is_that_on_threads(cube, tmp_path):
    twin = shutil.copytree(cube, tmp_path / "twin.zarr")
    expected = kpdask.update(twin, NEXT, revise=1).load()
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, scheduler_kwargs=scheduler, **loopback):
        kpdask.update(cube, NEXT, revise=1)
    xr.testing.assert_allclose(xr.load_dataset(cube), expected)
