"""Disks that fill up, refuse to be written, or lose the input."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from job_harness import QUICK, SEARCHES, assert_same_result, contents, names_in, refusal, succeed


class Disk:
    """A file system in memory, whose size can change."""

    path = Path("disk")

    def remount(self, options):
        subprocess.run(["mount", "-o", f"remount,{options}", self.path], check=True)


@pytest.fixture
def disk(tmp_path):
    point = tmp_path / Disk.path
    point.mkdir()
    if not shutil.which("mount") or subprocess.run(["mount", "-t", "tmpfs", "tmpfs", point]).returncode:
        pytest.skip("a tmpfs cannot be mounted")
    yield Disk()
    subprocess.run(["umount", "--lazy", point], check=True)


def test_a_full_work_directory_is_named_and_the_job_resumes(disk, large, tight, uninterrupted):
    flags = (*SEARCHES["paper"], *tight)
    command = ("complete", large, "out.zarr", *flags, "--work-dir", disk.path, "--resume")
    disk.remount("size=300k")
    message = refusal(*command)
    assert "No space left" in message
    assert "--work-dir" in message
    assert names_in(".") == ["disk"]
    disk.remount("size=100m")
    assert "Resuming" in succeed(*command).stderr
    assert_same_result("out.zarr", uninterrupted(large, *flags))
    assert not names_in(disk.path)


def test_a_full_output_disk_spares_the_earlier_result(disk, large, small, tight, uninterrupted):
    flags, output = (*SEARCHES["paper"], *tight), disk.path / "out.zarr"
    command = ("complete", large, output, *flags, "--work-dir", "scratch", "--overwrite", "--resume")
    earlier = contents(shutil.copytree(uninterrupted(small, *QUICK), output))
    disk.remount("size=1m")
    assert "The result takes" in refusal(*command)
    # Enough to be worth a try, since the result might compress well.
    disk.remount("size=2500k")
    message = refusal(*command)
    assert "No space left" in message
    assert "--resume" in message
    assert contents(output) == earlier
    disk.remount("size=100m")
    assert "Cross-validating" not in succeed(*command).stderr
    assert_same_result(output, uninterrupted(large, *flags))
    assert names_in(disk.path) == ["out.zarr"]


def test_a_read_only_disk_is_refused(disk, small):
    disk.remount("ro")
    assert "choose another output" in refusal("complete", small, disk.path / "out.zarr")
    assert "--work-dir" in refusal("complete", small, "out.zarr", "--work-dir", disk.path)
    assert names_in(".") == ["disk"]


def test_an_input_that_vanishes_is_not_taken_for_gaps(large, tight, start, uninterrupted):
    """zarr reads an absent chunk as the fill value, without a word."""
    with start(shutil.copytree(large, "in.zarr"), *SEARCHES["paper"], *tight) as job:
        job.pause_when(lambda: job.is_in("staging"))
        os.rename("in.zarr", "moved.zarr")
        assert job.finish() == 1
    assert "has vanished" in job.log
    assert "out.zarr" not in names_in(".")
    os.rename("moved.zarr", "in.zarr")
    succeed("complete", "in.zarr", "out.zarr", *SEARCHES["paper"], *tight, "--resume")
    assert_same_result("out.zarr", uninterrupted(large, *SEARCHES["paper"], *tight))
