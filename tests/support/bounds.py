"""Run jobs in two further environments: with every extra at the lower bounds, and on the newest Python at hand.

python tests/support/bounds.py FOLDER
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).absolute().parent
PROJECT = HERE.parents[1]
UV = [sys.executable, "-m", "uv", "--quiet", "--native-tls"]


def newest_python():
    folders = [*os.get_exec_path(), *Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/*/bin")]
    found = [
        path
        for folder in folders
        for path in Path(folder).glob("python3.*")
        if re.fullmatch(r"python3\.\d+", path.name)
    ]
    newest_first = sorted(found, key=lambda path: -int(path.suffix[1:]))
    # pyenv's stand-ins for versions that are not selected do not run.
    return next(path for path in newest_first if not subprocess.run([path, "-V"], capture_output=True).returncode)


class Environment:
    def __init__(self, folder, python):
        subprocess.run([*UV, "venv", "--clear", "--python", python, folder], check=True)
        self._bin = folder / "bin"

    def install(self, *words):
        subprocess.run([*UV, "pip", "install", "--python", self._bin / "python", *words], check=True)

    def run(self, program, *words):
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run([self._bin / program, *words], cwd=scratch, check=True)

    def run_main_job(self):
        self.install("--no-deps", "--reinstall", PROJECT)
        self.run("python", "-P", HERE / "main_job.py")

    def try_extras(self, *selection):
        """The installed package is tried, and not the checkout."""
        self.run("pytest", "-q", "-p", "no:cacheprovider", HERE / "extras_jobs.py", *selection)


def at_the_lower_bounds(folder):
    lowest = ["--resolution", "lowest-direct", "-r", PROJECT / "pyproject.toml"]
    environment = Environment(folder, sys.executable)
    environment.install(*lowest)
    environment.run_main_job()
    environment.install(*lowest, "--all-extras", "--upgrade")
    environment.try_extras("-n", "1")
    environment.run("ruff", "check", "--quiet", "--no-cache", PROJECT)
    environment.run("mypy", "--no-error-summary", "-c", "count: int = 1")
    environment.run("lint-imports", "--config", PROJECT / "pyproject.toml", "--no-cache")
    environment.run("pyproject-build", "--version")


def at_the_newest(folder):
    environment = Environment(folder, newest_python())
    environment.install("-r", PROJECT / "pyproject.toml")
    environment.run_main_job()
    # s3fs holds botocore to a few versions. A resolver that prefers the newest boto3 once chose an s3fs of 2020.
    environment.install("boto3", "moto[server]", "pytest", "hypothesis")
    environment.install("boto3", "-r", PROJECT / "pyproject.toml", "--extra", "s3")
    environment.try_extras("-k", "bucket")


if __name__ == "__main__":
    root = Path(sys.argv[1]).absolute()
    with ThreadPoolExecutor() as pool:
        trials = [pool.submit(at_the_lower_bounds, root / "lowest"), pool.submit(at_the_newest, root / "newest")]
    for trial in trials:
        trial.result()
