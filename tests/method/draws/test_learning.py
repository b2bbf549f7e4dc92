"""What is learned from made-up held-out errors, whose law and correlation are known."""

import numpy as np
import pytest
from synthetic import smooth

from kpdask.method.draws import pairs
from kpdask.method.draws.field import WHOLE_AXIS, ErrorField, layer_amplitudes
from kpdask.method.draws.field_fit import Choices, Scores, fit_shares
from kpdask.method.draws.law_fit import HeldErrors, fit_laws
from kpdask.method.draws.laws import values_at
from kpdask.method.draws.mixing import fit_mixing
from kpdask.method.draws.outlook import Outlook

UNMIXED = np.empty((0, 0, 0))


def scores_of(values, is_held):
    count = np.count_nonzero(is_held)
    indices = np.array(np.nonzero(is_held))
    return Scores(np.zeros(count, int), indices, values[is_held], np.ones((1, count)), np.empty((0, count)))


def one_layer(scales, shares, columns=1):
    scales = np.array(scales)
    return ErrorField(scales, np.zeros(len(scales), int), np.array(shares), np.full((columns, 1), np.inf), UNMIXED)


def test_sums_over_pairs_are_those_of_a_plain_loop():
    rng = np.random.default_rng(0)
    trials = rng.integers(2, size=60)
    indices = np.array(np.unravel_index(rng.choice(20 * 7, 60, replace=False), (20, 7)))
    values = rng.normal(size=60)
    ladders = pairs.ladders_for([20, 7])
    assert ladders == [(1, 3, 9, WHOLE_AXIS), (1, 3, WHOLE_AXIS)]
    expected = np.zeros((4, 3))
    for first, second in np.argwhere(trials[:, None] == trials):
        rungs = [
            next(rung for rung, side in enumerate(ladder) if not side or index[first] // side == index[second] // side)
            for ladder, index in zip(ladders, indices, strict=True)
        ]
        expected[tuple(rungs)] += values[first] * values[second]
    found = pairs.by_rungs(pairs.squared_box_sums(trials, indices, values[:, None], ladders))
    np.testing.assert_allclose(found.ravel(), expected.ravel(), atol=1e-9)


@pytest.mark.parametrize("width", [0, 4], ids=["scattered", "bunched"])
def test_sums_of_a_fitted_field_vary_as_those_of_the_errors(width):
    shape = (400, 400)
    rng = np.random.default_rng(1)
    errors = 0.7 * rng.normal(size=shape) + 0.7 * smooth(shape, 3) + 0.14 * rng.normal(size=(400, 1))
    choices = Choices(list(shape), time=None, gaps_per_cell=1)
    (shares,) = fit_shares(scores_of(errors, smooth(shape, width, seed=5) > 0.5), choices)
    field = one_layer(choices.scales[shares > 0], shares[shares > 0, None])
    drawn = np.array([field.layer_at(0, (np.arange(400),) * 2, None, key) for key in range(6)])
    for rows, columns in [(1, 1), (4, 4), (20, 20), (1, 400), (400, 1)]:
        boxes = (400 // rows, rows, 400 // columns, columns)
        true_spread = errors.reshape(boxes).mean(axis=(1, 3)).std()
        assert drawn.reshape(-1, *boxes).mean(axis=(2, 4)).std() == pytest.approx(true_spread, rel=0.2)


def test_independent_errors_get_no_component_that_a_large_sum_would_magnify():
    rng = np.random.default_rng(2)
    shape = (300, 300)
    scores = scores_of(rng.normal(size=shape), rng.random(shape) < 0.2)
    (shares,) = fit_shares(scores, Choices(list(shape), time=None, gaps_per_cell=100))
    assert shares[0] == 1


def test_a_patch_that_spans_a_window_does_not_span_the_array():
    choices = Choices([60, 60, 60], time=0, gaps_per_cell=1)
    scales = np.array([[1, 9, WHOLE_AXIS], [1, WHOLE_AXIS, WHOLE_AXIS], [WHOLE_AXIS, 3, 3]])
    assert choices.within(scales, (60, 900, 900)).tolist() == [[1, 9, 60], *scales[1:].tolist()]
    stretched = dict(zip(map(tuple, choices.scales), choices.scales[choices.stretched].tolist(), strict=True))
    assert stretched[1, 3, 27] == [1, 9, 27]


def test_a_field_has_no_seams():
    field = one_layer([[1, 3, 9], [9, 1, 0], [0, 27, 3], [1, 1, 1]], [[0.25]] * 4)
    picks = tuple(map(np.arange, (20, 60, 40)))
    part = (np.arange(7, 20), np.array([50, 2, 3]), np.arange(33))
    np.testing.assert_allclose(
        field.layer_at(0, part, None, 3), field.layer_at(0, picks, None, 3)[np.ix_(*part)], 0, 1e-6
    )


def test_layers_share_out_a_variance():
    amplitudes = layer_amplitudes(np.array([0.5, 2, 10]), np.array([1, 4, np.inf]))
    np.testing.assert_allclose(amplitudes.T**2, [[1, 0, 0], [0.5, 0.5, 0], [0.1, 0.3, 0.6]], atol=1e-6)


def test_columns_are_mixed_otherwise_in_their_noise_than_in_their_slow_errors():
    rng = np.random.default_rng(3)
    slow = smooth((20_000, 2), (5, 0))[:, [0, 0, 1]] * [1, -1, 1]
    noise = rng.normal(size=(20_000, 2))[:, [0, 1, 1]]
    field = one_layer([[1, 1], [9, 1]], np.full((2, 3), 0.5), columns=3)
    scores = scores_of((slow + noise) / 2**0.5, np.ones(slow.shape, bool))
    rough, slowly = (root @ root.T for root in fit_mixing(field, scores, column_axis=1, along=0))
    np.testing.assert_allclose(rough, [[1, 0, 0], [0, 1, 1], [0, 1, 1]], atol=0.12)
    np.testing.assert_allclose(slowly, [[1, -1, 0], [-1, 1, 0], [0, 0, 1]], atol=0.12)


def redrawn(fill, std, truth, low):
    """Values drawn at the very cells that the laws were learned on."""
    count = len(fill)
    outlook = Outlook(*np.broadcast_arrays(fill, std, low, np.inf, fill, std**2, 0))
    laws, _, _ = fit_laws(HeldErrors(outlook, truth, np.arange(count)), np.zeros(1, bool))
    return values_at(laws, outlook, laws.placed(outlook), np.random.default_rng(9).normal(size=count), np.zeros(3))


def test_drizzle_is_drawn_as_dry_cells_and_showers():
    rng = np.random.default_rng(4)
    chance = rng.random(40_000) ** 3
    truth = np.where(rng.random(40_000) < chance, rng.exponential(2, 40_000), 0)
    # The fill runs a fifth low.
    drawn = redrawn(1.6 * chance, 0.1 + 2 * chance**0.5, truth, low=0.0)
    assert drawn.min() == 0
    assert np.mean(drawn == 0) == pytest.approx(np.mean(truth == 0), abs=0.02)
    assert np.mean(drawn[chance < 0.05] == 0) > 0.95
    assert drawn.mean() == pytest.approx(truth.mean(), rel=0.05)


def test_the_doubt_of_a_bias_is_shared_by_all_the_cells_of_a_draw():
    rng = np.random.default_rng(7)
    truth = rng.exponential(size=50).repeat(40)
    outlook = Outlook(*np.broadcast_arrays(np.ones(2000), 1.0, 0.0, np.inf, 1.0, 1.0, 0))
    laws, _, _ = fit_laws(HeldErrors(outlook, truth, np.arange(2000) // 40), np.zeros(1, bool))
    scores = rng.normal(size=2000)
    low, high = (values_at(laws, outlook, laws.placed(outlook), scores, np.full(3, each)).mean() for each in (-1, 1))
    assert (high - low) / 2 == pytest.approx(truth.std() / 50**0.5, rel=0.3)


def test_a_fill_that_is_drawn_too_far_towards_the_mean_gets_its_extremes_back():
    rng = np.random.default_rng(6)
    known = rng.normal(size=100_000)
    truth = known + 0.5 * rng.normal(size=100_000)
    drawn = redrawn(0.8 * known, np.full(100_000, 0.5), truth, low=-np.inf)
    assert np.mean(drawn > 2.6) == pytest.approx(np.mean(truth > 2.6), rel=0.12)


def test_far_from_a_bound_draws_have_the_stated_intervals_and_the_errors_tails():
    rng = np.random.default_rng(5)
    drawn = redrawn(np.zeros(40_000), np.full(40_000, 2.0), 0.3 + rng.laplace(size=40_000), low=-np.inf)
    assert abs(drawn.mean()) < 0.04
    assert np.mean(np.abs(drawn) < 1.645 * 2) == pytest.approx(0.9, abs=0.01)
    assert np.mean(np.abs(drawn) > 3 * 2) > 0.01
