from contextlib import contextmanager

import pytest
from hypothesis import HealthCheck, settings

from kpdask.api.workspace import stage, temporary_engine
from kpdask.geometry.plan import Budget
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def staged():
    """Stage an array in pieces of a chosen size, which the public API leaves to the memory plan."""

    @contextmanager
    def staging(array, tile_cells=10**6, panel_cells=10**6):
        with temporary_engine((), Budget(tile_cells, panel_cells, 10**8, 10**8), None) as engine:
            yield engine, stage(engine, open_source(array, ReadOptions()))[0]

    return staging
