"""Checkpoints inside a step, which come and go too quickly for a kill from outside to aim at."""

from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from job_harness import SEARCHES, assert_same_result, succeed
from synthetic import weather, with_outages

import kpdask
from kpdask.engine import journal

pytestmark = pytest.mark.slow


class CrashError(Exception):
    pass


def crash_again_and_again(monkeypatch, saves_per_run, *command):
    """Resume until the job ends, and return the kinds of checkpoint that it crashed after."""
    save, saved, crashes = journal.Journal._save, [], set()

    def save_and_crash(self, name, *value, **how):
        save(self, name, *value, **how)
        saved.append(name)
        kind = name.partition("-")[0]
        if kind not in crashes or len(saved) % saves_per_run == 0:
            crashes.add(kind)
            raise CrashError

    monkeypatch.setattr(journal, "_SAVE_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(journal.Journal, "_save", save_and_crash)
    while True:
        with suppress(CrashError):
            succeed("complete", *command, "--resume")
            break
    # The steps inside the fit, of which none may run twice.
    steps = [name for name in saved if name.startswith("step-3-")]
    assert len(steps) == len(set(steps)) > 0
    return crashes


@pytest.mark.parametrize("method", SEARCHES)
def test_passes_and_waves_go_on_where_they_stopped(method, large, tight, uninterrupted, monkeypatch):
    flags = (*SEARCHES[method], *tight)
    expected = uninterrupted(large, *flags)
    monkeypatch.setattr("kpdask.engine.core._TASKS_PER_SLOT", 2)
    kinds = {"step", "waves", "solvers"} | ({"passes"} if method == "auto" else set())
    assert crash_again_and_again(monkeypatch, 17, large, "out.zarr", *flags) == kinds
    assert_same_result("out.zarr", expected)


def test_a_search_with_no_option_replays_from_any_checkpoint(uninterrupted, tmp_path, monkeypatch):
    source = tmp_path / "in.npy"
    np.save(source, kpdask.simulate(shape=(128, 128), scenario="L2", rate=0.5, snr=4)["data"].values)
    expected = uninterrupted(source)
    assert "step" in crash_again_and_again(monkeypatch, 3, source, "out.zarr")
    assert_same_result("out.zarr", expected)


def test_a_prepared_table_replays_and_is_the_same_on_workers(uninterrupted, tmp_path, monkeypatch):
    values = with_outages(weather(300)) * [1, 10, 1e3, 1e5, 1]
    values[:, 4], values[40:280:20, 1] = np.exp(values[:, 4]), 500
    times = np.datetime64("2024-01-01", "ns") + np.arange(300) * np.timedelta64(1, "h")
    table = xr.Dataset({"x": (("time", "sensor"), values)}, {"time": times}).drop_isel(time=[7, 8, 101])
    table.to_netcdf(source := tmp_path / "in.nc")
    flags = ("--std", "--draws", "2")
    expected = uninterrupted(source, *flags)
    assert kpdask.load_model(expected).summary["preparation"]["outliers"] == 12
    assert "step" in crash_again_and_again(monkeypatch, 9, source, "out.zarr", *flags)
    assert_same_result("out.zarr", expected)
    monkeypatch.undo()
    succeed("complete", source, tmp_path / "workers.zarr", *flags, "--workers", 2)
    assert_same_result(tmp_path / "workers.zarr", expected)
