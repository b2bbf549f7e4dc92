"""Rows that are read in two stages are those that would be read from the tiles."""

import dask.array as da
import numpy as np
import pytest
from synthetic import kronecker, observe

from kpdask.engine import regrouping
from kpdask.engine.rearranged import panels_for, rearrange_cells
from kpdask.engine.regrouping import Regrouped, source_for
from kpdask.engine.scratch import WHOLE
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.panels import RowSet
from kpdask.method.members.kronecker.factors import Factors
from kpdask.method.members.kronecker.passes import empty_lines, store_rows
from kpdask.method.members.kronecker.term import Term


@pytest.fixture
def eager(monkeypatch):
    """Any saving of visits is worth it."""
    monkeypatch.setattr(regrouping, "_FEWEST_SAVED_VISITS", 1)
    monkeypatch.setattr(regrouping, "_MOST_STRIPS", 4)
    monkeypatch.setattr(regrouping, "_FEWEST_ROW_CELLS", 2)


def listed(rows):
    return sorted(zip(rows.row_of_cells(), rows.columns, rows.values, rows.folds, strict=True))


@pytest.mark.parametrize(
    ("shape", "chunks", "block"),
    [((30, 203), (15, 20), (6, 20)), ((40, 9, 11), (2, 9, 11), (40, 1, 1)), ((50, 60), (12, 12), (11, 7))],
)
def test_any_rows_have_the_cells_and_folds_that_the_tiles_give(staged, eager, shape, chunks, block):
    rng = np.random.default_rng(0)
    array = observe(rng.normal(size=shape), 0.6)
    configuration = Configuration.of(shape, block)
    every = RowSet(configuration)
    panels = every.tiling(6)
    with staged(da.from_array(array, chunks), tile_cells=int(np.prod(chunks))) as (engine, cells):
        for number in range(len(cells.staged.tiling)):
            folds = rng.integers(0, 5, len(cells.tile(number).values), np.uint8)
            engine.scratch.put(cells.folds, number, {WHOLE: folds})
        source = source_for(engine, cells, configuration, panels, with_folds=True)
        assert isinstance(source, Regrouped) and len(source.bands) > 1 and len(source.strips) > 1
        scattered = tuple(np.unique(rng.integers(0, length, length)) for length in every.shape)
        for wanted in (every.panel(panels, 0), every.panel(panels, len(panels) - 1), RowSet(configuration, scattered)):
            assert listed(source.rows(wanted, with_folds=True)) == listed(cells.rows(wanted, with_folds=True))


def test_panels_that_lie_in_few_tiles_are_read_from_those(staged, eager):
    configuration = Configuration.of((60, 60), (3, 3))
    with staged(da.ones((60, 60), chunks=15), tile_cells=225) as (engine, cells):
        assert source_for(engine, cells, configuration, RowSet(configuration).tiling(25), with_folds=False) is cells


def test_passes_over_a_long_block_give_the_same_either_way(staged, monkeypatch, request):
    array = observe(kronecker((24, 600), (12, 50)), 0.6)
    array[0::12, 7::50] = np.nan
    configuration = Configuration.of(array.shape, (12, 50))
    factors = Factors(np.random.default_rng(0).normal(size=(24, 2)), np.ones(24, bool))
    readers = set()
    read = Regrouped.rows

    def noted(source, *arguments, **keywords):
        readers.add(source.name)
        return read(source, *arguments, **keywords)

    def passes(engine, cells):
        matrix = rearrange_cells(engine, cells, configuration, 0, panels_for(engine, cells, configuration))
        (term,) = store_rows(engine, cells, [Term(configuration, factors)])
        solved = term.stored_rows(cells, (np.arange(12), np.arange(50)))
        return matrix.counts, solved, empty_lines(engine, cells, configuration)

    monkeypatch.setattr(Regrouped, "rows", noted)
    with staged(da.from_array(array, (24, 50)), tile_cells=1200, panel_cells=1200) as (engine, cells):
        direct = passes(engine, cells)
        assert not readers
        request.getfixturevalue("eager")
        for regrouped, expected in zip(passes(engine, cells), direct, strict=True):
            np.testing.assert_allclose(regrouped, expected, atol=1e-5)
        assert len(readers) == 3
        assert not list(engine.scratch.folder.root.glob("strips*"))
