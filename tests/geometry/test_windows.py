import numpy as np
import pytest

from kpdask.geometry.windows import Cuts, Windows
from kpdask.method.members.windowed import faded
from kpdask.method.model.member import Query


@pytest.mark.parametrize("seed", range(25))
def test_windows_that_agree_fade_into_the_same_values(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 90, rng.integers(1, 4)).tolist())
    cuts = [
        Cuts.of(n, *rng.integers([20, 0], [100, 10]).tolist(), int(rng.choice([1, 8])), rng.random() < 0.4)
        for n in shape
    ]
    windows, array = Windows(tuple(cuts)), rng.normal(size=shape).astype("f4")

    def piece(number):
        return array[np.ix_(*windows.indices(windows.kept(number)))]

    picks = tuple(rng.integers(0, n, 30) for n in shape)
    for query in (Query(picks), Query(picks, crossed=True), Query(tuple(map(np.arange, shape)), crossed=True)):
        np.testing.assert_allclose(faded(windows, piece, query, 1)[0], array[query.spread].ravel(), atol=1e-5)


def test_windows_that_disagree_meet_without_a_step():
    windows = Windows((Cuts.of(100, 80, 15, wraps=True),))

    def piece(number):
        return np.full(len(windows.indices(windows.kept(number))[0]), number)

    (values,) = faded(windows, piece, Query((np.arange(100),)), 1)
    assert (values.min(), values.max()) == (0, 1)
    assert np.abs(values - np.roll(values, 1)).max() == pytest.approx(0.1, abs=1e-6)
