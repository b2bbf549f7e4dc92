from functools import partial

import numpy as np
import pandas as pd
import pytest

import kpdask


@pytest.fixture
def fill():
    """With the quickest real fit: these tests are about what surrounds the values."""
    return partial(kpdask.fill, method="paper", rank=1, terms=1, folds=2)


@pytest.fixture
def weather():
    """Two days of three quantities, in tenths, with gaps in each."""
    random = np.random.default_rng(0)
    hours = pd.date_range("2024-03-30", periods=48, freq="h", name="time")
    values = np.outer(12 + 3 * np.sin(np.arange(48) / 4), [1, 2, 1.5]) + random.normal(0, 0.05, (48, 3))
    values[1:-1][random.random((46, 3)) < 0.15] = np.nan
    return pd.DataFrame(values.round(1), hours, ["temp", "rh", "wind"])
