"""Bucket to bucket, on a scheduler and workers that see neither each other's disks nor the driver's."""

import shutil
import signal
import subprocess
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from job_cluster import UNSHARE, Cluster
from job_harness import SEARCHES, Job, as_flags, assert_same_result, refusal, succeed

pytestmark = pytest.mark.slow

s3fs = pytest.importorskip("s3fs")


@pytest.fixture
def cloud(tmp_path, monkeypatch):
    (private := tmp_path / "private").mkdir()
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "mount", "-t", "tmpfs", "tmpfs", private]).returncode:
        pytest.skip("mount namespaces are not allowed")
    monkeypatch.setenv("TMPDIR", str(private))
    monkeypatch.setattr("tempfile.tempdir", str(private))
    with closing(Cluster(tmp_path, private)) as started:
        started.start()
        yield started


def test_a_job_outlives_a_workers_cache_and_its_driver(cloud, s3, large, tight, uninterrupted):
    files, output = s3fs.S3FileSystem(**s3.storage_options, use_listings_cache=False), f"{s3.url}/out.zarr"
    files.put(str(large), source := f"{s3.url}/in.zarr", recursive=True)
    flags = (*SEARCHES["auto"], *as_flags(s3.storage_options), "--scheduler", cloud.address, "--resume")
    flags += ("--memory-limit", "560MB")
    assert "cannot see" in refusal("complete", source, output, *flags, "--work-dir", "private/work")
    assert "Put the output on" in refusal("complete", source, "private/out.zarr", *flags, "--work-dir", f"{s3.url}/w")

    with Job(Path("log"), source, output, *flags) as job:
        job.pause_when(partial(job.is_in, "selection"))
        cloud.replace_a_worker(signal.SIGKILL)
        job.pause_when(lambda: "Fitting to all" in job.log)
    assert files.glob(f"{output}.kpdask-work/*/identity.json")
    assert not list(Path("private").glob("*kpdask-work"))

    resumed = succeed("complete", source, output, *flags).stderr
    assert "Resuming" in resumed
    assert "Staging" not in resumed
    assert {name.split("/")[1] for name in files.find(s3.url)} == {"in.zarr", "out.zarr"}
    assert not [path for path in cloud.private_files() if "kpdask-" in path]
    files.get(output, "fetched.zarr", recursive=True)
    assert_same_result("fetched.zarr", uninterrupted(large, *SEARCHES["auto"], *tight))
