"""Too little evidence or precision gives no stated error of 0."""

import numpy as np
import pytest
from synthetic import observe

import kpdask
from kpdask.method.model.ensemble import covering_factor

PAPER = {"method": "paper", "block": (1, 12), "rank": 1, "folds": 2}


@pytest.mark.parametrize("options", [{}, PAPER], ids=["auto", "paper"])
@pytest.mark.parametrize(("value", "size"), [(0.0, 1), (-3e30, 3e30)])
def test_a_few_equal_values_leave_the_next_in_doubt(options, value, size):
    array = np.full((4, 12), np.nan)
    array[0, :2] = value
    with pytest.warns(kpdask.KpdaskWarning) as said:
        result = kpdask.complete(array, std=True, **options)
    assert any("any stated error is a guess" in str(each.message) for each in said)
    np.testing.assert_allclose(result["data"], value, rtol=1e-6)
    np.testing.assert_allclose(result["data_std"].values[np.isnan(array)], size / 2, rtol=1e-6)


def test_the_papers_method_states_what_an_offset_rounds_away():
    truth = 1e9 + np.outer(np.sin(np.arange(96) / 7), np.linspace(1, 2, 12))
    array = observe(truth, 0.85)
    with pytest.warns(kpdask.KpdaskWarning) as said:
        result = kpdask.complete(array, std=True, **PAPER)
    assert any("Subtract the offset" in str(each.message) for each in said)
    is_gap = np.isnan(array)
    error = np.sqrt(np.mean((result["data"].values - truth)[is_gap] ** 2))
    assert result.attrs["kpdask_heldout_rmse"] == pytest.approx(error, rel=0.2)
    assert result["data_std"].values[is_gap].min() == pytest.approx(error, rel=0.2)


def test_rare_misses_still_give_intervals_a_width():
    misses = np.append(np.zeros(99), 10)
    assert covering_factor(misses, np.full(100, 0.5)) == pytest.approx(2)
