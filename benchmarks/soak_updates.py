"""The soak of `update`: a round adds nights to one archive, strikes each, and judges what readers could see."""

import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from inputs import Sea
from soak_rig import Child, SoakError, run_command, wait_until
from soak_rounds import Rig, is_same, opened
from stand_in import BUCKET

from kpdask import cli
from kpdask.io.store import layout, patch

NIGHTS = 6
_FITTED_DAYS = 10
_NAME = "archive.zarr"
_FIT = ["--mask", "mask", "--method", "paper", "--block", "1x8x8", "--rank", "1", "--folds", "2", "--std"]
# Between the stages of putting a patch in place, so that faults can strike there.
_PAUSE_SECONDS = 0.15
_PLACING = "Placing the patch"
_GIVES_WAY = ("Another job is writing", "taken over", "took it over")


@dataclass(frozen=True)
class Nights:
    archive: Path
    words: list[list[str]]
    """Of each night's command, after the archive. Every other night also revises."""
    states: list[xr.Dataset]
    """The archive before each night, and after the last, with no fault."""


def prepare_nights(root: Path) -> Nights:
    folder = root / "nights"
    folder.mkdir()
    days = _FITTED_DAYS + NIGHTS
    cube = xr.load_dataset(Sea((days, 32, 40)).write(folder), engine="zarr", consolidated=False)
    cube = cube.drop_vars("truth").drop_encoding().assign_coords(time=pd.date_range("2024", periods=days))
    cube.isel(time=slice(_FITTED_DAYS)).to_netcdf(folder / "first.nc")
    words = []
    for night in range(NIGHTS):
        cube.isel(time=[_FITTED_DAYS + night]).to_netcdf(folder / f"{night}.nc")
        words.append([str(folder / f"{night}.nc"), "--revise", str(2 * (night % 2))])
    with (root / "references.log").open("a") as log, redirect_stdout(log), redirect_stderr(log):
        cli.main(["complete", str(folder / "first.nc"), str(folder / _NAME), *_FIT], standalone_mode=False)
        grown = shutil.copytree(folder / _NAME, folder / "grown.zarr")
        states = [opened(grown)]
        for night in words:
            cli.main(["update", str(grown), *night], standalone_mode=False)
            states.append(opened(grown))
    return Nights(folder / _NAME, words, states)


def _run_slowly(words: list[str], is_elsewhere: bool) -> None:
    in_stages = patch._Patch._in_stages

    def with_pauses(swap: patch._Patch) -> Iterator[list[str]]:
        print(_PLACING, flush=True)
        for names in in_stages(swap):
            time.sleep(_PAUSE_SECONDS)
            yield names
        time.sleep(_PAUSE_SECONDS)

    patch._Patch._in_stages = with_pauses
    run_command(words, is_elsewhere)


class UpdateRound:
    def __init__(self, rig: Rig, nights: Nights, in_bucket: bool, on_cluster: bool) -> None:
        self.rig = rig
        self.night = 0
        self.in_bucket = in_bucket
        self._nights = nights
        self._on_cluster = on_cluster
        self._folder = rig.root / "job"
        self._archive = f"{BUCKET}/job/{_NAME}" if in_bucket else str(self._folder / _NAME)
        self._children: list[Child] = []

    def __enter__(self) -> "UpdateRound":
        self._folder.mkdir()
        if self.in_bucket:
            self.rig.bucket.put(str(self._nights.archive), self._archive, recursive=True)
        else:
            shutil.copytree(self._nights.archive, self._archive)
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            child.kill()
        self.rig.services.lose_answers(False)
        shutil.rmtree(self._folder)
        for name in self.rig.bucket.find(BUCKET):
            self.rig.bucket.rm_file(name)

    def launch(self, nights_on: int = 0, is_elsewhere: bool = False) -> Child:
        words = ["update", self._archive, *self._nights.words[self.night + nights_on]]
        if self._on_cluster:
            words += ["--scheduler", self.rig.services.scheduler()]
        for key, value in self.rig.services.storage_options().items():
            words += ["--storage-option", f"{key}={value}"]
        job = Child(self.rig.fresh_log(), _run_slowly, words, is_elsewhere)
        self._children.append(job)
        return job

    def reaches_a_moment(self, job: Child) -> bool:
        """As often while the patch is put in place as before. False if the job has ended by then."""
        words = self.rig.draws.choice(["Staging", "Writing the new", _PLACING, _PLACING])
        wait_until(lambda: not job.is_running or words in job.log, words)
        time.sleep(self.rig.draws.uniform(0, 3 * _PAUSE_SECONDS))
        return job.is_running

    def judge(self, job: Child, may_give_way: bool = False) -> bool:
        """Wait for it, and say whether it succeeded."""
        if job.wait() == 0:
            return True
        if "Traceback" in job.log or not (may_give_way and any(words in job.log for words in _GIVES_WAY)):
            raise SoakError(f"an update failed for no true reason:\n{job.log}")
        return False

    def check_readers(self) -> None:
        """While no job runs, they see the archive before the night or after it, or it is closed for a revision."""
        before, after = self._nights.states[self.night : self.night + 2]
        found = self._read()
        is_closed = self._root() == layout.UNFINISHED and self._nights.words[self.night][-1] != "0"
        if not (is_closed or is_same(found, before) or is_same(found, after)):
            raise SoakError("a stop left an archive that is neither the old one nor the new")
        by_arrays = self._read(consolidated=False)
        if not (by_arrays is None or is_same(by_arrays, before) or is_same(by_arrays, after)):
            raise SoakError("without the consolidated metadata, a reader sees half a night")

    def finish_night(self) -> None:
        """The same command ends the night, which is then in the archive once, and leaves nothing else."""
        self.judge(self.launch())
        self.night += 1
        found = self._read()
        if not is_same(found, self._nights.states[self.night]):
            raise SoakError("the archive is not the uninterrupted one")
        if found.attrs["history"].count("updated from") != self.night:
            raise SoakError(f"the history has not one line for each night:\n{found.attrs['history']}")
        left = [path.name for path in self._folder.iterdir()]
        left += [name.split("/")[2] for name in self.rig.bucket.find(BUCKET)]
        if set(left) != {_NAME}:
            raise SoakError(f"the update left {set(left)} behind")

    def race_two_nights(self) -> None:
        """Their fills depend on their order, so this ends a round. Neither night's observed cells may be lost."""
        jobs = [self.launch(nights_on, is_elsewhere=True) for nights_on in (0, 1)]
        losers = [nights_on for nights_on, job in enumerate(jobs) if not self.judge(job, may_give_way=True)]
        for nights_on in losers:
            self.judge(self.launch(nights_on))
        found = self._read()
        expected = self._nights.states[self.night + 2]
        is_observed = expected["data_flag"] == 0
        if found is None or not found["data_flag"].equals(expected["data_flag"]):
            raise SoakError("two nights at once left other steps or flags than one after the other")
        if not np.array_equal(found["data"].values[is_observed], expected["data"].values[is_observed]):
            raise SoakError("two nights at once changed an observed cell")

    def _root(self) -> bytes:
        if self.in_bucket:
            return self.rig.bucket.cat_file(f"{self._archive}/{layout.ROOT}")
        return Path(self._archive, layout.ROOT).read_bytes()

    def _read(self, consolidated: bool = True) -> xr.Dataset | None:
        path = Path(self._archive)
        if self.in_bucket:
            # zarr's connections to the bucket would not come through a fork.
            path = self.rig.root / "fetched"
            shutil.rmtree(path, ignore_errors=True)
            wanted = [name for name in self.rig.bucket.find(self._archive) if "/model/" not in name]
            self.rig.bucket.get(wanted, [str(path / name.partition(f"{_NAME}/")[2]) for name in wanted])
        return opened(path, consolidated=consolidated)


def kill_an_update(round_: UpdateRound) -> bool:
    job = round_.launch(is_elsewhere=round_.rig.draws.choice([True, False]))
    has_struck = round_.reaches_a_moment(job)
    job.send(round_.rig.draws.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
    job.wait()
    round_.check_readers()
    return has_struck


def wake_an_update_after_a_takeover(round_: UpdateRound) -> bool:
    sleeper = round_.launch(is_elsewhere=True)
    has_struck = round_.reaches_a_moment(sleeper)
    sleeper.send(signal.SIGSTOP)
    successor = round_.launch()
    if round_.rig.draws.choice([True, False]):
        round_.reaches_a_moment(successor)
    else:
        successor.wait()
    sleeper.send(signal.SIGCONT)
    round_.judge(sleeper, may_give_way=True)
    round_.judge(successor, may_give_way=True)
    round_.check_readers()
    return has_struck


def run_an_update_twice_at_once(round_: UpdateRound) -> bool:
    jobs = [round_.launch(is_elsewhere=round_.rig.draws.choice([True, False])) for _ in range(2)]
    successes = [round_.judge(job, may_give_way=True) for job in jobs]
    if not any(successes):
        raise SoakError("two updates at once turned each other away")
    round_.check_readers()
    return True


def lose_answers_to_an_update(round_: UpdateRound) -> bool:
    round_.rig.services.lose_answers(True)
    round_.judge(round_.launch())
    return round_.rig.services.lose_answers(False) > 0


# With how often each is drawn.
UPDATE_FAULTS = {
    kill_an_update: 3,
    wake_an_update_after_a_takeover: 2,
    run_an_update_twice_at_once: 1,
    lose_answers_to_an_update: 1,
}


def soak_updates(rig: Rig, nights: Nights, wanted: int) -> int:
    """The number of rounds that failed."""
    struck = 0
    failures = 0
    for in_bucket, on_cluster in cycle([(False, True), (True, False), (False, False), (True, True)]):
        if struck >= wanted:
            break
        faults = [fault for fault in UPDATE_FAULTS if in_bucket or fault is not lose_answers_to_an_update]
        start = time.monotonic()
        verdict = "ok"
        name = ""
        try:
            with UpdateRound(rig, nights, in_bucket, on_cluster) as round_:
                for fault in rig.draws.choices(faults, [UPDATE_FAULTS[each] for each in faults], k=NIGHTS - 2):
                    name = fault.__name__
                    if fault(round_):
                        struck += 1
                    round_.finish_night()
                name = "race_two_nights"
                struck += 1
                round_.race_two_nights()
        except SoakError as error:
            verdict = f"FAILED: {name}: {error}"
            failures += 1
            struck += 1
        seconds = time.monotonic() - start
        print(f"{struck:3} faults in updates, {in_bucket=}, {on_cluster=}, {seconds:.0f} s: {verdict}", flush=True)
    return failures
