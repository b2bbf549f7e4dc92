"""Run the main job in two further environments: at the lower bounds, and on the newest Python at hand.

python tests/support/bounds.py FOLDER
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PROJECT = Path(__file__).absolute().parents[2]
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


def try_out(folder, python, resolution):
    subprocess.run([*UV, "venv", "--clear", "--python", python, folder], check=True)
    python = folder / "bin" / "python"
    subprocess.run(
        [*UV, "pip", "install", "--python", python, "--resolution", resolution, "-r", PROJECT / "pyproject.toml"],
        check=True,
    )
    subprocess.run([*UV, "pip", "install", "--python", python, "--no-deps", PROJECT], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([python, "-P", Path(__file__).with_name("main_job.py")], cwd=scratch, check=True)


if __name__ == "__main__":
    root = Path(sys.argv[1]).absolute()
    cases = [(root / "lowest", sys.executable, "lowest-direct"), (root / "newest", newest_python(), "highest")]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda case: try_out(*case), cases))
