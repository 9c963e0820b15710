"""Reads objects, whole or as seekable files.

If a snapshot or a run's plan says which version of an object is wanted, bytes of that version that
this process has already fetched come from its cache, with no request.
"""

import errno
import io
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from bigenhance._storage import cache, s3, snapshots, versions
from bigenhance._storage.versions import Version

READ_BLOCK = 2**16  # the least that an unexpected read fetches: headers are read in bits
_GAP = 2**18  # ranges this close are merged: the gap costs less than another request
RUN = 2**23  # the most that one request fetches
READ_MEMORY = 4 * RUN  # two runs are kept, and one arrives in pieces that are then joined


class _Replaced(Exception):
    """An object does not have the version that was wanted."""


def version(place: Path) -> Version | None:
    """An object's size and ETag, or None if there is none."""
    found = _wanted_version(place) or snapshots.version(place)
    versions.report(place, lambda: found)
    return found


def read(place: Path, span: slice | None = None) -> tuple[bytes, Version]:
    """An object or a slice of it, and its version. A negative start reads the last bytes."""
    if wanted := _wanted_version(place):
        versions.report(place, lambda: wanted)
        try:
            return _cached(place, wanted, span, partial(_fetch, place, wanted)), wanted
        except _Replaced:
            snapshots.forget()
    data, found = _get(place, span)
    if data and versions.is_planned(place, found):
        first = (span or slice(None)).indices(found[0])[0]
        _cached(place, found, span, lambda start, stop: data[start - first : stop - first])
    return data, found


def _wanted_version(place: Path) -> Version | None:
    if listed := snapshots.listed_version(place):
        return listed
    held = cache.of_process().version(s3.url(place)) if versions.are_enforced() else None
    return held if held and versions.is_planned(place, held) else None


def _cached(place: Path, wanted: Version, span: slice | None, fetch: cache.Fetch) -> bytes:
    part = range(wanted[0])[span or slice(None)]
    return cache.of_process().read(s3.url(place), wanted, part, fetch)


def _fetch(place: Path, wanted: Version, start: int, stop: int) -> bytes:
    data, found = _get(place, slice(start, stop))
    if not versions.are_same(found, wanted) or len(data) != stop - start:
        raise _Replaced
    return data


def _get(place: Path, span: slice | None) -> tuple[bytes, Version]:
    if span is None:
        text = None
    elif span.start < 0:
        text = str(span.start)
    else:
        text = f"{span.start}-{'' if span.stop is None else span.stop - 1}"
    data, size, etag = s3.get(place, text)
    return data, (size, etag)


class S3File(io.RawIOBase):
    def __init__(self, place: Path, first: int) -> None:
        self.name, self._place, self._position = place.name, place, 0
        data, self.version = read(place, slice(0, first) if first > 0 else slice(first, None))
        self.size = self.version[0]
        self._streak = range(0)  # the bytes that have been fetched in order since the last jump
        self._held = deque([(0 if first > 0 else self.size - len(data), data)], maxlen=2)
        self._runs: list[tuple[int, int]] = []
        self._fault: OSError | None = None

    def expect(self, spans: Iterable[tuple[int, int]]) -> None:
        runs: list[tuple[int, int]] = []
        for start, stop in sorted(spans):
            if runs and start - runs[-1][1] <= _GAP and stop - runs[-1][0] <= RUN:
                runs[-1] = runs[-1][0], max(stop, runs[-1][1])
            else:
                runs += [(at, min(at + RUN, stop)) for at in range(start, stop, RUN)]
        self._runs = runs

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = int(offset) + (0, self._position, self.size)[whence]
        if position < 0:
            raise ValueError("an offset lies before the start of the file")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(self.size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        rest, begin = memoryview(buffer).cast("B"), self._position
        while rest and self._position < self.size:
            start, data = self._around(self._position, len(rest))
            found = memoryview(data)[self._position - start :][: len(rest)]
            rest[: len(found)] = found
            rest = rest[len(found) :]
            self._position += len(found)
        return self._position - begin

    def __exit__(self, *details: Any) -> None:
        self._held.clear()
        self.close()
        # tifffile treats a failed read as damage and carries on, so raise the fault again here.
        if self._fault:
            raise self._fault

    def _around(self, at: int, wanted: int) -> tuple[int, bytes]:
        for start, data in self._held:
            if start <= at < start + len(data):
                return start, data
        # The longer a file has been read in order, as a video is, the further it is read ahead.
        in_order = 0 <= at - self._streak.stop <= _GAP
        since = self._streak.start if in_order else at
        start, stop = at, at + min(max(wanted, READ_BLOCK, (at - since) // 2), RUN)
        run = bisect_right(self._runs, at, key=lambda run: run[0]) - 1
        if run >= 0 and at < self._runs[run][1]:
            start, stop = self._runs[run]
        stop = min(stop, self.size)
        try:
            data, found = read(self._place, slice(start, stop))
            if not versions.are_same(found, self.version) or len(data) != stop - start:
                raise OSError(errno.ESTALE, "changed while it was read", str(self._place))
        except OSError as error:
            self._fault = error
            raise
        self._held.append((start, data))
        self._streak = range(since, stop)
        return start, data
