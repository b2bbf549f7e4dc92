"""Compile the kernels into their cache, by small jobs that use most of them."""

import warnings

import numpy as np
from synthetic import observe, smooth, weather, with_outages

import kpdask

warnings.simplefilter("ignore", kpdask.KpdaskWarning)
rng = np.random.default_rng(0)
rows_in_no_order = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 6))
for data in (with_outages(weather()), observe(smooth((10, 24, 24), 2), 0.6), observe(rows_in_no_order, 0.8)):
    kpdask.complete(data, std=True)
