"""The neighbour prior alone, also in windows far smaller than its holes."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from synthetic import rmse, rough, under_clouds

from kpdask.geometry.axes import Axes
from kpdask.method.auto.holdout.survey import begin_training
from kpdask.method.members.neighbours.fit import NEIGHBOUR_PRIOR
from kpdask.method.model.member import Query
from kpdask.method.settings import Settings


@pytest.fixture
def fill(staged):
    def fill(given, axes=None, mask=None, chunks=-1, tile=10**6, windows=(10**7,), changes=({},)):
        """The member, and its means and deviations for each size of window and each change to it."""
        with staged(da.from_array(given, chunks), tile, mask=mask) as (engine, cells):
            axes = axes or Axes()
            training = begin_training(engine, cells, Settings(), axes, np.ones(axes.columns_in(given.shape)))[0]
            (judged,), found = NEIGHBOUR_PRIOR.fit(training).members, []
            for variant in (replace(judged.member, window_cells=n, **change) for n in windows for change in changes):
                (member,) = NEIGHBOUR_PRIOR.refit(replace(training, fold=0), [variant])
                mean, variance, _ = member.estimate(cells, Query(tuple(map(np.arange, given.shape)), crossed=True))
                found.append((mean.reshape(given.shape), variance.reshape(given.shape) ** 0.5))
        return member, found

    return fill


def test_a_hole_wider_than_many_windows_is_bridged_without_seams(fill):
    truth = rough((420, 420), slope=4.5)
    depth = 140 - np.hypot(*np.mgrid[-210:210, -210:210])
    member, ((whole, _), (cut, std)) = fill(np.where(depth > 0, np.nan, truth), windows=(10**7, 10_000))
    assert len(member.windows) > 20
    assert rmse(cut, truth, depth > 0) < min(1.2 * rmse(whole, truth, depth > 0), 0.65 * rmse(0, truth, depth > 0))
    for axis in (0, 1):
        assert np.abs(np.diff(cut, axis=axis))[60:-60, 60:-60].max() <= np.abs(np.diff(truth, axis=axis)).max()
    rings = [std[np.abs(depth - at) < 1].mean() for at in (2, 8, 32, 128)]
    assert (np.diff(np.log(rings)) > 0.3).all()


def test_an_outage_longer_than_many_windows_is_bridged(fill):
    truth = rough((24, 24)) * 0.3 + np.linspace(-2, 2, 600)[:, None, None] + 0.1 * rough((600, 24, 24), 1)
    given = under_clouds(truth, width=2)
    given[350:550] = np.nan
    member, ((cut, _),) = fill(given, Axes(0), windows=(30_000,))
    assert member.windows.counts[0] > 10
    assert rmse(cut, truth, slice(350, 550)) < 0.4 * rmse(0, truth, slice(350, 550))


def test_windows_and_tiles_hardly_change_a_cloudy_cube(fill):
    truth = rough((20, 90, 100))
    given = under_clouds(truth)
    member, ((whole, _), (cut, std)) = fill(given, Axes(0), windows=(10**7, 40_000))
    assert min(member.windows.counts) > 1
    assert rmse(cut, truth, np.isnan(given)) < 1.03 * rmse(whole, truth, np.isnan(given))
    _, (retiled,) = fill(given, Axes(0), chunks=(3, 50, 17), tile=5000, windows=(40_000,))
    np.testing.assert_allclose(retiled, (cut, std), atol=1e-4)


def test_a_drift_is_learned_and_followed(fill):
    scene = rough((70, 120), slope=3)
    truth = np.array([scene[:, 20 - t : 90 - t] for t in range(12)]) + 0.2 * rough((12, 70, 70), 1)
    member, ((filled, _),) = fill(given := under_clouds(truth), Axes(0))
    np.testing.assert_allclose(member.precision.drift, (1, 0), atol=0.3)
    _, ((still, _),) = fill(given, Axes(0), changes=[{"precision": member.precision._replace(drift=np.zeros(2))}])
    assert rmse(filled, truth, np.isnan(given)) < 0.85 * rmse(still, truth, np.isnan(given))


@pytest.mark.parametrize("step", [0, 3])
def test_land_is_crossed_only_if_the_two_sides_agree(fill, step):
    is_sea = np.broadcast_to(np.arange(120) % 15 != 7, (120, 120))
    truth = rough((120, 120)) + step * (np.cumsum(~is_sea, axis=1) % 2)
    given = under_clouds(truth, width=3)
    member = fill(given, mask=is_sea)[0]
    assert member.sealed == bool(step)
    _, (leaky, sealed) = fill(given, mask=is_sea, changes=[{"sealed": False}, {"sealed": True}])
    leaky, sealed = (rmse(each[0], truth, np.isnan(given) & is_sea) for each in (leaky, sealed))
    assert sealed < 0.6 * leaky if step else leaky < sealed


@pytest.mark.parametrize("cells", [10**7, 6000])
def test_an_axis_that_wraps_is_filled_from_its_other_end(fill, cells):
    truth = rough((80, 160), slope=4)
    given = under_clouds(truth, level=1)
    given[:, :12] = np.nan
    plain, wrapped = (fill(given, Axes(wraps=wraps), windows=(cells,))[1][0][0] for wraps in ((), (1,)))
    assert rmse(wrapped, truth, np.s_[:, :3]) < 0.5 * rmse(plain, truth, np.s_[:, :3])


def test_means_and_variances_come_alone_as_they_do_together(staged):
    given = under_clouds(rough((10, 70, 80)))
    given[:, :45, :50] = np.nan
    query = Query(tuple(map(np.arange, given.shape)), crossed=True)
    with staged(given) as (engine, cells):
        training, _ = begin_training(engine, cells, Settings(), Axes(0), np.ones(1))
        (judged,) = NEIGHBOUR_PRIOR.fit(training).members
        member = replace(judged.member, window_cells=15_000).on_all_of(engine, cells)
        for variant in (member, replace(member, coarse="")):
            both = variant.solved_ahead(engine, cells, gaps_only=True).estimate(cells, query)
            lacking = variant.solved_ahead(engine, cells, gaps_only=True, with_variance=False)
            alone = lacking.estimate(cells, query._replace(with_variance=False))
            np.testing.assert_array_equal(alone.seen, both.seen)
            np.testing.assert_array_equal(alone.mean[both.seen > 0], both.mean[both.seen > 0])
        assert not both.seen.all()
        np.testing.assert_array_equal(lacking.estimate(cells, query).variance, both.variance)
        ratio = (
            member.estimate(cells, query._replace(with_mean=False)).variance / member.estimate(cells, query).variance
        )
    assert np.mean(np.abs(ratio - 1) < 0.01) > 0.9


def test_it_stays_out_where_order_means_nothing(staged):
    with staged(under_clouds(np.random.default_rng(0).normal(size=(80, 80)))) as (engine, cells):
        assert not NEIGHBOUR_PRIOR.fit(begin_training(engine, cells, Settings(), Axes(), np.ones(1))[0]).members


def test_images_stay_the_frames_when_they_are_taken_for_columns(fill):
    member, _ = fill(under_clouds(rough((12, 40, 40))), Axes(1, groups=(0,)))
    assert (member.frames.time, member.frames.plane) == (0, (1, 2))
