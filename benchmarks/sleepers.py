"""For the workers of a simulation: the work on pixels is replaced by sleeps.

Marks, merges and solves stay real, and each file of the output is made, empty, with its receipt.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._engine import digests, tasks
from bigenhance._formats.base import nothing_to_do
from bigenhance._formats.zarr import sink
from bigenhance._formats.zarr.layout import ArrayLayout
from bigenhance._numerics.windows import Window, hull
from bigenhance._storage import receipts, storage

# Seconds for each tile: 0.28 in all, shared out as in a real run of ace.
_DIGEST, _HISTOGRAM, _WRITE, _PYRAMID = 0.025, 0.07, 0.18, 0.005
_gather = tasks.Gather.__call__
_slept: list[float] = []


def install() -> None:
    digests.hash_files, sink._reduce = _hash_files, _reduce
    tasks.Gather.__call__, tasks.write = _sleepy_gather, _write
    storage.flush = nothing_to_do


def slept() -> float:
    """The seconds of sleep that were asked for since the last call. Oversleeping does not count."""
    seconds = sum(_slept)
    _slept.clear()
    return seconds


@contextmanager
def _lasting(seconds: float) -> Iterator[None]:
    """Sleep for what is left of some seconds, after the little that stands in for the work."""
    end = time.monotonic() + seconds
    yield
    _slept.append(seconds)
    time.sleep(max(end - time.monotonic(), 0))


def _hash_files(root: Path, names: list[str]) -> dict[str, str]:
    with _lasting(_DIGEST * sum("/c/" in name for name in names)):
        return {name: os.urandom(32).hex() for name in names}


class _Ramp:
    def read(self, frame: int, window: Window) -> np.ndarray:
        row = ((np.arange(window.left, window.right) + window.top) // 16).astype(np.uint16)
        return np.broadcast_to(row, (3, *window.shape))


def _sleepy_gather(
    self: tasks.Gather, windows: Sequence[Window], _: Any, route: Any, given: Any, where: Any
) -> Any:
    """The summary is a real one, of a few pixels of a ramp."""
    if self.lines:
        return _gather(self, windows, _Ramp(), route, given, where)
    near = where and [*filter(hull(windows).overlap, where)]
    parts = [part for window in windows for part in tasks.wanted_parts(window, near)]
    few = [Window(0, 0, 1, 1) for part in parts[:1] if part[:2] == (0, 0)]
    few += [Window(p.bottom - 1, p.right - 1, p.bottom, p.right) for p in parts[-1:]]
    with _lasting(_HISTOGRAM * len(windows) * (where is None)):
        return _gather(self, few, _Ramp(), route, given, None)


def _write(windows: Sequence[Window], renderer: Any, source: Any, writer: Any, _: int) -> list[str]:
    step = writer.tiles
    with _lasting(_WRITE * len(windows)):
        for window in windows:
            _make_shards(writer.path, [step.source, *step.reduced], window, step.side)
        return [os.urandom(32).hex() for _ in windows]


def _reduce(path: Path, header: Any, step: Any, frame: int, window: Window) -> None:
    covered = window.shape[0] * window.shape[1] * 4**step.source.number / 2048**2  # tiles
    with _lasting(_PYRAMID * covered * (step.source.number == 2)):
        _make_shards(path, step.reduced, window, step.side)


def _make_shards(store: Path, levels: Sequence[ArrayLayout], window: Window, side: int) -> None:
    for level in levels:
        shard = store / f"{level.path}/c/0/{window.top // side}/{window.left // side}"
        try:
            shard.open("wb", buffering=0).close()
        except FileNotFoundError:
            storage.make_folder(shard.parent)
            shard.touch()
        receipts.note(shard, BytesIO())
