"""An S3 stand-in on loopback that keeps an account of its requests, and can be slow to answer."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

BUCKET = "s3://benchmark"


class Request(NamedTuple):
    method: str
    path: str
    span: str
    size: int
    """Bytes in both directions."""


@dataclass
class StandIn:
    delay: float = 0.0
    requests: list[Request] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    _app: Any = field(default_factory=lambda: DomainDispatcherApplication(create_backend_app))

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        time.sleep(self.delay)
        content = b"".join(self._app(environ, start_response))
        size = len(content) + int(environ.get("CONTENT_LENGTH") or 0)
        self.requests.append(
            Request(environ["REQUEST_METHOD"], environ["PATH_INFO"], environ.get("HTTP_RANGE", ""), size)
        )
        return [content]

    @property
    def files(self) -> s3fs.S3FileSystem:
        return s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    @property
    def flags(self) -> list[str]:
        return [word for key, value in self.options.items() for word in ("--storage-option", f"{key}={value}")]


@contextmanager
def stand_in() -> Iterator[StandIn]:
    """With an empty BUCKET. This process and its children then look for credentials nowhere else."""
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_DEFAULT_REGION="us-east-1", no_proxy="127.0.0.1")
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = make_server("127.0.0.1", 0, door := StandIn(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    door.options = {"endpoint_url": f"http://127.0.0.1:{server.port}", "key": "benchmark", "secret": "benchmark"}
    door.files.mkdir(BUCKET)
    try:
        yield door
    finally:
        server.shutdown()
