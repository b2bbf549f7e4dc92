"""No one member can carry a cell far from all the others, however sure it is."""

import numpy as np
import pytest

from kpdask.method.model.blend import blend, wary_blend
from kpdask.method.model.member import Estimate


def members(means, deviations):
    return [
        Estimate(np.float32([m]), np.float32([s]) ** 2, np.ones(1, np.uint8))
        for m, s in zip(means, deviations, strict=True)
    ]


@pytest.mark.parametrize("sharpness", [0.5, 1.0])
@pytest.mark.parametrize("sure", [0.01, 0.1, 1.0])
def test_a_sure_and_wild_member_is_outvoted_and_widens_the_interval(sharpness, sure):
    estimates = members([0.0, 0.5, 30.0], [1.0, 1.0, sure])
    assert blend(estimates, [1, 1, 1], sharpness).mean[0] > 10
    mean, variance, _ = wary_blend(estimates, [1, 1, 1], sharpness)
    assert 0 < mean[0] < 1
    assert variance[0] > 1.2


def test_a_sure_member_leads_where_the_others_allow_its_value():
    estimates = members([0.0, 0.5, 2.0], [1.0, 1.0, 0.05])
    assert wary_blend(estimates, [1, 1, 1], 1.0).mean[0] == pytest.approx(2.0, abs=0.01)


def test_members_that_agree_are_blended_as_ever():
    estimates = members([1.0, 1.01, 0.99], [1.0, 2.0, 0.5])
    wary = wary_blend(estimates, [1, 2, 3], 1.0)
    np.testing.assert_allclose(wary[:2], blend(estimates, [1, 2, 3])[:2], rtol=1e-3)
