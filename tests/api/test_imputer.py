"""The transformer for scikit-learn. `benchmarks/imputers.py checks` runs all of that library's estimator checks."""

import doctest
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from synthetic import observe

import kpdask


def mixed_units(rng):
    """Sorted, with a counter, a skewed amount, an order and a sum, all of which tempt a fit to look at other rows."""
    base = np.sort(rng.normal(size=500))
    amount = np.exp(base + 0.2 * rng.normal(size=500))
    other = 50 * base + 5 * rng.normal(size=500)
    return np.column_stack([base, amount, other, other + rng.random(500), amount + base, np.arange(500)])


def wide(rng):
    return rng.normal(size=(50, 2)) @ rng.normal(size=(2, 80)) + 0.1 * rng.normal(size=(50, 80))


@pytest.fixture(scope="module", params=[mixed_units, wide])
def fitted(request):
    truth = request.param(np.random.default_rng(0))
    given = observe(truth, 0.85)
    is_new = np.arange(len(truth)) % 5 == 0
    return kpdask.Imputer(effort="low").fit(given[~is_new]), given[is_new], truth[is_new]


def test_new_rows_are_filled_well_and_keep_their_values(fitted):
    imputer, given, truth = fitted
    filled = pickle.loads(pickle.dumps(imputer)).transform(given)
    is_gap = np.isnan(given)
    assert_array_equal(filled[~is_gap], given[~is_gap])
    assert np.sqrt(np.mean(((filled - truth) / truth.std(axis=0))[is_gap] ** 2)) < 0.4


def test_a_row_gets_the_same_fill_in_any_batch(fitted):
    imputer, given, truth = fitted
    given = given.copy()
    given[0] = np.nan
    unit = truth.std(axis=0)
    filled = imputer.transform(given) / unit
    assert np.isfinite(filled).all()
    among_wild_rows = imputer.transform(np.vstack([-1000 * given, given[::-1]]))[: -len(given) - 1 : -1]
    assert_allclose(among_wild_rows / unit, filled, atol=1e-4)
    for row in np.flatnonzero(np.isnan(given).any(axis=1))[:3]:
        assert_allclose(imputer.transform(given[[row]])[0] / unit, filled[row], atol=1e-4)


def test_a_pipeline_keeps_the_names_of_columns_and_even_empty_ones():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.outer(rng.normal(size=80), [1, 2, 3]), columns=list("abc")).assign(never=np.nan, same=7.0)
    pipeline = make_pipeline(kpdask.Imputer(effort="low"), LinearRegression()).set_output(transform="pandas")
    pipeline.fit(table, table["a"])
    new = table[:9].assign(a=np.nan, same=np.nan)
    assert_allclose(pipeline.predict(new), table["a"][:9], atol=0.05)
    pd.testing.assert_frame_equal(pipeline[0].transform(new), table[:9].fillna(0), atol=0.05)


@pytest.mark.parametrize(
    "check",
    ["estimators_unfitted", "fit2d_1sample", "fit2d_1feature", "set_params", "estimators_empty_data_messages"],
)
def test_some_quick_estimator_checks(check):
    getattr(estimator_checks, f"check_{check}")("Imputer", kpdask.Imputer(effort="low"))


def test_the_example_runs():
    example = doctest.DocTestParser().get_doctest(kpdask.Imputer.__doc__, {}, "Imputer", None, None)
    assert doctest.DocTestRunner(verbose=False).run(example) == (0, 4)


def test_without_the_extra_only_the_imputer_is_refused():
    program = "import sys; sys.modules['sklearn'] = None; from kpdask import *; import kpdask; kpdask.Imputer"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Install kpdask's 'sklearn' extra" in done.stderr
    assert "Imputer" in kpdask.__all__
