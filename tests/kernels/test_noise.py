import numpy as np
import pytest

from kpdask.kernels.noise import Lattice, key_of, lattice_correlation, white_noise


def test_a_box_of_noise_is_that_part_of_the_whole():
    whole = white_noise([np.arange(-5, 40), np.arange(30), np.arange(50)], key=7)
    part = white_noise([np.array([-5, 12]), np.array([29, 3]), np.arange(20, 50)], key=7)
    np.testing.assert_array_equal(part, whole[np.ix_([0, 17], [29, 3], np.arange(20, 50))])


def test_noise_is_normal_and_independent_across_cells_axes_and_keys():
    picks = [np.arange(400)] * 2
    noise = white_noise(picks, key_of(1, 2))
    assert abs(noise.mean()) < 0.01 and abs(noise.std() - 1) < 0.01
    assert np.mean(np.abs(noise) > 1.96) == pytest.approx(0.05, abs=0.003)
    for other in (np.roll(noise, 1, 0), np.roll(noise, 1, 1), noise.T, white_noise(picks, key_of(2, 1))):
        assert abs(np.mean(noise * other)) < 0.012


def test_smoothed_noise_has_unit_variance_everywhere_and_the_tabled_correlation():
    lattice = Lattice.around(np.arange(90), spacing=9, phase=0.3)
    smoothed = np.zeros((20_000, 90), np.float32)
    lattice.add_smoothed(white_noise([np.arange(20_000), lattice.nodes], key=0), 1, smoothed)
    np.testing.assert_allclose(smoothed.std(axis=0), 1, atol=0.05)
    lags = np.array([1, 5, 9, 14, 30])
    measured = [np.mean(smoothed[:, lag:] * smoothed[:, :-lag]) for lag in lags]
    np.testing.assert_allclose(measured, lattice_correlation(lags, 9), atol=0.02)
