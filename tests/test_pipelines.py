"""Each script in pipelines/, at a small size. Most run in this process, which saves starting Python."""

import json
import logging
import os
import runpy
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kpdask

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")]

PIPELINES = Path(__file__).parents[1] / "pipelines"
QUICK = ["--options", json.dumps({"method": "paper", "block": [8, 8], "rank": 1, "folds": 2})]
ONE_JOB = ["--interface", "lo", "--jobs", "1", "--cores", "1", "--memory", "2GB"]

Run = Callable[..., str]


@pytest.fixture
def run(monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str], tmp_path: Path) -> Iterator[Run]:
    """Runs a script in a fresh folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run_script(name: str, *arguments: object) -> str:
        monkeypatch.syspath_prepend((PIPELINES / name).parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(PIPELINES / name))["main"]()
        return capsys.readouterr().out

    logger = logging.getLogger("kpdask")
    handler, level = signal.getsignal(signal.SIGTERM), logger.level
    yield run_script
    signal.signal(signal.SIGTERM, handler)
    logger.setLevel(level)


@pytest.fixture(scope="module")
def store(tmp_path_factory: pytest.TempPathFactory) -> Path:
    path = tmp_path_factory.mktemp("pipelines") / "in.zarr"
    kpdask.simulate(path, shape=(64, 64), block=(8, 8), rate=0.5, snr=10)
    return path


def assert_recovered(output: str, store: Path) -> None:
    filled, truth = xr.open_zarr(output)["data"].values, xr.open_zarr(store)["truth"].values
    assert np.mean((filled - truth) ** 2) < 0.05 * truth.var()


def test_demo_can_be_run_again(run: Run) -> None:
    kpdask.complete(np.array([1.0, np.nan]), "out/filled.zarr")
    kpdask.simulate("out/camera.zarr", shape=(4, 4))
    printed = run("demo.py", "out", "--step", 8)
    assert float(printed.partition("Error: ")[2].split()[0]) < 0.4
    assert Path("out/before-and-after.png").read_bytes().startswith(b"\x89PNG")


def test_local_cluster(run: Run, store: Path) -> None:
    assert "block 8x8" in run("local_cluster.py", store, "out.zarr", "--workers", 1, *QUICK)
    assert_recovered("out.zarr", store)


def test_batch_skips_the_finished_and_goes_on_past_a_failure(run: Run, store: Path) -> None:
    np.save("=empty.npy", np.full((64, 64), np.nan))
    np.save("old.npy", kpdask.open_array(store).values)
    kpdask.complete("old.npy", "out/old.zarr", **json.loads(QUICK[1]))
    shutil.copytree("out/old.zarr", "out/changed.zarr")
    np.save("changed.npy", np.where(np.eye(64), -999, np.load("old.npy")))
    with pytest.raises(SystemExit, match="1 of 4 failed"):
        run("batch.py", "=empty.npy", "old.npy", "changed.npy", store, "--into", "out", "--workers", 1, *QUICK)
    table = pd.read_csv("out/summary.csv")
    assert list(table["status"]) == ["failed", "skipped", "redone", "done"]
    assert '"missing" (in --options)' in table["warnings"][2] and "--missing" not in table["problem"][0]
    assert table["input"][0] == "'=empty.npy" and "InputError" in table["problem"][0]
    assert_recovered("out/in.zarr", store)


def test_nightly_begins_an_archive_and_adds_only_what_is_new(
    run: Run, store: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    days = xr.DataArray(kpdask.open_array(store).values, {"time": pd.date_range("2024", periods=64)}, ("time", "x"))
    days[:56].to_netcdf("old.nc")
    days[56:60].to_netcdf("first.nc")
    days[60:].to_netcdf("second.nc")
    days[60:, 1:].to_netcdf("narrow.nc")
    flags = ["--begin-with", "old.nc", "--revise", 1, *QUICK]
    printed = run("nightly.py", "all.zarr", "first.nc", *flags)
    assert "old.nc: fitted" in printed and "first.nc: 4 added, 1 revised; held-out RMSE" in printed
    with pytest.raises(SystemExit, match="1 of 3 failed"):
        run("nightly.py", "all.zarr", "first.nc", "narrow.nc", "second.nc", *flags)
    first, narrow, second = capsys.readouterr().out.splitlines()
    assert first == "first.nc: unchanged"
    assert narrow.startswith("narrow.nc: failed.") and second.startswith("second.nc: 4 added")
    assert xr.open_zarr("all.zarr").sizes["time"] == 64


def test_batch_keeps_the_secrets_of_urls(run: Run, capsys: pytest.CaptureFixture[str]) -> None:
    with pytest.raises(SystemExit, match="1 of 1 failed"):
        run("batch.py", "memory://me:SECRET@host/a?sig=SECRET.1", "--into", "out", "--workers", 1)
    shown = "".join(capsys.readouterr()) + Path("out/summary.csv").read_text()
    assert "host/a" in shown and "SECRET" not in shown


def test_batch_refuses_two_inputs_with_one_output(run: Run, capsys: pytest.CaptureFixture[str]) -> None:
    with pytest.raises(SystemExit):
        run("batch.py", "a/x.npy", "b/x.npy", "--into", "out")
    assert "would both go to" in capsys.readouterr().err


@pytest.mark.parametrize("mask", [["--mask", "sea"], []])
def test_clouds_are_filled_and_land_is_not(run: Run, mask: list[str]) -> None:
    cube = kpdask.simulate(shape=(12, 16, 16), block=(12, 4, 4), rate=0.7, snr=10)["data"].values
    sea = np.arange(256).reshape(16, 16) >= 20
    variables = {
        "sst": (("time", "lat", "lon"), np.where(sea, cube, np.nan)),
        "sea": (("lat", "lon"), sea.astype("i1")),
    }
    xr.Dataset(variables).to_zarr("in.zarr", consolidated=False)
    options = json.dumps({"method": "paper", "block": [12, 4, 4], "rank": 1, "folds": 2})
    assert "cloud_share" in run("clouds.py", "in.zarr", "out.zarr", "--var", "sst", *mask, "--options", options)
    assert (np.isfinite(xr.open_zarr("out.zarr")["sst"].values) == sea).all()
    written = Path("out.zarr/zarr.json").stat().st_mtime_ns
    run("clouds.py", "in.zarr", "out.zarr", "--var", "sst", *mask, "--options", options)
    assert Path("out.zarr/zarr.json").stat().st_mtime_ns == written


@pytest.fixture
def queue(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Path]:
    """Stand-ins for SLURM's and PBS's commands, which run jobs here. Gives the file that lists their ids."""
    if sys.platform != "linux":
        pytest.skip("The stand-in commands need setsid and the interface lo")
    folder = tmp_path / "bin"
    folder.mkdir()
    jobs = folder / "jobs"
    jobs.touch()
    submit = f'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho $! | tee -a {shlex.quote(str(jobs))}'
    cancel = 'kill -KILL -- "-$1"'
    for name, body in {"sbatch": submit, "qsub": submit, "scancel": cancel, "qdel": cancel}.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "100ms")
    yield jobs
    for job in jobs.read_text().split():
        with suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH -A lab", "#SBATCH -t 01:30:00", "--cpus-per-task=1"]),
        ("pbs", ["#PBS -q long", "#PBS -A lab", "#PBS -l walltime=01:30:00", "ncpus=1"]),
    ],
)
def test_job_scripts(run: Run, queue: Path, system: str, lines: list[str]) -> None:
    site = ["--queue", "long", "--account", "lab", "--minutes", 90]
    script = run("jobqueue.py", system, "in", "out", *ONE_JOB, *site, "--show-script")
    assert all(line in script for line in [*lines, "--lifetime 4860s", "tcp://127.0.0.1:"])
    assert not queue.read_text()


def test_a_job_outlives_its_workers_and_then_its_driver(run: Run, queue: Path, store: Path, said: list[str]) -> None:
    """It begins under SLURM and is resumed under PBS, so that both are run."""
    arguments = [str(store), "out.zarr", *ONE_JOB, *QUICK]
    command = [sys.executable, str(PIPELINES / "jobqueue.py"), "slurm", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as driver:
        watchdog = threading.Timer(180, driver.kill)
        watchdog.start()
        try:
            next(line for line in driver.stderr if line.startswith("Staging"))
            os.killpg(int(queue.read_text()), signal.SIGKILL)
            next(line for line in driver.stderr if line.startswith("Cross-validating"))
            assert len(queue.read_text().split()) == 2
        finally:
            driver.terminate()
            last_words = driver.stderr.read()
            watchdog.cancel()
    assert driver.returncode == 1 and "Run the same command again" in last_words
    assert not Path("out.zarr").exists()

    assert "The fill explains" in run("jobqueue.py", "pbs", *arguments)
    assert "Resuming" in str(said) and "Staging" not in str(said)
    assert_recovered("out.zarr", store)


def paper_table(run: Run, name: str) -> pd.DataFrame:
    run(f"paper/{name}.py", "out", "--repetitions", 1)
    stem = Path("out", name.replace("_", "-"))
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    return pd.read_csv(stem.with_suffix(".csv"))


def test_paper_selection_in_a_pool_of_processes(tmp_path: Path) -> None:
    script = PIPELINES / "paper" / "selection.py"
    subprocess.run([sys.executable, script, tmp_path, "--repetitions", "2", "--processes", "2"], check=True)
    table = pd.read_csv(tmp_path / "selection.csv")
    assert list(table["repetitions"]) == [2, 2, 2]
    np.testing.assert_allclose(table["gamma"], table["paper_gamma"], atol=0.21)


def test_paper_aggregation(run: Run) -> None:
    table = paper_table(run, "aggregation")
    np.testing.assert_allclose(table["criterion"], table["paper_criterion"], rtol=0.1)
    np.testing.assert_allclose(table["error"], table["paper_error"], rtol=0.25)
    assert (table["cv_mse"] > table["error"]).all()


def test_paper_missing_block(run: Run) -> None:
    errors = paper_table(run, "missing_block")["lost_block"]
    assert errors[1] == errors[0] and errors[4] < errors[0] / 2


def test_paper_cameraman(run: Run) -> None:
    errors = paper_table(run, "cameraman").set_index("model")["trimmed_error"]
    assert errors["Kronecker"] < errors["SVD"] < 0.5
