"""Dropped cells read as gaps, from the tiles in which they still lie."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest

from kpdask.engine.dropping import RetiledShelf, drop, dropped_in
from kpdask.engine.restaging import DROPPED
from kpdask.errors import InputError
from kpdask.geometry.axes import Axes
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet
from kpdask.geometry.tiling import Tiling
from kpdask.method.auto.prepare.far_values import may_be_spikes
from kpdask.method.auto.prepare.outliers import list_outliers
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared, prepare
from kpdask.method.model.spikes import SpikeRule

SHAPE = (12, 20, 30)


def marked(_cells, marks, box):
    return tuple(index + span.start for index, span in zip(np.nonzero(marks[box]), box, strict=True))


@pytest.mark.parametrize("share", [0, 0.02, 0.7])
def test_every_reader_passes_over_them(staged, share):
    rng = np.random.default_rng(0)
    given = np.where(rng.random(SHAPE) < 0.3, np.nan, rng.normal(size=SHAPE)).astype(np.float32)
    marks = rng.random(SHAPE) < share
    expected = np.where(marks, np.nan, given)
    picks = tuple(np.flatnonzero(rng.random(length) < 0.7) for length in SHAPE)
    with staged(da.from_array(given, (5, 7, 16)), 600) as (engine, cells):
        without = drop(engine, cells, marked, marks).cells(cells)
        np.testing.assert_array_equal(without.dense(picks), expected[np.ix_(*picks)])
        assert without.count_within(picks) == np.count_nonzero(~np.isnan(expected[np.ix_(*picks)]))
        rows = without.rows(RowSet(Configuration.of(SHAPE, (3, 4, 5))))
    np.testing.assert_array_equal(np.sort(rows.values), np.sort(expected[~np.isnan(expected)]))


@pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning")
@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("slope", [0, 0.3], ids=["flat", "sloping"])
@pytest.mark.parametrize("wild", [20, 3e29])
def test_spikes_are_found_across_tiles_and_take_no_second_set(staged, rooted, slope, wild):
    rng = np.random.default_rng(0)
    given = 30 + slope * np.indices(SHAPE).sum(axis=0) + 0.02 * rng.normal(size=SHAPE)
    given[rng.random(SHAPE) < 0.2] = np.nan
    spikes = [(0, 0, 0), (4, 6, 15), (5, 7, 16), (11, 10, 3)]
    given[tuple(np.transpose(spikes))] = 70, 5, 80, wild
    limits = np.array([[[-1e3, 1e3]], [[0, 90]]])
    rule = SpikeRule(*limits, np.array([rooted]), np.array([0.5 if rooted else 4.0]))
    preparation = replace(Preparation.plain(35.0, 5.0, 35.0), spikes=rule)
    with staged(da.from_array(given, (5, 7, 16)), 600) as (engine, cells):
        prepared = Prepared.of(cells, preparation, prepare(engine, cells, preparation))
        _, listed = list_outliers(engine, prepared)
    assert not prepared.is_restaged
    assert list(map(tuple, listed)) == spikes
    assert prepared.cells.staged.observed == cells.staged.observed - len(spikes)


@pytest.mark.parametrize("spike", [None, (5, 7, 16)])
def test_far_values_start_a_search_only_if_one_is_a_spike(staged, spike):
    given = 0.3 * np.indices(SHAPE).sum(axis=0)
    # It is not far, and so no reason in itself.
    given[6, 3, 20] -= 5
    if spike:
        given[spike] = 16
    rule = SpikeRule(np.array([[-1e3, 1e3]]), np.array([[3, 12]]), np.array([False]), np.array([4.0]))
    with staged(da.from_array(given, (5, 7, 16)), 600) as (engine, cells):
        assert may_be_spikes(engine, cells, rule, Axes(0)) == bool(spike)


class Listed:
    def __init__(self, pieces):
        self.pieces = pieces

    def get(self, _name, number):
        return self.pieces[number]


def test_a_stored_list_serves_other_tiles_unless_it_is_damaged():
    marks = np.random.default_rng(0).random(SHAPE) < 0.05
    old = Tiling(SHAPE, (2, 20, 30))
    new = Tiling(SHAPE, (7, 9, 16))
    pieces = [np.flatnonzero(marks[box]) for box in old]
    shelf = RetiledShelf(Listed(pieces), old, new)
    for number, box in enumerate(new):
        found = dropped_in(shelf, DROPPED, new, number)
        np.testing.assert_array_equal(found.T, marked(None, marks, box))
    pieces[0] = np.array([10**6])
    with pytest.raises(InputError, match="damaged"):
        shelf.get(DROPPED, 0)
