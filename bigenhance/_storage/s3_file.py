"""An S3 object as a seekable file, read by range requests."""

import errno
import io
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bigenhance._storage import s3

BLOCK = 2**16  # the least fetched for a read not passed to ``expect``: headers are read in bits
_GAP = 2**18  # ranges this close are merged: the gap costs less than another request
_RUN = 2**23  # the most that one request fetches
MEMORY = 4 * _RUN  # two runs are kept, and one arrives in pieces that are then joined


class S3File(io.RawIOBase):
    def __init__(self, place: Path, first: int) -> None:
        self.name, self._place, self._position = place.name, place, 0
        data, self.size, self.etag = s3.get(place, f"0-{first - 1}" if first > 0 else str(first))
        self._held = deque([(0 if first > 0 else self.size - len(data), data)], maxlen=2)
        self._runs: list[tuple[int, int]] = []
        self._fault: OSError | None = None

    def expect(self, spans: Iterable[tuple[int, int]]) -> None:
        runs: list[tuple[int, int]] = []
        for start, stop in sorted(spans):
            if runs and start - runs[-1][1] <= _GAP and stop - runs[-1][0] <= _RUN:
                runs[-1] = runs[-1][0], max(stop, runs[-1][1])
            else:
                runs += [(at, min(at + _RUN, stop)) for at in range(start, stop, _RUN)]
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
        start, stop = at, at + min(max(wanted, BLOCK), _RUN)
        run = bisect_right(self._runs, at, key=lambda run: run[0]) - 1
        if run >= 0 and at < self._runs[run][1]:
            start, stop = self._runs[run]
        stop = min(stop, self.size)
        try:
            data, _, etag = s3.get(self._place, f"{start}-{stop - 1}")
            if etag != self.etag or len(data) != stop - start:
                raise OSError(errno.ESTALE, "changed while it was read", str(self._place))
        except OSError as error:
            self._fault = error
            raise
        self._held.append((start, data))
        return start, data
