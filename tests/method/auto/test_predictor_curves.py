"""What is learned from predictors, short of fitting any member."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from kpdask.job.fitting import FitJob
from kpdask.job.intake import stage
from kpdask.job.options import FitOptions
from kpdask.job.predictors import stage_predictors
from kpdask.job.workspace import planned_engine
from kpdask.method.auto.predictors.foretold_spikes import foretold_columns
from kpdask.method.auto.predictors.trend_maker import TrendMaker
from kpdask.method.auto.prepare.data import prepare_data
from kpdask.method.model.layers import PredictorValues
from kpdask.method.model.preparation import Preparation
from kpdask.method.model.prepared import Prepared

SHAPE = (60, 70)


def field(seed, width, shape=SHAPE):
    values = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width, mode="wrap")
    return values / values.std()


@contextmanager
def staged_with(values, **predictors):
    dims = ("y", "x") if values.ndim == 2 else ("time",)
    data = xr.Dataset({name: (dims, each) for name, each in {"value": values, **predictors}.items()})
    job = FitJob.of(data, FitOptions(using=list(predictors), effort="low"))
    with planned_engine((), job.plan(fields=0), None, None) as engine:
        given, _ = stage(engine, job.source)
        layers, _ = stage_predictors(engine, given, job.timed.labels, job.source.predictors, seed=0)
        yield engine, given, job, tuple(layers)


def learned(values, **predictors):
    """The maker, and the trend of all the predictors at every cell, in the data's units."""
    with staged_with(values, **predictors) as (engine, given, job, layers):
        maker = TrendMaker.of(engine, Prepared.of(given, Preparation.plain(0, 1, 0), None), job.settings, layers)
        preparation = maker.preparation(list(range(len(layers))), joined=())
        trend, _ = preparation.with_trend(given, np.ix_(*map(np.arange, SHAPE)), np.zeros(SHAPE))
    return maker, trend


def effect_at(maker, values):
    """The mean and the deviation of the first predictor's, at values in its own unit."""
    (effect,), _ = maker.effects([0], columns=1, has_curves=True)
    traits = effect.layers.traits
    mean, variance = effect.of(PredictorValues((np.array([values]) - traits.centre) / traits.scale, np.zeros(())), 0)
    return mean, np.sqrt(variance)


def test_a_smooth_field_does_not_confound_the_slope():
    smooth = field(0, 12)
    height = smooth + field(1, 0.5)
    values = 3 * smooth - height
    assert np.polyfit(height.ravel(), values.ravel(), 1)[0] > 0.3
    _, trend = learned(values, height=height)
    assert np.polyfit(height.ravel(), trend.ravel(), 1)[0] == pytest.approx(-1, abs=0.25)


def test_a_likeness_by_chance_and_a_copy_show_no_effect():
    driver = field(0, 1)
    maker, _ = learned(driver + field(1, 8), driver=driver, copy=2 * driver + 1, other=field(2, 8))
    assert (maker.shares(1)[0] > 0).tolist() == [True, False, False]


def test_a_curve_bends_and_does_not_run_away():
    driver = field(0, 1).clip(-2, 2)
    maker, trend = learned(driver**2 + 0.3 * field(1, 8), driver=driver)
    assert np.std(trend - driver**2) < 0.03
    mean, std = effect_at(maker, [0, 2, 2.5, 4, 1e9])
    assert mean[2] - mean[1] == pytest.approx(0.5 * 3.4, rel=0.1)
    assert mean[4] == pytest.approx(mean[3])
    assert std[1] < 1e-6 < std[2] < std[3] < std[4] < 10


def test_classes_get_levels_and_a_new_code_gets_doubt():
    levels = np.array([0, 3, -2, 1.5])
    cover = np.random.default_rng(0).integers(0, 4, SHAPE)
    maker, trend = learned(levels[cover] + field(1, 8), cover=10 * cover)
    assert np.std(trend - levels[cover]) < 0.02
    mean, std = effect_at(maker, [0, 10, 20, 30, 15, 99])
    np.testing.assert_allclose(mean[4:], mean[:4].mean(), atol=1e-6)
    np.testing.assert_allclose(std, [0, 0, 0, 0, levels.std(), levels.std()], atol=0.02)


def test_a_noisy_predictor_is_smoothed():
    signal = field(0, 4)
    noisy = signal + 0.5 * np.random.default_rng(1).normal(size=SHAPE)
    _, trend = learned(signal, noisy=noisy)
    assert np.std(trend - signal) < 0.3


@pytest.mark.parametrize("are_floods", [True, False])
def test_only_the_spikes_that_a_predictor_explains_are_foretold(are_floods):
    rng = np.random.default_rng(0)
    rain, others = (rng.random((2, 2000)) < 0.01) * rng.uniform(20, 40, (2, 2000))
    flow = field(0, 20, (2000,)) + 0.1 * rng.normal(size=2000) + (rain if are_floods else others)
    with staged_with(flow, rain=rain) as (engine, given, job, layers):
        settings = replace(job.settings, transform="none")
        data = prepare_data(engine, given, settings, job.metadata)
        assert data.outliers.sum() >= 10
        assert foretold_columns(engine, data, settings, layers) == ([0] if are_floods else [])
