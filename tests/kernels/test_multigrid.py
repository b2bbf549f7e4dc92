import numpy as np
import pytest
import reference
from scipy.ndimage import distance_transform_edt

from kpdask.kernels.depths import FAR, spread_in_frames
from kpdask.kernels.multigrid import Precision, most_probable


@pytest.mark.parametrize("shape", [(1, 23, 18), (5, 12, 15), (4, 1, 30)])
@pytest.mark.parametrize("has_land", [False, True])
def test_the_solution_is_that_of_the_dense_equations(shape, has_land):
    rng = np.random.default_rng(0)
    terms = np.array([[1e-4, 0.02, 0.1], [1e-3, 0.05, 0.03]])
    precision = Precision(terms, np.array([1.0, 0.5, 0.3, 0.05]), np.array([0.6, -0.3]), 0.7 * (shape[0] > 1))
    values, weight = rng.normal(size=shape).astype("f4"), (rng.random(shape) < 0.4).astype("f4")
    weight[-1, :, 4:13] = 0
    is_open = (rng.random(shape[1:]) > 0.1) | (not has_land)
    exact = reference.most_probable(precision, values, weight, is_open)
    np.testing.assert_allclose(most_probable(precision, values, weight, is_open, 40)[:, is_open], exact, atol=2e-3)


def test_a_few_iterations_cross_a_large_hole():
    y, x = np.mgrid[:200, :200] / 100 - 1
    plane, weight = (x + 2 * y)[None].astype("f4"), (np.hypot(x, y) > 0.8)[None].astype("f4")
    precision = Precision(np.array([[1e-12, 1e-4, 1e-2]] * 2), np.array([1, 1, 0.2, 0.2]), np.zeros(2), 0.0)
    filled = most_probable(precision, plane * weight, weight, np.ones(x.shape, bool), 5)
    assert np.abs(filled - plane).max() < 0.01 * np.ptp(plane)


def test_distances_are_nearly_euclidean():
    is_gap = np.random.default_rng(1).random((3, 40, 50)) > 0.004
    spread_in_frames(distance := is_gap * np.float32(FAR))
    np.testing.assert_allclose(distance, [distance_transform_edt(frame) for frame in is_gap], rtol=0.09)
