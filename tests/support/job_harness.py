"""Run kpdask as a user does, watch it from outside, and compare what it leaves."""

import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from click.testing import CliRunner

from kpdask.cli import main

PATIENCE_SECONDS = 600
STAGES = ("staging", "selection", "fitting", "writing")
# The log line that opens each stage.
OPENINGS = {
    "auto": dict(zip(STAGES, ("Staging", "Holding out", "Screened", "Writing the result"), strict=True)),
    "paper": dict(zip(STAGES, ("Staging", "Ranking", "Cross-validating", "Writing the result"), strict=True)),
}


def succeed(*words):
    """Run a command in this process, which saves the seconds that a new one spends on imports."""
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def refusal(*words):
    """The one message of a command that must fail. Any other exception, being a traceback, fails the test."""
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code != 0
    assert not result.stdout
    (message,) = re.findall(r"^Error: (.*)", result.stderr, re.MULTILINE | re.DOTALL)
    assert "\n" not in message.strip()
    return message


def least_memory(*words, threads=1):
    """The flag for the least memory that a job accepts, under which its tiles and panels are smallest."""
    megabytes = float(re.search(r"needs at least ([\d.]+) MB", refusal(*words, "--memory-limit", "1MB"))[1])
    return "--memory-limit", f"{(megabytes + 1) / threads:.1f}MB"


def as_flags(options):
    return [word for key, value in options.items() for word in ("--storage-option", f"{key}={value}")]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def contents(folder):
    """Every file's bytes and every folder's name."""
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def write_times(folder, pattern="*"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern) if path.name[0] != "."}


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def assert_same_result(path, expected):
    """Fields, tables and summary, to rounding."""
    for group in (None, "selection", "validation"):
        ours, theirs = (xr.open_zarr(each, group=group, chunks=None) for each in (path, expected))
        # A fit's last changes are themselves rounding errors.
        ours, theirs = (each.drop_vars("change", errors="ignore") for each in (ours, theirs))
        xr.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)
    ours, theirs = (json.loads(succeed("info", each, "--json").stdout) for each in (path, expected))
    for key in ("cells", "options", "notes", "warnings", "contents", "heldout_cells"):
        assert ours[key] == theirs[key]
    np.testing.assert_allclose(ours["heldout_rmse"], theirs["heldout_rmse"], rtol=1e-4)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Job:
    """`kpdask complete` in a process group of its own, which ends with the block."""

    def __init__(self, log, source, output, *flags):
        self._log, self.output = log, output
        self.work, self.draft = (Path(f"{output}.kpdask-{suffix}") for suffix in ("work", "draft"))
        self.openings = OPENINGS["paper" if "paper" in flags else "auto"]
        self._gate, theirs = socket.socketpair()
        words = (sys.executable, Path(__file__).with_name("gated_job.py"), theirs.fileno(), "complete", source, output)
        with log.open("w") as file, theirs:
            self.process = subprocess.Popen(
                list(map(str, (*words, *flags))),
                stdout=subprocess.DEVNULL,
                stderr=file,
                start_new_session=True,
                pass_fds=[theirs.fileno()],
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.send(signal.SIGKILL)
        self.process.wait()
        self._gate.close()

    @property
    def log(self):
        return self._log.read_bytes().decode()

    def send(self, number):
        os.killpg(self.process.pid, number)

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def pause_when(self, condition):
        """The job passes a gate only after a look at it there, and stands still while its files are looked at."""

        def is_there():
            is_waiting = bool(select.select([self._gate], [], [], 0)[0])
            self.send(signal.SIGSTOP)
            assert self.process.poll() is None, self.log
            if condition():
                return True
            if is_waiting:
                self._gate.send(self._gate.recv(1))
            self.send(signal.SIGCONT)
            return False

        wait_until(is_there)

    def is_in(self, stage):
        """Whether the stage has begun, and has done something if it leaves files."""
        if self.openings[stage] not in self.log:
            return False
        later = STAGES[STAGES.index(stage) + 1 :]
        assert not any(self.openings[each] in self.log for each in later), f"missed {stage}"
        traces = {"staging": self.work.glob("*/tiles/[0-9]*"), "writing": self.draft.glob("*/new/*/*_flag/c/*")}
        return stage not in traces or any(traces[stage])

    def finish(self):
        self._gate.close()
        self.send(signal.SIGCONT)
        return self.process.wait(PATIENCE_SECONDS)


# Flags that keep a job short: a search that still has every stage, and no search at all.
SEARCHES = {
    "auto": ("--method", "auto", "--min-side", "700", "--terms", "1", "--rank", "2", "--std"),
    "paper": ("--method", "paper", "--min-side", "700", "--terms", "1", "--rank", "1", "--folds", "2"),
}
QUICK = ("--method", "paper", "--block", "8x8", "--rank", "1", "--folds", "2")
