"""Intermediate pixels, kept between stages as a folder of uncompressed pieces."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

NPY_HEADER = 128  # bytes, for any array of three dimensions
_LAYOUT = re.compile(r"'descr': '(.+?)'.*\((\d+), (\d+), (\d+)\)")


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
    with storage.open_file(path, NPY_HEADER) as file:
        # NumPy parses the header with ``ast``, which on Python 3.11 may fail on several threads.
        found = _LAYOUT.search(file.read(NPY_HEADER).decode("latin-1"))
        if found is None:
            raise ValueError(f"{path} was damaged during the run")
        dtype, (channels, height, width) = np.dtype(found[1]), map(int, found.groups()[1:])
        if storage.is_local(path):
            whole = np.memmap(file, dtype, "r", NPY_HEADER, (channels, height, width))
            return np.asarray(whole)[:, top : top + count]
        row = width * dtype.itemsize
        starts = [NPY_HEADER + (channel * height + top) * row for channel in range(channels)]
        storage.expect(file, ((start, start + count * row) for start in starts))
        rows = np.empty((channels, count, width), dtype)
        for start, plane in zip(starts, rows, strict=True):
            storage.read_into(file, start, plane.data)
    return rows
