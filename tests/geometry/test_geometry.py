from math import prod

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from kpdask.geometry.candidates import block_sides, configurations
from kpdask.geometry.configuration import Configuration
from kpdask.geometry.plan import Demand, make_plan
from kpdask.geometry.tiling import Tiling, compact_tile, dense_tile, listed_tile

shapes = st.lists(st.integers(1, 40), min_size=1, max_size=3).map(tuple)


@given(shapes, st.integers(1, 3000))
def test_tiles_cover_every_cell_once_and_fit(shape, cells):
    for tile in (compact_tile(shape, cells), dense_tile(shape, None, cells), listed_tile(shape, cells)):
        visits = np.zeros(shape, int)
        for box in Tiling(shape, tile):
            visits[box] += 1
        assert (visits == 1).all()
        assert prod(tile) <= cells


@given(shapes, st.data())
def test_staged_tiles_hold_whole_chunks(shape, data):
    chunks = tuple(data.draw(st.integers(1, min(n, 8))) for n in shape)
    tile = dense_tile(shape, chunks, 600)
    assert all(t == n or t % c == 0 for n, t, c in zip(shape, tile, chunks, strict=True))
    assert prod(tile) <= 600


def test_the_papers_candidate_set():
    sides = [block_sides(512, always_pad=False)] * 2
    grids = {c.grid for c in configurations((512, 512), sides, 128)}
    assert grids == {(2**m, 2**n) for m in range(10) for n in range(10) if 7 <= m + n <= 11}


def test_only_axes_with_few_divisors_are_padded():
    assert block_sides(13, always_pad=False) == [1, 2, 4, 8, 13]
    assert block_sides(12, always_pad=False) == [1, 2, 3, 4, 6, 12]
    assert 8 in block_sides(12, always_pad=True)


def test_offsets_keep_the_order_that_saved_models_rely_on():
    offsets = [c.offset for c in Configuration.of((50, 9, 50), (8, 9, 4)).shifted(6)]
    assert offsets == [(0, 0, 0), (3, 0, 1), (5, 0, 3), (2, 0, 2), (6, 0, 1), (7, 0, 2)]


@given(
    st.integers(1, 10**6),
    st.integers(1, 10**6),
    st.integers(3 * 10**8, 10**11),
    st.integers(1, 16),
    st.booleans(),
)
@example(172_999, 16_304, 2_272_114_990, 14, False).via("the least factors leave little room for a panel")
def test_an_accepted_plan_fits_its_limit(rows, columns, limit, threads, embedded):
    plan = make_plan(Demand((rows, columns), 4, None, 10**5, None, None, 1), limit, threads, 10**11, embedded)
    assert plan.least_worker_bytes > limit or plan.worker_bytes <= limit
