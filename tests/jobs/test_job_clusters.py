"""Neither the kind of cluster nor its losses change the answer."""

import signal
from functools import partial

import numpy as np
import pytest
import xarray as xr
from job_harness import SEARCHES, STAGES, assert_same_result, least_memory, names_in, succeed
from synthetic import rough, under_clouds

from kpdask.method import effort

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", ["auto", pytest.param("paper", marks=pytest.mark.exhaustive)])
def test_threads_workers_and_a_scheduler_agree(method, small, cluster, uninterrupted):
    flags = ("--method", method, "--min-side", "64", "--folds", "3")
    for name, where in {"workers": 2, "scheduler": cluster.address}.items():
        succeed("complete", small, f"{name}.zarr", *flags, f"--{name}", where)
        assert_same_result(f"{name}.zarr", uninterrupted(small, *flags))


def test_workers_die_leave_and_join_in_every_stage(large, tight, cluster, start, uninterrupted):
    flags = (*SEARCHES["auto"], "--scheduler", cluster.address)
    with start(large, *flags, *least_memory("complete", large, "out.zarr", *flags)) as job:
        for stage in STAGES:
            job.pause_when(partial(job.is_in, stage))
            cluster.replace_a_worker(signal.SIGKILL)
            if stage == "fitting":
                cluster.replace_a_worker(signal.SIGTERM)
        assert job.finish() == 0, job.log
    assert_same_result(job.output, uninterrupted(large, *SEARCHES["auto"], *tight))
    assert names_in(".") == ["out.zarr"]


def workers_of(job):
    return [child for child in job.children() if "--multiprocessing-fork" in child.cmdline()]


def test_local_workers_are_killed_from_the_start(large, tight, start, uninterrupted):
    with start(large, *SEARCHES["paper"], "--workers", 2) as job:
        for has_come in (partial(workers_of, job), partial(job.is_in, "fitting")):
            job.pause_when(has_come)
            workers_of(job)[0].kill()
        assert job.finish() == 0, job.log
    assert "Traceback" not in job.log
    assert_same_result(job.output, uninterrupted(large, *SEARCHES["paper"], *tight))


def test_windows_give_one_answer_on_threads_and_workers_in_any_chunks(cluster, monkeypatch):
    monkeypatch.setitem(effort._LEVELS["low"], "window_cells", 15_000)
    cube = xr.Dataset(
        {"data": (("time", "y", "x"), under_clouds(np.cumsum([rough((60, 64), n) for n in range(8)], 0)))}
    )
    for name, chunks, flags in (("threads", -1, ()), ("workers", 7, ("--scheduler", cluster.address))):
        cube.chunk(chunks).to_zarr(f"{name}-in.zarr", consolidated=False)
        done = succeed("complete", f"{name}-in.zarr", f"{name}.zarr", "--effort=low", "--std", "--draws=2", *flags)
        assert "neighbours in space and time" in done.stdout
    assert_same_result("workers.zarr", "threads.zarr")
