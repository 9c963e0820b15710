"""What this process has fetched from objects, or decoded from videos, in one temporary file.

The file is a ring, so the oldest ranges go first. It has no name, so even a kill leaves nothing.
fsspec's caches do not serve: they have no bound on disk, and know nothing of versions.
"""

import os
import shutil
import tempfile
import threading
import weakref
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

from bigenhance._storage.versions import Version, are_same

MOST_BYTES, _MOST_RANGES = 2**30, 2**13
Fetch = Callable[[int, int], bytes]  # takes a start and a stop


@dataclass(eq=False)
class _Range:
    url: str
    start: int
    stop: int
    fetched: threading.Event = field(default_factory=threading.Event)
    position: int | None = None  # in all that was ever written to the ring; None if it is not held


class Cache:
    def __init__(self, capacity: int) -> None:
        self._capacity, self._written = capacity, 0
        self._lock = threading.Lock()
        # By URL: the one version that is held, and its ranges, which are in order and disjoint.
        self._objects: dict[str, tuple[Version, list[_Range]]] = {}
        self._stored: deque[_Range] = deque()
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def version(self, url: str) -> Version | None:
        return self._objects.get(url, (None,))[0]

    def read(
        self, url: str, version: Version, wanted: range, fetch: Fetch, in_passes: bool = False
    ) -> bytes:
        """Read a range. ``fetch`` gets the parts that no thread has or is getting.

        What is read ``in_passes`` never displaces its own earlier ranges. Otherwise each pass over
        an input that does not fit would drop every range before the next pass came to it.
        """
        parts, at = [], wanted.start
        while at < wanted.stop:
            found, is_new = self._claim(url, version, at, wanted.stop)
            if is_new:
                parts.append(self._fill(found, fetch, in_passes))
            else:
                parts.append(self._load(found, at, wanted.stop))
            at += len(parts[-1])
        return b"".join(parts)

    def _claim(self, url: str, version: Version, at: int, stop: int) -> tuple[_Range, bool]:
        """The range that has the byte ``at``, and whether it is new, for the caller to fill."""
        with self._lock:
            if not are_same(self.version(url), version):
                self._objects[url] = version, []
            ranges = self._objects[url][1]
            after = bisect_right(ranges, at, key=lambda each: each.start)
            if after and at < ranges[after - 1].stop:
                return ranges[after - 1], False
            stop = min(stop, ranges[after].start) if after < len(ranges) else stop
            ranges.insert(after, new := _Range(url, at, stop))
            return new, True

    def _fill(self, new: _Range, fetch: Fetch, in_passes: bool) -> bytes:
        try:
            data = fetch(new.start, new.stop)
            with self._lock, suppress(OSError):  # a full disk only costs requests
                if not (in_passes and self._is_full_of(new.url, len(data))):
                    self._store(new, data)
            return data
        finally:
            with self._lock:
                if new.position is None:
                    self._drop(new)
            new.fetched.set()

    def _is_full_of(self, url: str, size: int) -> bool:
        """Whether storing this much more might drop a range of that URL."""
        if not self._stored or (oldest := self._stored[0]).url != url:
            return False
        held = self._written - (oldest.position or 0)
        return held + 2 * size > self._capacity or len(self._stored) >= _MOST_RANGES

    def _store(self, new: _Range, data: bytes) -> None:
        if len(data) > self._capacity:
            return
        if len(data) > (left := self._capacity - self._written % self._capacity):
            self._written += left
        position = self._written
        self._written += len(data)
        while self._stored and (
            len(self._stored) >= _MOST_RANGES
            or (self._stored[0].position or 0) < self._written - self._capacity
        ):
            self._drop(self._stored.popleft())
        self._file.seek(position % self._capacity)
        if self._file.write(data) == len(data):
            new.position = position
            self._stored.append(new)

    def _load(self, held: _Range, start: int, stop: int) -> bytes:
        """The part of a range between ``start`` and ``stop``, or nothing if it has gone."""
        held.fetched.wait()
        with self._lock:
            if held.position is None:
                return b""
            self._file.seek(held.position % self._capacity + start - held.start)
            return self._file.read(min(stop, held.stop) - start)

    def _drop(self, old: _Range) -> None:
        old.position = None
        _, ranges = self._objects.get(old.url, (None, []))
        if old in ranges:
            ranges.remove(old)
            if not ranges:
                del self._objects[old.url]


def of_process() -> Cache:
    return _of_process(os.getpid())


def clear() -> None:
    _of_process.cache_clear()


@lru_cache(maxsize=1)
def _of_process(process: int) -> Cache:
    """A process on every core would together take a quarter of the free space."""
    share = shutil.disk_usage(tempfile.gettempdir()).free // (4 * (os.cpu_count() or 1))
    return Cache(min(MOST_BYTES, share))
