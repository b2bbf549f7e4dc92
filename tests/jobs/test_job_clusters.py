"""Neither the kind of cluster nor its losses change the answer."""

import signal
from functools import partial

import pytest
from job_harness import SEARCHES, STAGES, assert_same_result, least_memory, names_in, succeed

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", SEARCHES)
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
