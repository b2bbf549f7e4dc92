"""A view of a draft as an ordinary zarr group, though its root metadata lies under another name."""

from collections.abc import AsyncIterator

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from kpdask.io.store.layout import PENDING_ROOT, ROOT


def _hidden(key: str) -> str:
    return PENDING_ROOT if key == ROOT else key


class HiddenRoot(WrapperStore[Store]):
    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        return await self._store.get(_hidden(key), prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return await self._store.exists(_hidden(key))

    async def set(self, key: str, value: Buffer) -> None:
        await self._store.set(_hidden(key), value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async for name in self._store.list_dir(prefix):
            if name != PENDING_ROOT:
                yield name
