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
    # The folds' own rounding may add to what is stated, up to a step of float32.
    for stated in (result.attrs["kpdask_heldout_rmse"], result["data_std"].values[is_gap].min()):
        assert 0.9 * error < stated < 1e9 * np.finfo(np.float32).eps


def test_a_line_that_was_exact_on_a_few_cells_may_yet_miss(tmp_path):
    state = np.where(np.arange(120) > 60, 5.0, 0.0)
    array = observe(state, 0.9)
    array[58:63] = np.nan
    result = kpdask.complete(array, tmp_path / "out.zarr", std=True, effort="low")
    assert kpdask.load_model(tmp_path / "out.zarr").predict([[60]], std=True)["data_std"] > 0.05
    assert result.attrs["kpdask_heldout_rmse"] > 0.05
    assert result["data_std"].values[np.isnan(array)].min() > 0.05


def test_rare_misses_still_give_intervals_a_width():
    misses = np.append(np.zeros(99), 10)
    assert covering_factor(misses, np.full(100, 0.5)) == pytest.approx(2)
