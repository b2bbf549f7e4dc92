"""A job that is killed or stopped goes on with --resume, to the uninterrupted result."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from job_harness import (
    QUICK,
    SEARCHES,
    STAGES,
    assert_same_result,
    contents,
    is_alive,
    names_in,
    refusal,
    succeed,
    wait_until,
    write_times,
)

pytestmark = pytest.mark.slow


def finished_work(job):
    """What each finished step gave, and where and when each tile of a finished staging was written."""
    steps = {path.name: path.read_bytes() for path in job.work.glob("*/checkpoints/step-*")}
    if "step-1" not in steps:
        return steps
    tiles = write_times(job.work, "*/tiles/*")
    return steps | {"tiles": tiles}


def run_into(job, stage, done):
    """Pause in `stage`, checking all the way that nothing in `done` is done again."""

    def has_arrived():
        now = finished_work(job)
        assert {path: now[path] for path in done.keys() & now.keys()}.items() <= done.items()
        return job.is_in(stage)

    job.pause_when(has_arrived)
    return finished_work(job)


@pytest.mark.parametrize("method", ["auto", pytest.param("paper", marks=pytest.mark.exhaustive)])
def test_a_job_killed_in_every_stage_repeats_none(method, large, tight, start, uninterrupted):
    flags, source, done, logs = (*SEARCHES[method], *tight), contents(large), {}, {}
    for stage in STAGES:
        with start(large, *flags, "--resume") as job:
            done = run_into(job, stage, done)
        logs[stage] = job.log
        assert bool(done) == (stage != "staging")
        assert "unfinished result" in refusal("info", job.output)
        for store in (job.output, job.draft):
            with pytest.raises((FileNotFoundError, ValueError)):
                xr.open_zarr(store)

    # With other threads or workers, and more memory.
    with start(large, *SEARCHES[method], "--resume", *["--workers", "1"] * (method == "paper")) as job:
        assert job.finish() == 0, job.log
    assert "Resuming" not in logs["staging"]
    assert "Staging" not in logs["fitting"] + logs["writing"] + job.log
    assert "Ranking" not in logs["writing"]
    assert not any(job.openings[stage] in job.log for stage in ("selection", "fitting"))
    assert "Warning: " in job.log
    assert "--missing" in job.log
    assert not set(job.log) & set("\r\x1b")
    assert_same_result(job.output, uninterrupted(large, *flags))
    assert names_in(".") == ["out.zarr"]
    assert contents(large) == source


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, ("--workers", "1")), (signal.SIGTERM, ())], ids=["Ctrl-C", "TERM"]
)
def test_a_stopped_job_says_how_to_resume(number, workers, large, tight, start, uninterrupted):
    with start(large, *SEARCHES["paper"], *workers) as job:
        job.pause_when(lambda: job.is_in("selection"))
        children = job.children()
        job.send(number)
        assert job.finish() == 128 + number
    wait_until(lambda: not any(map(is_alive, children)))
    assert "Traceback" not in job.log
    assert f"run: kpdask complete {large} {job.output} " in job.log
    assert " --resume\n" in job.log
    assert "Staging" not in succeed("complete", large, job.output, *SEARCHES["paper"], "--resume").stderr
    assert_same_result(job.output, uninterrupted(large, *SEARCHES["paper"], *tight))


def test_a_second_job_is_refused_and_a_changed_one_is_not_resumed(large, small, tight, start, uninterrupted):
    source, flags = shutil.copytree(large, Path("in.zarr")), (*SEARCHES["paper"], *tight, "--overwrite")
    command = ("complete", source, "out.zarr", *flags, "--resume")
    earlier = contents(shutil.copytree(uninterrupted(small, *QUICK), "out.zarr"))
    with start(source, *flags) as job:
        job.pause_when(lambda: job.is_in("writing"))
        assert "Another job is writing" in refusal(*command)
    checkpoints = contents(job.work)
    assert "--seed was 0 and is now 1" in refusal(*command, "--seed", 1)
    assert "--denoise was False and is now True" in refusal(*command, "--denoise")
    chunk = source / "data/c/0/0"
    chunk.write_bytes((source / "data/c/0/1").read_bytes())
    assert "the input has changed" in refusal(*command)
    assert contents(job.work) == checkpoints

    shutil.copy2(large / "data/c/0/0", chunk)
    for damaged in (*job.work.glob("*/checkpoints/step-1"), *job.work.glob("*/identity.json")):
        damaged.write_bytes(b"")
        assert "without --resume" in refusal(*command)
    assert contents("out.zarr") == earlier

    assert "Resuming" not in succeed(*command[:-1]).stderr
    assert_same_result(job.output, uninterrupted(large, *SEARCHES["paper"], *tight))
    assert names_in(".") == ["in.zarr", "out.zarr"]


def test_a_finished_result_is_left_alone_and_keeps_its_warnings(small):
    values = np.maximum(np.load(small) * 50, -99)
    np.save("in.npy", values)
    command = ("complete", "in.npy", "out.zarr", *QUICK, "--resume")
    first = succeed(*command)
    written = write_times(Path("out.zarr"), "**/*")
    again = succeed(*command)
    assert "already finished" in again.stderr
    assert again.stdout == first.stdout
    warnings = [[line for line in run.stderr.splitlines() if "Warning" in line] for run in (first, again)]
    assert warnings[0] == warnings[1] != []
    assert "--overwrite" in refusal(*command, "--seed", 1)
    np.save("in.npy", values[::-1].astype(np.float64))
    assert "the input has changed" in refusal(*command)
    assert write_times(Path("out.zarr"), "**/*") == written


def test_only_the_jobs_own_folder_leaves_the_work_directory(small):
    Path("scratch").mkdir()
    Path("scratch/mine").touch()
    succeed("complete", small, "out.zarr", *QUICK, "--work-dir", "scratch")
    assert (names_in("."), names_in("scratch")) == (["out.zarr", "scratch"], ["mine"])
