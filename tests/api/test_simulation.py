import pickle

import numpy as np
import pytest
import xarray as xr

from kpdask import OptionError, OutputError, ResourceError, rearrange, simulate
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.store import check_output


def spectrum(array, block):
    return np.linalg.svd(rearrange(np.nan_to_num(array.values), block), compute_uv=False)


def test_the_kronecker_scenario_has_the_rank_rate_and_noise_asked_for():
    made = simulate(shape=(40, 60, 80), block=(5, 6, 8), rank=3, rate=0.3, snr=2).compute()
    assert made["data"].dtype == made.truth.dtype == np.float32
    values = spectrum(made.truth, (5, 6, 8))
    assert values[3] < 1e-5 * values[2]
    assert made.truth.var() == pytest.approx(1, abs=0.2)
    assert made["data"].notnull().mean() == pytest.approx(0.3, abs=0.005)
    assert (made["data"] - made.truth).std() == pytest.approx(0.5, rel=0.02)


def test_gaps_and_noise_have_no_structure():
    made = simulate(rate=0.5).compute()
    for field in (made["data"].notnull() - 0.5, made["data"] - made.truth):
        for block in ((1, 512), (16, 32)):
            values = spectrum(field, block)
            assert values[0] == pytest.approx(2 * np.sqrt(np.mean(values**2)), rel=0.03)


@pytest.mark.parametrize(
    ("options", "block", "neighbours", "share"),
    [
        ({"scenario": "S1"}, (16, 32), [(8, 32), (16, 64)], 0.95),
        ({"scenario": "L1"}, (16, 32), [(8, 32), (16, 64)], 0.5),
        ({"scenario": "selection", "gap": 0.4}, (32, 32), [(16, 32), (64, 32)], None),
        ({"scenario": "selection", "shape": (1024, 1024)}, (32, 64), [], None),
    ],
)
def test_the_papers_products_have_norm_one_and_their_gap(options, block, neighbours, share):
    truth = simulate(**options).truth.compute()
    np.testing.assert_allclose(spectrum(truth, block)[:2], [1, 0], atol=1e-4)
    for neighbour in neighbours[: None if share else 1]:
        assert spectrum(truth, neighbour)[0] ** 2 == pytest.approx(share or 0.6, abs=1e-3)


def test_the_papers_criterion_values_reproduce():
    assert spectrum(simulate(scenario="S1")["data"], (16, 32))[0] == pytest.approx(0.21, abs=0.01)
    two_terms = simulate(scenario="L2")
    assert two_terms.kpdask_blocks == [[16, 32], [32, 16]]
    for block in two_terms.kpdask_blocks:
        assert spectrum(two_terms["data"], block)[0] == pytest.approx(0.215, abs=0.015)


@pytest.mark.parametrize("scenario", ["kronecker", "selection", "S2"])
def test_values_depend_on_the_seed_and_not_on_the_chunks(tmp_path, scenario):
    options = {"shape": (101, 90), "scenario": scenario}
    whole = simulate(**options)
    xr.testing.assert_equal(simulate(chunks=(37, 41), **options), whole)
    xr.testing.assert_equal(simulate(tmp_path / "sim.zarr", chunks=(60, 50), **options), whole)
    assert not simulate(seed=1, **options).equals(whole)


def test_a_huge_simulation_is_lazy_and_its_graph_holds_no_factor():
    corner = simulate(shape=(200_000, 200_000), chunks=(2000, 2000))["data"][-10:, -10:]
    assert 0 < corner.notnull().sum() < 100
    assert len(pickle.dumps(simulate(shape=(4000, 4000), block=(1, 1), chunks=(4000, 4000)))) < 10_000


def test_the_store_is_read_with_no_var_and_only_a_simulation_replaces_it(tmp_path):
    path = tmp_path / "sim.zarr"
    simulate(path, shape=(8, 8))
    assert open_source(str(path), ReadOptions()).labels.name == "data"
    with pytest.raises(OutputError, match="--overwrite"):
        simulate(path)
    with pytest.raises(OutputError, match="not a kpdask result"):
        check_output(path, inputs=[], overwrite=True, resume=False)
    with pytest.raises(OutputError, match="not a kpdask simulation"):
        simulate(path / "truth", overwrite=True)
    assert simulate(path, shape=(4, 4), overwrite=True)["data"].shape == (4, 4)


def test_a_simulation_too_large_for_the_disk_is_refused(tmp_path):
    with pytest.raises(ResourceError, match="GB are free"):
        simulate(tmp_path / "sim.zarr", shape=(3_000_000, 3_000_000))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 0}, "--rate"),
        ({"snr": float("nan")}, "--snr"),
        ({"seed": -1}, "--seed"),
        ({"gap": 0.3}, "--gap"),
        ({"block": (600, 2)}, "does not fit"),
        ({"chunks": (4,)}, "--chunks"),
        ({"scenario": "S3"}, "--scenario"),
        ({"scenario": "S1", "rank": 2}, "--rank"),
        ({"scenario": "S1", "shape": (8, 8, 8)}, "--shape"),
        ({"scenario": "S2", "block": (4, 1)}, "halve"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        simulate(**options)
