"""The command line's own work: parsing, messages, exit codes and signals."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
import warnings

import click
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from kpdask import InputError, KpdaskWarning, __version__
from kpdask.cli import main
from kpdask.cli.console import log, running, show
from kpdask.cli.job_commands import resume_advice


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


def parsed(line):
    return main.commands["complete"].make_context("complete", ["in", "out", *shlex.split(line)]).params


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from kpdask.cli import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'dask', 'xarray', 'zarr', 'numba'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
    assert run("--version").stdout == f"kpdask {__version__}\n"


def test_unset_options_are_none():
    given = {name: value for name, value in parsed("").items() if value is not None and value is not False}
    assert given == {
        "source": "in",
        "output": "out",
        "method": "auto",
        "transform": "auto",
        "effort": "normal",
        "seed": 0,
    }
    assert parsed("")["header"] is parsed("")["row_labels"] is None


def test_values_are_parsed():
    options = parsed(
        "--block 16x32 --block 4X4 --weights 1,2.5 --missing -9999 --missing NA --clip -inf 1 --no-header "
        """--storage-option anon=true --storage-option key=a=b --storage-option 'more={"n": 1}'"""
    )
    assert options["block"] == [(16, 32), (4, 4)]
    assert options["weights"] == [1, 2.5]
    assert options["missing"] == ("-9999", "NA")
    assert options["clip"] == (-np.inf, 1)
    assert options["header"] is False
    assert options["storage_options"] == {"anon": True, "key": "a=b", "more": {"n": 1}}


@pytest.mark.parametrize(
    "line", ["--block 16x", "--block 0x4", "--weights 1;2", "--storage-option anon", "--storage-option a={b"]
)
def test_malformed_values_name_their_flag(line):
    outcome = run("complete", "in", "out", *line.split())
    assert outcome.exit_code == 2
    assert line.split()[0] in outcome.stderr


@pytest.mark.parametrize("error", [InputError("no cells"), OSError("no cells"), MemoryError("no cells")])
@pytest.mark.parametrize("quiet", [False, True])
def test_messages_and_errors_are_plain_lines_on_stderr(error, quiet):
    @click.command()
    def command():
        with running(quiet):
            log.info("working")
            warnings.warn("odd", KpdaskWarning, stacklevel=1)
            raise error

    outcome = CliRunner().invoke(command)
    *messages, last = outcome.stderr.splitlines()
    assert (outcome.exit_code, outcome.stdout) == (1, "")
    assert messages == ["working", "Warning: odd"][quiet:]
    assert last.startswith("Error: ")
    assert "no cells" in last


def test_json_is_strict(capsys):
    show({"error": float("nan"), "block": np.array([2, 3])}, True, str)
    assert json.loads(capsys.readouterr().out) == {"error": None, "block": [2, 3]}


def test_the_advice_to_resume_is_quoted_and_keeps_secrets(monkeypatch):
    words = ["complete", "my $data.csv", "out;1.zarr"]
    monkeypatch.setattr(sys, "argv", ["kpdask", *words])
    command = resume_advice(parsed("")).partition("run: ")[2]
    assert shlex.split(command) == ["kpdask", *words, "--resume"]
    assert "my $data" not in resume_advice(parsed("--storage-option secret=x"))


def test_simulate_writes_once(tmp_path):
    words = "simulate", tmp_path / "sim.zarr", "--scenario", "L2"
    assert "block 16x32 and 32x16" in run(*words).stdout
    again = run(*words)
    assert again.exit_code == 1
    assert "--overwrite" in again.stderr


BUSY_JOB = """
import sys, time, dask
from kpdask.cli.console import running
from kpdask.engine.cluster import cluster_for

def task():
    print(flush=True)
    time.sleep(60)

with running(False, "Resume it."), cluster_for(int(sys.argv[1]) or None, None, None):
    dask.delayed(task)().compute()
"""


@pytest.mark.parametrize(("workers", "number"), [(0, signal.SIGTERM), (1, signal.SIGINT), (1, signal.SIGKILL)], ids=str)
def test_a_signal_stops_a_busy_job_promptly_and_leaves_no_process(workers, number):
    command = [sys.executable, "-c", BUSY_JOB, str(workers)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as job:
        job.stdout.readline()
        children, start = psutil.Process(job.pid).children(recursive=True), time.monotonic()
        # Ctrl-C reaches the whole process group.
        (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)
        stderr = job.stderr.read()  # Ends when the children, which share it, have ended too.
    assert time.monotonic() - start < 8
    assert bool(children) == bool(workers)
    assert "Warning" not in stderr
    if number != signal.SIGKILL:
        assert (job.returncode, stderr) == (128 + number, "\nStopped. Resume it.\n")
