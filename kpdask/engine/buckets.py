"""A work directory at a URL."""

import asyncio
import io
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

import fsspec

from kpdask.engine.cluster import current_client
from kpdask.engine.file_cache import all_caches, local_cache
from kpdask.engine.folders import Folder, Span
from kpdask.errors import without_secrets
from kpdask.retry import OUT_OF_SPACE, retrying

T = TypeVar("T")

# A worker that is suspended must not hold up a job that has ended.
_CLEARING_SECONDS = 5


@dataclass(frozen=True)
class Bucket(Folder):
    url: str = field(repr=False)
    storage_options: Mapping[str, Any] = field(repr=False, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """New for each run, so that no cache serves another's files."""

    def __str__(self) -> str:
        return without_secrets(self.url)

    @property
    def is_remote(self) -> bool:
        return True

    def make(self, key: str = "") -> None:
        """Its folders come with their first files."""

    def remove(self, key: str = "") -> None:
        def remove_all() -> None:
            filesystem, path = self._locate(key)
            if not filesystem.async_impl:
                filesystem.rm(path, recursive=True)
                return
            files = filesystem.find(path)
            if files:
                filesystem.rm(files)

        with suppress(Exception):  # Storage libraries share no base class.
            retrying(remove_all, "Clearing the work directory")

    def remove_files(self, keys: Sequence[str]) -> None:
        """In one request, where the store allows that."""
        with suppress(Exception):
            filesystem, root = self._locate("")
            filesystem.rm([f"{root}/{key}" for key in keys])

    def remove_if_empty(self) -> None:
        with suppress(Exception):
            filesystem, root = self._locate("")
            if not filesystem.async_impl and not filesystem.ls(root):
                filesystem.rmdir(root)

    def clear_caches(self) -> None:
        _forget(self.url)
        client = current_client()
        if client is None:
            return

        async def ask_workers() -> None:
            await asyncio.wait_for(client.run(_forget, self.url, on_error="ignore"), _CLEARING_SECONDS)

        with suppress(Exception):  # Their caches are bounded, and go with the workers.
            client.sync(ask_workers)

    def _locate(self, key: str) -> tuple[Any, str]:
        filesystem, root = fsspec.core.url_to_fs(self.url, **{**self.storage_options, "use_listings_cache": False})
        return filesystem, f"{root}/{key}".rstrip("/")

    def _write(self, key: str, fill: Callable[[IO[bytes]], T]) -> T:
        """Through the cache's disk, or through memory if that has no room."""
        cache = local_cache()
        local = None
        try:
            local = cache.fresh_path()
            with open(local, "wb") as file:
                result = fill(file)
        except BaseException as error:
            if not (isinstance(error, OSError) and error.errno in OUT_OF_SPACE):
                if local is not None:
                    local.unlink(missing_ok=True)
                raise
            cache.give_way(local)
            return self._write_from_memory(key, fill)
        try:
            self._put(key, lambda filesystem, path: filesystem.put_file(str(local), path))
        except BaseException:
            local.unlink(missing_ok=True)
            raise
        cache.adopt((self, key, None), local)
        return result

    def _write_from_memory(self, key: str, fill: Callable[[IO[bytes]], T]) -> T:
        file = io.BytesIO()
        result = fill(file)
        self._write_bytes(key, file.getvalue())
        return result

    def _write_bytes(self, key: str, content: bytes) -> None:
        self._put(key, lambda filesystem, path: filesystem.pipe_file(path, content))

    def _put(self, key: str, upload: Callable[[Any, str], object]) -> None:
        filesystem, path = self._locate(key)
        if filesystem.async_impl:
            upload(filesystem, path)
            return
        # Unlike an object store, a file server has folders, and shows a file while it grows.
        folder = path.rpartition("/")[0]
        draft = f"{folder}/.{uuid.uuid4().hex}"
        filesystem.makedirs(folder, exist_ok=True)
        upload(filesystem, draft)
        filesystem.mv(draft, path)

    def _read(self, key: str, span: Span, again: bool) -> memoryview:
        if not again:
            return memoryview(self._fetch(key, span))
        cache = local_cache()
        whole_file = (self, key, None)
        entry = (self, key, span)
        with cache.fetching(entry):
            found = cache.get(whole_file, span) or cache.get(entry, None)
            if found:
                return found
            content = self._fetch(key, span)
            cache.put(entry, content)
            return cache.get(entry, None) or memoryview(content)

    def _fetch(self, key: str, span: Span) -> bytes:
        filesystem, path = self._locate(key)
        if span is None:
            return bytes(filesystem.cat_file(path))
        return bytes(filesystem.cat_file(path, start=span[0], end=span[1]))

    def _names(self, key: str) -> list[str]:
        filesystem, path = self._locate(key)
        paths = (each.rstrip("/") for each in filesystem.ls(path, detail=False))
        names = (each.rpartition("/")[2] for each in paths if each != path)
        return [name for name in names if not name.startswith(".")]


def _forget(url: str) -> None:
    """The files of earlier runs too, whose drivers were killed."""
    for cache in all_caches():
        cache.forget(lambda entry: entry[0].url == url)
