import numpy as np
import pytest


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def matrix():
    """12 x 10, with gaps, observed zeros, and values that every format holds exactly."""
    random = np.random.default_rng(0)
    values = random.integers(-200, 200, (12, 10)) / 4
    values[random.random(values.shape) < 0.3] = np.nan
    values[0, :2], values[5, 5], values[-1, -1] = (1.5, 0), 0, 2.25
    return values
