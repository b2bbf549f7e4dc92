"""One job at a time holds an output, and knows whether it does, on any storage and after any mishap."""

import errno
import itertools
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
from job_harness import wait_until

from kpdask import OutputError, retry
from kpdask.io.store import holders, locks
from kpdask.io.store.locks import Lease, refuse_if_locked
from kpdask.io.store.place import Place

RIVALS = 6


def fail_with(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0,))


@pytest.fixture(params=["own disk", "network disk", "disk without links", "bucket"])
def output(request, tmp_path, monkeypatch):
    if request.param == "bucket":
        return request.getfixturevalue("in_bucket")
    if request.param != "own disk":
        monkeypatch.setattr(holders, "is_on_own_disk", lambda _: False)
    if request.param == "disk without links":
        monkeypatch.setattr(os, "link", fail_with(errno.EPERM))
    return Place.of(tmp_path / "out.zarr")


@pytest.fixture
def in_bucket(s3, faulty):
    return Place.of(f"{s3.url}/out.zarr", faulty.options)


@pytest.fixture
def on_other_machines(monkeypatch):
    hosts = itertools.count()
    monkeypatch.setattr(holders, "_host", lambda: f"host-{next(hosts)}")


def assert_busy(output):
    with pytest.raises(OutputError, match="Another job is writing"):
        refuse_if_locked(output)
    with pytest.raises(OutputError, match="Another job is writing"), Lease(output):
        pass


def test_a_lease_turns_others_away_and_leaves_nothing(output):
    with Lease(output) as lease:
        assert_busy(output)
        lease.check()
    assert not output.parent.names()


@pytest.mark.parametrize("after_a_dead_job", [False, True])
def test_of_jobs_that_start_together_one_gets_the_lease(output, after_a_dead_job):
    if after_a_dead_job:
        output.beside(".kpdask-lock").write(holders.description("dead", is_locked=False))
    together = threading.Barrier(RIVALS)

    def compete(_):
        with ExitStack() as stack:
            together.wait()
            stack.callback(together.wait)
            with suppress(OutputError), Lease(output) as lease:
                stack.close()
                return not lease.is_lost()
        return False

    with ThreadPoolExecutor(RIVALS) as pool:
        assert list(pool.map(compete, range(RIVALS))).count(True) == 1


def test_a_killed_job_leaves_no_lock_stuck(tmp_path, in_bucket):
    local = Place.of(tmp_path / "out.zarr")
    script = (
        "import sys; from kpdask.io.store.locks import Lease; from kpdask.io.store.place import Place\n"
        f"with Lease(Place.of({local.url!r})), Lease(Place.of({in_bucket.url!r}, {in_bucket.storage_options!r})):\n"
        "    print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        for place in (local, in_bucket):
            assert_busy(place)
        job.kill()
    for place in (local, in_bucket):
        with Lease(place):
            pass
        assert not place.parent.names()


def test_a_lease_from_another_machine_holds_while_it_is_renewed(in_bucket, on_other_machines, monkeypatch):
    monkeypatch.setattr(holders, "RENEW_SECONDS", 0.05)
    with Lease(in_bucket):
        assert_busy(in_bucket)


def test_a_clock_that_is_behind_does_not_cost_a_job_its_lease(in_bucket, monkeypatch):
    in_bucket.beside(".kpdask-lock").write(json.dumps({"owner": "slow", "host": "other", "time": 0}).encode())
    news = locks.last_record(in_bucket).news_file
    monkeypatch.setattr("time.sleep", lambda seconds: seconds and news.write(b'{"time": 5}'))
    with pytest.raises(OutputError, match="Another job is writing"):
        refuse_if_locked(in_bucket)


def test_a_silent_job_is_taken_over_and_finds_out(in_bucket, on_other_machines, monkeypatch):
    monkeypatch.setattr(Lease, "_renew", lambda _: None)
    monkeypatch.setattr(holders, "RENEW_SECONDS", 0.01)
    monkeypatch.setattr(holders, "LEASE_SECONDS", 0.01)
    with ExitStack() as first:
        silent = first.enter_context(Lease(in_bucket))
        with Lease(in_bucket) as successor:
            assert not silent.is_assured()
            with pytest.raises(OutputError, match="taken over"):
                silent.check()
            with pytest.raises(OutputError, match="taken over"):
                silent.is_assured()
            first.close()
            successor.check()
    with pytest.raises(OutputError, match="lock has gone"):
        silent.check()


def test_a_job_knows_its_lease_when_the_answer_is_lost(in_bucket, faulty):
    writes = itertools.count()
    faulty.loses_answer = lambda request: request["REQUEST_METHOD"] == "PUT" and next(writes) == 0
    with Lease(in_bucket) as lease:
        lease.check()
    assert next(writes) > 1


def test_a_job_knows_its_lease_when_a_link_succeeds_and_reports_failure(tmp_path, monkeypatch):
    link = os.link
    monkeypatch.setattr(os, "link", lambda *paths: link(*paths) or link(*paths))
    with Lease(Place.of(tmp_path / "out.zarr")) as lease:
        lease.check()


def test_a_job_keeps_its_lease_through_an_outage(in_bucket, faulty, monkeypatch):
    monkeypatch.setattr(holders, "RENEW_SECONDS", 0.01)
    with Lease(in_bucket) as lease:
        faulty.denies = lambda _: True
        with pytest.raises(OutputError, match="Cannot write"):
            lease.check()
        assert not lease.is_lost()
        faulty.denies = lambda _: False
        lease.check()
        news = locks.last_record(in_bucket).news_file
        before = news.read()
        wait_until(lambda: news.read() != before)


def test_a_lease_that_an_outage_kept_from_being_given_up_does_not_bar_its_process(in_bucket, faulty):
    with Lease(in_bucket):
        faulty.denies = lambda _: True
    faulty.denies = lambda _: False
    assert in_bucket.parent.names()
    with Lease(in_bucket) as lease:
        lease.check()


def test_a_lease_changes_hands_at_once_where_nothing_can_be_deleted(in_bucket, faulty, on_other_machines, caplog):
    caplog.set_level("INFO", "kpdask")
    faulty.refuses_deletes = True
    for _ in range(3):
        with Lease(in_bucket) as lease:
            lease.check()
    assert "Waiting" not in caplog.text
    faulty.refuses_deletes = False
    with Lease(in_bucket):
        pass
    assert not in_bucket.parent.names()
