"""Pixels parked between stages, as a folder of uncompressed pieces."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigenhance._formats import storage
from bigenhance._formats.base import Samples
from bigenhance._numerics.windows import Shape, Window

NPY_HEADER = 128  # bytes, for any array of three dimensions


@dataclass(frozen=True)
class Scratch:
    """One ``.npy`` file for each rectangle of a regular grid.

    A write covers whole pieces, so no two tasks share a file. A read may take any window, and
    touches only its own pages of each piece, which keeps halos cheap.
    """

    folder: Path
    piece: Shape

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        storage.make_folder(self.folder)
        for part in window.split(self.piece):
            with storage.replacing(self._path(frame, part)) as new, new.open("wb") as file:
                np.save(file, np.ascontiguousarray(samples[:, *part.within(window)]))

    def read(self, frame: int, window: Window) -> Samples:
        out = None
        for part in window.split(self.piece):
            top, left = part.top % self.piece[0], part.left % self.piece[1]
            rows = _rows(self._path(frame, part), top, part.shape[0])
            wanted = rows[..., left : left + part.shape[1]]
            if part == window:
                return wanted
            if out is None:
                out = np.empty((len(rows), *window.shape), rows.dtype)
            out[:, *part.within(window)] = wanted
        assert out is not None
        return out

    def _path(self, frame: int, part: Window) -> Path:
        return self.folder / f"{frame}-{part.top // self.piece[0]}-{part.left // self.piece[1]}.npy"


def _rows(path: Path, top: int, count: int) -> Samples:
    if storage.is_local(path):
        return np.asarray(np.load(path, mmap_mode="r"))[:, top : top + count]
    with storage.open_file(path, NPY_HEADER) as file:
        np.lib.format.read_magic(file)
        (channels, height, width), _, dtype = np.lib.format.read_array_header_1_0(file)
        row = width * dtype.itemsize
        starts = [file.tell() + (channel * height + top) * row for channel in range(channels)]
        storage.expect(file, ((start, start + count * row) for start in starts))
        rows = np.empty((channels, count, width), dtype)
        for start, plane in zip(starts, rows, strict=True):
            storage.fill(file, start, plane.data)
    return rows
