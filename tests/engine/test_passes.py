"""The paths that only large arrays take, run on small ones by lowering their thresholds."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from synthetic import kronecker, observe, relative_error, smooth

import kpdask
from kpdask.basics import whole
from kpdask.engine import core
from kpdask.method.auto.fit import fit_auto
from kpdask.method.effort import effort_for
from kpdask.method.model.fill import OutputRules, fill_box
from kpdask.method.model.prepared import Prepared
from kpdask.method.settings import Settings


@pytest.mark.parametrize("signal", ["hybrid", "smooth"])
def test_sampled_fits_do_not_depend_on_tiles_or_panels(staged, signal):
    effort = replace(effort_for((10**5, 10**5)), validation_cells=8000)
    shape, blocks = (192, 160), ((12, 8), (8, 16))
    truth = (
        smooth(shape, 5) if signal == "smooth" else kronecker(shape, blocks[0]) + kronecker(shape, blocks[1], seed=1)
    )
    array = observe(truth, np.linspace(0.3, 0.9, shape[1]), noise=0.2)
    fills = []
    for chunks, tile, panel in ((shape, 10**6, 10**6), ((37, 50), 4000, 12000)):
        with staged(da.from_array(array, chunks), tile, panel) as (engine, cells):
            outcome = fit_auto(engine, cells, Settings(blocks=blocks, work=effort))
            prepared = Prepared.of(cells, outcome.preparation, outcome.restaged)
            fills.append(
                fill_box(prepared, outcome.ensemble, OutputRules("float64", denoise=True), whole(shape)).values
            )
    assert relative_error(fills[0], truth) < 0.01
    np.testing.assert_allclose(*fills, atol=1e-5)


def test_a_task_may_take_many_tiles(staged, monkeypatch, tmp_path):
    array = observe(kronecker((60, 64), (6, 8)), 0.5)
    np.save(tmp_path / "array.npy", array)
    monkeypatch.setattr(core, "_MOST_TASKS", 4)
    with staged(tmp_path / "array.npy", tile_cells=200) as (_, cells):
        assert len(cells.staged.tiling) > 4
        indices, rows = cells.within(tuple(np.arange(n) for n in array.shape))
    assert len(rows.values) == np.count_nonzero(~np.isnan(array))
    np.testing.assert_array_equal(rows.values, array[indices].astype(np.float32))


def test_scratch_data_goes_unless_a_result_names_it(staged):
    with staged(np.ones((4, 4))) as (engine, _):

        def write_two():
            names = [engine.journal.fresh_name("column") for _ in range(2)]
            for name in names:
                engine.scratch.put(name, 0, {"": np.zeros(3)})
            return names[1]

        kept = engine.journal.step(write_two)
        assert [path.name for path in engine.scratch.folder.root.glob("column*")] == [kept]


def test_a_column_that_every_sample_misses_is_still_fitted():
    truth = kronecker((200_000, 4), (1, 4))
    array = observe(truth, 0.9, noise=0.01)
    array[12:, 3] = np.nan
    filled = kpdask.complete(array, block=(1, 4), rank=1)["data"]
    assert relative_error(filled[:, 3], truth[:, 3]) < 0.1
