"""One round of the soak: attempts at jobs on one output, and the judgement of what each says and leaves."""

import itertools
import random
import re
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import fsspec
import numpy as np
import xarray as xr
from soak_rig import Child, Services, SoakError, run_command, run_worker, wait_until
from stand_in import BUCKET

OUTPUTS = {"complete": "out.zarr", "fill": "out.nc"}
# Each excuse has a remedy, and no attempt has more than this many.
_MOST_EXCUSES = 3
_HOLDS_THE_LEASE = re.compile("Staging|Resuming|already finished")


@dataclass(frozen=True)
class Case:
    job: str
    command: str
    storage: str
    """What lies in the bucket: "nothing", "scratch" or "output"."""
    on_cluster: bool


@dataclass(frozen=True)
class Variant:
    """One of the jobs that may be started on an output."""

    words: list[str]
    expected: dict[str, xr.Dataset]
    """The uninterrupted result of each command."""


@dataclass
class Rig:
    root: Path
    services: Services
    draws: random.Random
    workers: list[Child] = field(default_factory=list)
    seconds: dict[tuple[str, bool], float] = field(default_factory=dict)
    """How long the last whole job took, for each kind of storage and scheduler."""
    _numbers: itertools.count = field(default_factory=itertools.count)

    @property
    def bucket(self) -> fsspec.AbstractFileSystem:
        return fsspec.filesystem("s3", **self.services.storage_options(), use_listings_cache=False)

    def fresh_log(self) -> Path:
        return self.root / f"{next(self._numbers)}.log"

    def add_worker(self) -> None:
        self.workers.append(Child(self.fresh_log(), run_worker, self.services.scheduler(), self.root / "workers"))


def opened(path: Path, **how: bool) -> xr.Dataset | None:
    with suppress(OSError, ValueError):
        return xr.load_dataset(path, engine="netcdf4" if path.suffix == ".nc" else "zarr", **how)
    return None


def is_same(found: xr.Dataset | None, expected: xr.Dataset) -> bool:
    if found is None or (set(found), found.sizes) != (set(expected), expected.sizes):
        return False
    return all(np.allclose(found[name], expected[name], rtol=1e-4, atol=1e-4, equal_nan=True) for name in expected)


class Round:
    def __init__(self, rig: Rig, case: Case, variants: list[Variant]) -> None:
        self.rig = rig
        self.case = case
        self.folder = rig.root / "job"
        self.excuses: set[str] = set()
        """What a job may now truly give as the reason why it cannot go on."""
        self._variants = variants
        self._begun = [variants[0]]
        self._resumes = True
        self._has_output = False
        self._children: list[Child] = []
        self._name = OUTPUTS[case.command]
        self._parent = f"{BUCKET}/job" if case.storage == "output" else str(self.folder)

    def __enter__(self) -> "Round":
        self.folder.mkdir()
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            child.kill()
        self.rig.services.refuse_deletes(False)
        self.rig.services.lose_answers(False)
        shutil.rmtree(self.folder)
        for name in self.rig.bucket.find(BUCKET):
            self.rig.bucket.rm_file(name)

    def change_job(self) -> None:
        """From now on, attempts are at another job. A user may forget to leave out --resume."""
        self._begun.append(self.rig.draws.choice([each for each in self._variants if each is not self._begun[-1]]))
        self._resumes = self.rig.draws.choice([True, False])
        self.excuses.add("Cannot resume, because")

    def start(self, is_elsewhere: bool = False) -> Child:
        """An attempt that holds the output, or has ended."""
        job = self.launch(is_elsewhere)
        wait_until(lambda: not job.is_running or _HOLDS_THE_LEASE.search(job.log), "a job to begin")
        return job

    def launch(self, is_elsewhere: bool = False) -> Child:
        case = self.case
        source, *flags = self._begun[-1].words
        words = [case.command, source, f"{self._parent}/{self._name}", *flags]
        if self._resumes:
            words.append("--resume")
        # `fill` refuses even its own finished output.
        if self._has_output or len(self._begun) > 1 or case.command == "fill":
            words.append("--overwrite")
        if case.storage == "scratch":
            words += ["--work-dir", f"{BUCKET}/work"]
        if case.on_cluster:
            words += ["--scheduler", self.rig.services.scheduler()]
        for key, value in self.rig.services.storage_options().items():
            words += ["--storage-option", f"{key}={value}"]
        self._resumes = True
        job = Child(self.rig.fresh_log(), run_command, words, is_elsewhere)
        self._children.append(job)
        return job

    def reaches_a_moment(self, job: Child) -> bool:
        """Wait for a random one, as often in the writing as before it. False if the job has ended by then."""
        seconds = self.rig.seconds.get((self.case.storage, self.case.on_cluster), 1.0)
        if self.rig.draws.choice([True, False]):
            wait_until(lambda: not job.is_running or "Writing" in job.log, "the writing")
        deadline = time.monotonic() + self.rig.draws.uniform(0, seconds / 2)
        wait_until(lambda: not job.is_running or time.monotonic() > deadline, "the moment")
        return job.is_running

    def judge(self, job: Child) -> bool:
        """Wait for the attempt. True if it succeeded, and False if it gave a true reason, whose advice is followed."""
        if job.wait() == 0:
            if not is_same(self._read(self._name), self._begun[-1].expected[self.case.command]):
                raise SoakError(f"a job succeeded, and its result is not the uninterrupted one:\n{job.log}")
            self._has_output = True
            return True
        if "Traceback" in job.log or not any(excuse in job.log for excuse in self.excuses):
            raise SoakError(f"a job failed for no true reason:\n{job.log}")
        self._resumes = "without --resume" not in job.log
        self.check_output()
        return False

    def check_output(self) -> None:
        """After a stop, it is a whole result of a job that was begun, or a swap has yet to put one there."""
        found = self._read(self._name)
        if self._is_a_result(found):
            self._has_output = True
            return
        # Only in a bucket is a store there while it is copied, and then no reader opens it.
        if found is not None or (self.folder / self._name).exists():
            raise SoakError("a stop left an output that is not whole")
        if self._has_output and not any(self._is_a_result(self._read(draft)) for draft in self._drafts()):
            raise SoakError("a stop lost the earlier result")

    def finish(self) -> None:
        """With no more faults, the job ends, and leaves nothing but its result."""
        for _ in range(_MOST_EXCUSES):
            begun = time.monotonic()
            job = self.start()
            if self.judge(job):
                break
        else:
            raise SoakError(f"the job does not end:\n{job.log}")
        if "Staging" in job.log:
            self.rig.seconds[self.case.storage, self.case.on_cluster] = time.monotonic() - begun
        left = [str(path.relative_to(self.folder)) for path in self.folder.iterdir()]
        left += [name.partition("/")[2].removeprefix("job/") for name in self.rig.bucket.find(BUCKET)]
        left = [name for name in left if name.partition("/")[0] != self._name]
        if left:
            raise SoakError(f"the job left {left[:5]} behind")

    def _is_a_result(self, found: xr.Dataset | None) -> bool:
        return any(is_same(found, variant.expected[self.case.command]) for variant in self._begun)

    def _drafts(self) -> list[str]:
        files = self.rig.bucket if self.case.storage == "output" else fsspec.filesystem("file")
        paths = files.glob(f"{self._parent}/{self._name}.kpdask-draft/*/new/{self._name}")
        return [path.rpartition("/job/")[2] for path in paths]

    def _read(self, name: str) -> xr.Dataset | None:
        if self.case.storage != "output":
            return opened(self.folder / name)
        fetched = self.rig.root / "fetched"
        shutil.rmtree(fetched, ignore_errors=True)
        # A model's many small files would take most of the soak's time.
        wanted = [path for path in self.rig.bucket.find(f"{self._parent}/{name}") if "/model/" not in path]
        if not wanted:
            return None
        self.rig.bucket.get(wanted, [str(fetched / path.partition("/job/")[2]) for path in wanted])
        return opened(fetched / name)
