import os
import socket

import dask
import psutil
import pytest
import xarray as xr

import kpdask
from kpdask import OptionError, ResourceError
from kpdask.engine import admission, cluster
from kpdask.engine.cluster import cluster_for, current_client, current_resources
from kpdask.geometry.plan import PROCESS_BYTES, Budget
from kpdask.job.workspace import temporary_engine


def check_workers(paths, work_dir):
    with temporary_engine(tuple(paths), Budget(1, 1, 1, 1), work_dir):
        pass


def test_without_a_cluster_the_threads_share_the_limit(tmp_path):
    with dask.config.set(num_workers=3), cluster_for(None, "100MB", None):
        resources = current_resources()
        check_workers([str(tmp_path / "absent")], None)
    assert (resources.slots, resources.threads_per_worker, resources.worker_bytes) == (3, 3, 300e6)
    assert current_resources().worker_bytes == current_resources().driver_bytes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ((0, None, None), OptionError, "at least 1"),
        ((2, None, "tcp://127.0.0.1:8786"), OptionError, "only one"),
        ((None, "plenty", None), OptionError, "2GB"),
        ((None, "2", None), OptionError, "2GB"),
        ((1, "20MB", None), ResourceError, "Raise --memory-limit"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message), cluster_for(*options):
        pass


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ResourceError, match=address), cluster_for(None, None, address):
            pass


@pytest.mark.parametrize(
    "sizes", [[(4, 8)], [(32, 128), (1, 2)], [(32, 32), (1, 1.1)], [(32, 32), (2, 16)], [(2, 4), (2, 3), (8, 5)]]
)
def test_the_worker_that_is_planned_for_has_the_least_memory_for_each_thread(sizes):
    def for_each_thread(threads, memory):
        return (memory - PROCESS_BYTES) / threads

    sizes = [(threads, int(gigabytes * 10**9)) for threads, gigabytes in sizes]
    threads, memory = cluster._least_worker(sizes)
    assert for_each_thread(threads, memory) == pytest.approx(min(for_each_thread(*size) for size in sizes))
    assert memory <= min(memory for _, memory in sizes)


class TestLocalCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        with cluster_for(2, "1GB", None):
            pids = current_client().run(os.getpid).values()
            yield current_client()
        assert not any(map(psutil.pid_exists, pids))

    def test_resources(self, client):
        resources = current_resources()
        assert (resources.slots, resources.threads_per_worker, resources.worker_bytes) == (2, 1, 1e9)
        assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"1"}

    def test_it_listens_on_loopback_only(self, client):
        processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
        sockets = [each for process in processes for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}

    def test_it_can_be_joined(self, client):
        with cluster_for(None, "500MB", client.scheduler.address):
            assert current_client() is not client
            assert current_resources().worker_bytes == 500e6

    def test_workers_write_what_threads_would(self, client, tmp_path):
        written = kpdask.simulate(tmp_path / "sim.zarr", shape=(40, 40), chunks=(20, 20)).compute()
        xr.testing.assert_equal(written, kpdask.simulate(shape=(40, 40)).compute(scheduler="synchronous"))

    def test_files_that_workers_cannot_use_are_refused(self, client, tmp_path):
        check_workers([str(tmp_path)], tmp_path)
        assert not list(tmp_path.iterdir())
        with pytest.raises(ResourceError, match="cannot see the input"):
            check_workers([str(tmp_path / "absent")], None)
        (tmp_path / "file").touch()
        with pytest.raises(ResourceError, match="--work-dir"):
            check_workers([], tmp_path / "file/work")

    @pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs a path that differs by process")
    def test_a_work_dir_that_is_not_shared_is_refused(self, client, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        with pytest.raises(ResourceError, match=r"cannot see .*--work-dir"):
            check_workers([], tmp_path / "/proc/self/cwd/work")

    def test_another_version_or_none_is_refused(self, client, monkeypatch):
        monkeypatch.setattr(admission, "__version__", "0.0.0")
        with pytest.raises(ResourceError, match=f"runs kpdask {kpdask.__version__}"):
            check_workers([], None)
        client.run(exec, "import sys; sys.modules['kpdask'] = None", {})
        try:
            with pytest.raises(ResourceError, match="cannot import kpdask"):
                check_workers([], None)
        finally:
            client.run(exec, "import sys; del sys.modules['kpdask']", {})
