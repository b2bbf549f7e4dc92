"""The README's first commands work as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_first_screen_runs_once_kpdask_is_installed(tmp_path):
    block = re.search(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    script = block.partition("pip install")[2].partition("\n")[2]
    (tmp_path / "pipelines").symlink_to(ROOT / "pipelines")
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(tmp_path / "station-filled.csv").notna().all().all()
    sea = xr.load_dataset(tmp_path / "sea-filled.nc")
    assert (sea["sst"].notnull() == sea["mask"]).all()
