import numpy as np
from synthetic import observe, smooth

from kpdask.kernels.kriging import Neighbourhood


def test_kriging_solves_the_system_of_each_cells_own_neighbours():
    lines, near = observe(smooth((3, 200), (0, 4)), 0.5, noise=0.1), Neighbourhood(rungs=5, season=12, reach=40)
    lines[1, 60:170] = np.nan
    covariance = np.exp(-np.arange(81) / 9) + 0.05 * (np.arange(81) == 0)
    line_of, places = np.divmod(np.arange(600), 200)
    mean, _, count = near.krige(lines, line_of, places, covariance)
    for cell in range(600):
        used = np.flatnonzero(near.cells_used(lines, line_of[[cell]], places[[cell]])[line_of[cell]])
        assert len(used) == count[cell]
        assert ((used != places[cell]) & (np.abs(used - places[cell]) <= 40)).all()
        weights = np.linalg.solve(covariance[np.abs(used[:, None] - used)], covariance[np.abs(used - places[cell])])
        np.testing.assert_allclose(mean[cell], weights @ lines[line_of[cell], used], atol=1e-7)
    assert count.min() == 0 < 10 < count.max()
