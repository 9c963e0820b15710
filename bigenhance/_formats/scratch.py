"""Pixels parked between stages, as a folder of uncompressed pieces."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._numerics.windows import Shape, Window


@dataclass(frozen=True)
class Scratch:
    """One ``.npy`` file for each rectangle of a regular grid.

    A write covers whole pieces, so no two tasks share a file. A read may take any window, and
    touches only its own pages of each piece, which keeps halos cheap.
    """

    folder: Path
    piece: Shape

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for part in window.split(self.piece):
            unfinished = self.folder / f"{uuid.uuid4().hex}.partial"
            with unfinished.open("wb") as file:
                np.save(file, np.ascontiguousarray(samples[:, *part.within(window)]))
            unfinished.replace(self._path(frame, part))

    def read(self, frame: int, window: Window) -> Samples:
        out = None
        for part in window.split(self.piece):
            stored = np.load(self._path(frame, part), mmap_mode="r")
            top, left = part.top % self.piece[0], part.left % self.piece[1]
            wanted = np.asarray(stored)[:, top : top + part.shape[0], left : left + part.shape[1]]
            if part == window:
                return wanted
            if out is None:
                out = np.empty((len(stored), *window.shape), stored.dtype)
            out[:, *part.within(window)] = wanted
        assert out is not None
        return out

    def _path(self, frame: int, part: Window) -> Path:
        return self.folder / f"{frame}-{part.top // self.piece[0]}-{part.left // self.piece[1]}.npy"
