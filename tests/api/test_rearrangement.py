import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from kpdask import InputError, OptionError, rearrange, unrearrange


def test_a_kronecker_product_becomes_an_outer_product():
    a, b = np.arange(24).reshape(2, 3, 4), np.arange(30).reshape(5, 2, 3)
    np.testing.assert_array_equal(rearrange(np.kron(a, b), b.shape), np.outer(a, b), strict=True)


def test_overhanging_blocks_are_padded_with_nan():
    expected = [[0, 1, 3, 4], [2, np.nan, 5, np.nan]]
    np.testing.assert_array_equal(rearrange(np.arange(6).reshape(2, 3), (2, 2)), expected)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.data(), st.lists(st.integers(1, 7), min_size=1, max_size=3))
def test_dask_matches_numpy_and_round_trips_in_any_chunks(data, shape):
    block, chunks = (tuple(data.draw(st.integers(1, size)) for size in shape) for _ in range(2))
    array = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    matrix = rearrange(array, block)
    np.testing.assert_array_equal(unrearrange(matrix, block, shape), array, strict=True)
    np.testing.assert_array_equal(rearrange(da.from_array(array, chunks), block), matrix)
    np.testing.assert_array_equal(unrearrange(da.from_array(matrix, (5, 7)), block, shape), array)


def test_arrays_of_many_chunks_round_trip():
    array = np.random.default_rng(0).random((5, 1_500_001), np.float32)
    matrix = rearrange(da.from_array(array, (2, 400_000)), (3, 7))
    assert matrix.npartitions > 2
    np.testing.assert_array_equal(matrix, rearrange(array, (3, 7)))
    np.testing.assert_array_equal(unrearrange(matrix, (3, 7), array.shape), array)


@pytest.mark.parametrize(("shape", "block"), [((20_000, 20_001), (100, 7)), ((64, 10**7), (32, 8))])
def test_large_arrays_stay_lazy_and_in_small_chunks(shape, block):
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        matrix = rearrange(da.zeros(shape, chunks=2**22 // min(shape[0], 2048)), block)
        back = unrearrange(matrix, block, shape)
    assert back.shape == shape
    assert max(np.prod(matrix.chunksize), np.prod(back.chunksize)) <= 2**22


def test_other_kinds_of_array():
    array = np.arange(16.0).reshape(4, 4)
    for lazy in (zarr.array(array, chunks=(3, 3)), xr.DataArray(array).chunk(3)):
        np.testing.assert_array_equal(rearrange(lazy, (2, 2)).compute(), rearrange(array, (2, 2)))
    assert np.isnan(rearrange(np.ma.masked_equal(array, 0), (2, 2))[0, 0])
    with pytest.raises(InputError, match="open_array"):
        rearrange("in.zarr", (2, 2))


@pytest.mark.parametrize("block", [(2,), (0, 2), (2, 5), (2.5, 2), "2x2", 2])
def test_a_bad_block_is_refused(block):
    with pytest.raises(OptionError, match="block"):
        rearrange(np.zeros((4, 4)), block)


def test_a_matrix_of_the_wrong_size_is_refused():
    with pytest.raises(OptionError, match="4x4, but this one is 3x4"):
        unrearrange(np.zeros((3, 4)), (2, 2), (4, 4))
