"""An S3 stand-in on loopback that keeps an account of its requests, and can be slow or faulty."""

import io
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import s3fs
from moto.server import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.test import run_wsgi_app
from werkzeug.wsgi import get_input_stream

BUCKET = "s3://benchmark"
_DENIED = b"<Code>AccessDenied</Code><Message>Access Denied</Message>"
# How long a server may take to notice that it is to stop.
_POLL_SECONDS = 0.05

Environ = dict[str, Any]


def s3_application() -> Any:
    """moto's S3 alone. Its usual server looks through all of its services for each request, which takes longer."""
    return create_backend_app("s3")


class _KeepsConnections(WSGIRequestHandler):
    """As S3 does. werkzeug's own handler ends the connection, and its thread, after each request."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def run_wsgi(self) -> None:
        environ = self.make_environ()
        # All of it, since the next request follows.
        environ["wsgi.input"] = io.BytesIO(get_input_stream(environ).read())
        parts, status, headers = run_wsgi_app(self.server.app, environ, buffered=True)
        content = b"".join(parts)
        self.send_response_only(int(status.split()[0]))
        headers.setdefault("Content-Length", str(len(content)))
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)


@contextmanager
def served(application: Any) -> Iterator[str]:
    """Yields the address, on loopback."""
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    server = make_server("127.0.0.1", 0, application, threaded=True, request_handler=_KeepsConnections)
    threading.Thread(target=server.serve_forever, args=[_POLL_SECONDS], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()
        server.server_close()


class Request(NamedTuple):
    method: str
    path: str
    span: str
    size: int
    """Bytes in both directions."""


@dataclass
class StandIn:
    delay: float = 0.0
    refuses_deletes: bool = False
    denies: Callable[[Environ], bool] = lambda _: False
    loses_answer: Callable[[Environ], bool] = lambda _: False
    """The request is carried out, and the client is told that it failed."""
    requests: list[Request] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    _app: Any = field(default_factory=s3_application)
    # moto looks at a write's condition and stores the object in two steps, where S3 takes one.
    _turn: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self, environ: Environ, start_response: Callable[..., Any]) -> Iterable[bytes]:
        time.sleep(self.delay)
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        if environ.get("CONTENT_LENGTH"):
            environ["wsgi.input"] = io.BytesIO(body)
        content = self._answer(environ, body, start_response)
        size = len(content) + len(body)
        self.requests.append(
            Request(environ["REQUEST_METHOD"], environ["PATH_INFO"], environ.get("HTTP_RANGE", ""), size)
        )
        return [content]

    def _answer(self, environ: Environ, body: bytes, start_response: Callable[..., Any]) -> bytes:
        method = environ["REQUEST_METHOD"]
        if self.denies(environ) or (self.refuses_deletes and method == "DELETE"):
            start_response("403 Forbidden", [])
            return b"<Error>" + _DENIED + b"</Error>"
        if self.refuses_deletes and method == "POST" and environ["QUERY_STRING"].startswith("delete"):
            # As S3 does: the request succeeds, with an error for each key.
            errors = [b"<Error>" + key + _DENIED + b"</Error>" for key in re.findall(rb"<Key>.*?</Key>", body)]
            start_response("200 OK", [])
            return b"<DeleteResult>" + b"".join(errors) + b"</DeleteResult>"
        if self.loses_answer(environ):
            self._carry_out(environ, lambda *_: None)
            start_response("500 Internal Server Error", [])
            return b"<Error><Code>InternalError</Code><Message>Please try again.</Message></Error>"
        return self._carry_out(environ, start_response)

    def _carry_out(self, environ: Environ, start_response: Callable[..., Any]) -> bytes:
        with self._turn if "HTTP_IF_NONE_MATCH" in environ else nullcontext():
            return b"".join(self._app(environ, start_response))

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
    door = StandIn()
    with served(door) as address:
        door.options = {"endpoint_url": address, "key": "benchmark", "secret": "benchmark"}
        door.files.makedirs(BUCKET, exist_ok=True)
        yield door
