"""Read-only zarr stores for local folders and S3."""

import asyncio
from collections.abc import Iterable
from typing import Any

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest

from bigenhance._storage import storage


def read_only(place: storage.Place) -> Store:
    return _ReadOnly(place)


class _ReadOnly(Store):
    """zarr's own stores would check no version, and read a missing bucket as all fill values."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, place: storage.Place) -> None:
        super().__init__(read_only=True)
        self.place = place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ReadOnly) and other.place == self.place

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            data = await asyncio.to_thread(_read, self.place / key, byte_range)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]
    ) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(storage.is_file, self.place / key)

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = list_dir = _unsupported


def _read(place: storage.Place, span: Any) -> bytes:
    if span is None:
        return storage.read_bytes(place)
    if isinstance(span, SuffixByteRequest):
        return storage.read_bytes(place, slice(-span.suffix, None))
    if isinstance(span, RangeByteRequest):
        return storage.read_bytes(place, slice(span.start, span.end))
    return storage.read_bytes(place, slice(span.offset, None))
