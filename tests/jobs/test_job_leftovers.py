"""No job is touched by what an earlier one left behind, or goes on to write."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from job_harness import contents, names_in
from numpy.testing import assert_allclose
from synthetic import kronecker, observe

import kpdask
from kpdask import retry
from kpdask.engine.attempts import IDENTITY, AttemptFolder, clear_attempts, latest_attempt
from kpdask.engine.buckets import Bucket
from kpdask.engine.journal import Journal
from kpdask.engine.scratch import Disk, Scratch
from kpdask.io.store import Draft, locks
from kpdask.job import results

QUICK = {"method": "paper", "block": (4, 4), "rank": 1, "folds": 2}
ARRAY = observe(kronecker((16, 16), (4, 4)), 0.8)


@pytest.fixture(scope="module")
def expected():
    return kpdask.fill(ARRAY, **QUICK)


@pytest.fixture
def on_message(monkeypatch, caplog):
    """Within the block, call `event` when a job first logs those words."""
    caplog.set_level("INFO", "kpdask")

    @contextmanager
    def watching(words, event):
        events = [event]

        def watch(record):
            if events and words in record.getMessage():
                events.pop()()
            return True

        with monkeypatch.context() as patch:
            patch.setattr(logging.getLogger("kpdask"), "filters", [watch])
            yield
        assert not events

    return watching


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize("output", ["out.zarr", pytest.param("{}/out.zarr", marks=pytest.mark.slow)])
def test_checkpoints_that_cannot_be_deleted_are_not_replayed(output, s3, faulty, on_message, expected, caplog):
    def job(values, **more):
        where = {"work_dir": f"{s3.url}/work", "storage_options": faulty.options}
        return kpdask.complete(values, output.format(s3.url), **QUICK, **where, **more)["data"]

    faulty.refuses_deletes = True
    with on_message("Writing the result", interrupt), pytest.raises(KeyboardInterrupt):
        job(-ARRAY)
    assert_allclose(job(ARRAY), expected, atol=1e-5)
    # Neither the stopped job nor the finished one is there to be resumed.
    assert_allclose(job(2 * ARRAY, resume=True, overwrite=True), 2 * expected, atol=1e-4)
    assert "Resuming" not in caplog.text


@pytest.mark.parametrize("moment", ["Staging", "cells are observed", "Writing the result"])
@pytest.mark.parametrize("successor_ends", [True, False])
def test_a_job_that_wakes_after_a_takeover_harms_nothing(moment, successor_ends, on_message, expected, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", ())
    monkeypatch.setattr(locks, "wait_until_gone", lambda _: True)

    def take_over():
        if successor_ends:
            kpdask.complete(ARRAY, "out.zarr", **QUICK)
            return
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Draft, "commit", interrupt)
            kpdask.complete(ARRAY, "out.zarr", **QUICK)

    with on_message(moment, take_over), pytest.raises(kpdask.OutputError, match="taken over"):
        kpdask.complete(-ARRAY, "out.zarr", overwrite=True, **QUICK)
    assert_allclose(kpdask.complete(ARRAY, "out.zarr", resume=True, **QUICK)["data"], expected, atol=1e-5)
    assert names_in(".") == ["out.zarr"]


@pytest.mark.parametrize("moment", ["Writing the result", "Writing 'out.npy'"])
def test_a_fill_that_wakes_after_a_takeover_does_not_place_its_file(moment, on_message, expected, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", ())
    monkeypatch.setattr(locks, "wait_until_gone", lambda _: True)

    def take_over():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(kpdask.fill, ARRAY, "out.npy", **QUICK).result()

    with on_message(moment, take_over), pytest.raises(kpdask.OutputError, match="taken over"):
        kpdask.fill(-ARRAY, "out.npy", overwrite=True, **QUICK)
    assert_allclose(np.load("out.npy"), expected, atol=1e-5)
    assert names_in(".") == ["out.npy"]


@pytest.mark.parametrize("place", ["disk", "torn", pytest.param("bucket", marks=pytest.mark.slow)])
def test_finished_chunks_are_taken_over_unless_they_are_torn(place, expected, request, monkeypatch):
    output = "out.zarr"
    options = {**QUICK, "resume": True, "work_dir": "work"}
    if place == "bucket":
        s3 = request.getfixturevalue("s3")
        output = f"{s3.url}/out.zarr"
        options["storage_options"] = s3.storage_options
    write_chunk = results._write_chunk
    written = []
    monkeypatch.setattr(results, "_write_chunk", lambda *arguments: written.append(1) or write_chunk(*arguments))
    # The second attempt stops before it has taken the chunks over, and the third after.
    for step in ("commit", "create_fields", "commit"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Draft, step, interrupt)
            kpdask.complete(ARRAY, output, **options)
    assert len(written) == 1
    if place == "torn":
        (chunk,) = Path().rglob("data/c/0/0")
        chunk.write_bytes(chunk.read_bytes()[:-5])
    assert_allclose(kpdask.complete(ARRAY, output, **options)["data"], expected, atol=1e-5)
    assert len(written) == (2 if place == "torn" else 1)


def test_a_checkpoint_of_release_0_2_is_refused_as_another_releases(expected):
    """Its checkpoints name modules that have moved, and its options and fingerprints need not be today's."""
    work = Path("out.zarr.kpdask-work")
    for folder in ("job", "checkpoints", "tiles"):
        (work / folder).mkdir(parents=True)
    budget = {"tile_cells": 2500000, "panel_cells": 4000000, "factor_bytes": 256000000, "cache_bytes": 1000000000}
    identity = {"input": "0" * 64, "options": {"method": "paper"}, "version": "0.2.0", "budget": budget}
    (work / "job/identity.json").write_text(json.dumps(identity))
    tree = json.dumps([{"class": ["kpdask.method.model.term", "Term"], "fields": {}}])
    with (work / "checkpoints/step-1").open("wb") as file:
        np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8))
    before = contents(".")
    with pytest.raises(kpdask.OutputError, match=r"Cannot resume a job that kpdask 0\.2\.0 began.*without --resume"):
        kpdask.complete(ARRAY, "out.zarr", resume=True, **QUICK)
    assert contents(".") == before
    assert_allclose(kpdask.complete(ARRAY, "out.zarr", **QUICK)["data"], expected, atol=1e-5)
    assert names_in(".") == ["out.zarr"]


@pytest.mark.parametrize("in_bucket", [False, True])
def test_an_attempt_reads_what_it_took_over_and_no_late_write_replaces_its_own(in_bucket, tmp_path):
    work = Bucket(f"memory://{tmp_path}", {}) if in_bucket else Disk(tmp_path)
    first = AttemptFolder(work, "1-first")
    first.make()
    for number in range(2):
        Scratch(first).put("tiles", number, {"": np.array([1])})
    second = AttemptFolder(work, f"2-{in_bucket}", first.bequest(without=()))
    second.make()
    Scratch(second).put("tiles", 1, {"": np.array([2])})
    Scratch(first).put("tiles", 1, {"": np.array([-1])})
    Scratch(first).put("late", 0, {"": np.array([-1])})
    for _ in range(2):
        assert [Scratch(second).get("tiles", number)[0] for number in range(2)] == [1, 2]
    assert second.read("late/0") is None
    second.remove("tiles")
    assert first.names() == ["late"]


def test_a_job_whose_clearing_up_stops_anywhere_is_not_resumed(tmp_path, monkeypatch):
    work = Disk(tmp_path)
    for name in ("9-a", "10-b"):
        work.write_bytes(f"{name}/{IDENTITY}", b"{}")
    assert latest_attempt(work) == ("10-b", b"{}")
    remove = Disk.remove
    monkeypatch.setattr(Disk, "remove", lambda folder, key: key == "9-a" or remove(folder, key))
    clear_attempts(work, lambda: None)
    assert "9-a" in work.names()
    assert latest_attempt(work) is None


def test_a_fit_goes_on_through_an_outage_at_its_output(s3, faulty, on_message, expected, monkeypatch):
    def deny(everything):
        faulty.denies = lambda _: everything

    ready_for = results.Fitted.ready_for
    monkeypatch.setattr(results.Fitted, "ready_for", lambda *arguments: deny(False) or ready_for(*arguments))
    monkeypatch.setattr(locks, "_ASSURED_RENEWALS", 0)
    with on_message("Staging", lambda: deny(True)):
        filled = kpdask.complete(ARRAY, f"{s3.url}/out.zarr", work_dir="work", storage_options=faulty.options, **QUICK)
    assert_allclose(filled["data"], expected, atol=1e-5)


def test_a_job_that_may_have_been_taken_over_clears_nothing(tmp_path):
    answers = [False]
    journal = Journal(Disk(tmp_path), may_clear=lambda: answers[-1])
    journal.step(lambda: Scratch(Disk(tmp_path)).put(journal.fresh_name("rows"), 0, {"": np.ones(1)}))
    assert len(names_in(tmp_path)) == 1
    answers.append(True)
    journal.write()
    assert not names_in(tmp_path)
