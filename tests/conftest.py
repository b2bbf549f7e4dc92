"""Fixtures that tests in every folder may use."""

import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest
from hypothesis import HealthCheck, settings

from kpdask.geometry.plan import Budget
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.job.intake import stage
from kpdask.job.workspace import temporary_engine

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@dataclass(frozen=True)
class Bucket:
    url: str
    storage_options: dict[str, Any]


@pytest.fixture(scope="session")
def s3_endpoint() -> Iterator[str]:
    pytest.importorskip("s3fs")
    pytest.importorskip("moto.server")
    from stand_in import s3_application, served

    with served(s3_application()) as address:
        yield address


@pytest.fixture
def s3(s3_endpoint: str, monkeypatch: pytest.MonkeyPatch) -> Bucket:
    """An empty bucket on a real S3-protocol server on loopback. The options are all strings, as flags are."""
    import s3fs

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    options = {"endpoint_url": s3_endpoint, "key": "testing", "secret": "testing"}
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    s3fs.S3FileSystem(**options).mkdir(name)
    return Bucket(f"s3://{name}", options)


@pytest.fixture
def faulty(s3: Bucket) -> Iterator[Any]:
    """A second way to the `s3` bucket, with its `options`, which can refuse requests or lose their answers."""
    from stand_in import stand_in

    with stand_in() as door:
        yield door


@pytest.fixture
def said(caplog: pytest.LogCaptureFixture, monkeypatch: pytest.MonkeyPatch) -> list[str]:
    """What kpdask logs. A cluster that silences dask's logs silences `caplog`'s handler with them."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return True

    caplog.set_level("INFO", "kpdask")
    monkeypatch.setattr(logging.getLogger("kpdask"), "filters", [keep])
    return messages


@pytest.fixture
def public_data() -> Path:
    """The folder of real files that KPDASK_DATA names."""
    if not os.environ.get("KPDASK_DATA"):
        pytest.skip("KPDASK_DATA is not set")
    return Path(os.environ["KPDASK_DATA"])


@pytest.fixture(scope="session")
def staged():
    """Stage an array in pieces of a chosen size, which the public API leaves to the memory plan."""

    @contextmanager
    def staging(array, tile_cells=10**6, panel_cells=10**6, mask=None):
        with temporary_engine((), Budget(tile_cells, panel_cells, 10**8, 10**8), None) as engine:
            yield engine, stage(engine, open_source(array, ReadOptions(mask=mask)))[0]

    return staging
