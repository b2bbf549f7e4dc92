"""Clusters that start empty, gain workers later, or run the job itself as a task."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from job_harness import wait_until
from synthetic import kronecker, observe

import kpdask
from kpdask import graphs
from kpdask.engine import admission, scheduler
from kpdask.engine.cluster import cluster_for
from kpdask.engine.progress import log
from kpdask.engine.requirements import MemoryNeed, Requirements
from kpdask.engine.scheduler import at_home, compute
from kpdask.geometry.plan import Budget
from kpdask.io.store.output import Room
from kpdask.job.workspace import job_folder, temporary_engine

QUICK = {"method": "paper", "block": (4, 4), "rank": 1, "folds": 2}
ARRAY = observe(kronecker((16, 16), (4, 4)), 0.8)
BUDGET = Budget(10**6, 10**6, 10**8, 10**8)


@pytest.fixture(scope="module")
def expected():
    return kpdask.fill(ARRAY, **QUICK)


@contextmanager
def cluster_of(workers):
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    where = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **where, **quiet) as cluster, Client(cluster) as client:
        yield client


def test_an_adaptive_cluster_starts_with_no_worker(expected):
    with cluster_of(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms")
        np.testing.assert_allclose(kpdask.fill(ARRAY, **QUICK), expected, atol=1e-5)


def test_a_job_runs_inside_a_task(expected, tmp_path):
    np.save(tmp_path / "in.npy", ARRAY)
    with cluster_of(1) as client:
        from_file = client.submit(lambda: kpdask.complete(tmp_path / "in.npy", **QUICK)["data"].values)
        np.testing.assert_allclose(from_file.result(timeout=300), expected, atol=1e-5)
        stack = xr.DataArray(da.from_array(np.array([ARRAY, ARRAY]), (1, -1, -1)), dims=("run", "y", "x"))
        core = {"input_core_dims": [["y", "x"]], "output_core_dims": [["y", "x"]], "output_dtypes": [float]}
        filled = xr.apply_ufunc(kpdask.fill, stack, kwargs=QUICK, vectorize=True, dask="parallelized", **core)
        np.testing.assert_allclose(client.compute(filled).result(timeout=300), [expected] * 2, atol=1e-5)


def where(*_):
    return get_worker().address


def add_worker(client, **options):
    """Gives its address."""
    cluster = client.cluster
    before = set(client.nthreads())
    cluster.new_spec = {**cluster.new_spec, "options": cluster.new_spec["options"] | options}
    cluster.scale(len(before) + 1)
    wait_until(lambda: set(client.nthreads()) - before)
    (address,) = set(client.nthreads()) - before
    return address


@pytest.mark.parametrize("work_dir", [None, "memory://work"])
def test_a_late_worker_gets_tasks_only_if_it_is_large_enough(work_dir):
    need = MemoryNeed(10**9, 10**9)
    with cluster_of(1) as client, temporary_engine((), BUDGET, work_dir, memory=need) as engine:
        small = add_worker(client, nthreads=4, memory_limit="4GB")
        large = add_worker(client, nthreads=1, memory_limit="3GB")
        with pytest.warns(kpdask.KpdaskWarning, match=f"{small} has 4,000 MB.*5,000 MB.*no tasks"):
            used = set(engine.each("", where, None, range(40)))
        assert large in used
        assert small not in used
        assert engine.slots == 2
        inputs = da.zeros(20, chunks=1).map_blocks(lambda _: np.array([where()]), dtype=object).to_delayed()
        assert small not in np.concatenate(engine.compute(lambda: list(inputs), abs))


def test_an_unfit_worker_that_joins_during_a_pass_does_none_of_its_work(tmp_path):
    def work(_, number):
        (tmp_path / "begun").touch()
        with (tmp_path / "workers").open("a") as file:
            print(where(), file=file)
        wait_until(lambda: (tmp_path / "refused").exists())
        return number

    def trial():
        if (tmp_path / "begun").exists():
            (tmp_path / "refused").touch()
            return "cannot see the input."
        return None

    def join():
        wait_until((tmp_path / "begun").exists)
        return add_worker(client)

    with cluster_of(1) as client, temporary_engine((), BUDGET, None) as engine, ThreadPoolExecutor() as pool:
        engine = replace(engine, admission=admission.Admission(Requirements((trial,))))
        late = pool.submit(join)
        with pytest.warns(kpdask.KpdaskWarning, match="cannot see the input"):
            assert engine.each("", work, None, range(16)) == list(range(16))
        assert late.result() not in (tmp_path / "workers").read_text().split()


def test_a_job_that_is_left_with_unfit_workers_says_so(monkeypatch):
    monkeypatch.setattr(admission, "_REPLACEMENT_SECONDS", 0)
    with cluster_of(1) as client, temporary_engine((), BUDGET, None) as engine:
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        monkeypatch.setattr(admission, "__version__", "0.0.0")
        add_worker(client)
        with pytest.warns(kpdask.KpdaskWarning), pytest.raises(kpdask.ResourceError, match=r"left.*Install kpdask 0"):
            engine.each("", max, 1, [0, 2])


@pytest.mark.parametrize("moment", ["cells are observed", "Writing the result"])
def test_a_scheduler_that_is_lost_between_graphs_is_named(moment, tmp_path, caplog, monkeypatch):
    def lose_it(record):
        if moment in record.getMessage():
            # For so long, each call tries to connect again.
            client._timeout = 0.1
            monkeypatch.setitem(dask.config.config["distributed"]["comm"]["timeouts"], "connect", "100ms")
            client.cluster.sync(client.cluster.scheduler.close)
            wait_until(lambda: client.status != "running")
        return True

    monkeypatch.setattr(log, "filters", [lose_it])
    caplog.set_level("INFO", "kpdask")
    with cluster_of(1) as client, pytest.raises(kpdask.ResourceError, match="scheduler was lost"):
        kpdask.complete(ARRAY, tmp_path / "out.zarr", **QUICK)


def test_a_workers_cache_lies_in_its_local_directory():
    with cluster_of(1) as client, temporary_engine((), BUDGET, "memory://work") as engine:
        engine.store("", "group", lambda *_: ({"": np.ones(3)}, None), None, 2)
        (worker,) = client.cluster.workers.values()
        assert len(list(Path(worker.local_directory).glob("kpdask-*/*"))) == 2


@pytest.mark.parametrize("on_own_cluster", [True, False])
def test_scratch_data_for_a_url_lies_where_any_node_that_may_join_finds_it(on_own_cluster):
    room = Room("memory://out.zarr.kpdask-work", None)
    with cluster_of(1) as client, nullcontext() if on_own_cluster else Client(client.scheduler.address):
        assert job_folder(room, None, None, resume=False).is_remote != on_own_cluster


@pytest.mark.slow
def test_paused_workers_end_the_job_but_a_long_task_does_not(monkeypatch):
    monkeypatch.setattr(scheduler, "_LONGEST_PAUSE_SECONDS", 3)
    with cluster_of(2) as client:
        for number, worker in enumerate(client.cluster.workers.values()):
            worker.memory_manager.memory_pause_fraction = 1e-6
            wait_until(lambda each=worker.address: client.scheduler_info()["workers"][each]["status"] == "paused")
            if number == 0:
                assert compute([graphs.task(time.sleep, 5)], abs) == [None]
        with pytest.raises(kpdask.ResourceError, match="paused workers that are short of memory"):
            compute([graphs.task(abs, -1)], abs)


@pytest.mark.slow
def test_our_own_workers_never_pause(monkeypatch):
    monkeypatch.setattr(scheduler, "_LONGEST_PAUSE_SECONDS", 0)
    with dask.config.set({"distributed.worker.memory.pause": 0.01}), cluster_for(1, "1GB", None):
        for _ in range(2):
            assert compute([graphs.task(time.sleep, 0.5)], abs) == [None]


def test_a_task_refuses_another_version(monkeypatch):
    task = graphs.task(abs, -1)
    monkeypatch.setattr(graphs, "__version__", "0.0.0")
    with pytest.raises(kpdask.ResourceError, match="runs kpdask 0"):
        task.compute()


def test_with_a_bucket_each_worker_keeps_to_its_stretch():
    stealing = {"distributed.scheduler.work-stealing": False}
    with dask.config.set(stealing), cluster_of(2), temporary_engine((), BUDGET, "memory://work") as engine:
        first, second = engine.homes
        assert engine.each("", where, None, range(80)) == [first] * 40 + [second] * 40


def test_tasks_with_a_home_go_on_after_every_worker_has_been_replaced(tmp_path):
    def dawdle(number):
        (tmp_path / "begun").touch()
        time.sleep(0.2)
        return number

    def tasks():
        parts = [at_home(home, partial(graphs.task, dawdle, number)) for number, home in enumerate(homes)]
        return [graphs.tree(max, parts[:8]), *parts[8:]]

    def replace_all():
        wait_until((tmp_path / "begun").exists)
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        client.cluster.scale(1)

    with cluster_of(2) as client, temporary_engine((), BUDGET, None) as engine, ThreadPoolExecutor() as pool:
        homes = list(client.nthreads()) * 5
        replaced, counts = pool.submit(replace_all), []
        assert engine.compute(tasks, counts.append) == [7, 8, 9]
        assert sum(counts) == 3
        replaced.result()
