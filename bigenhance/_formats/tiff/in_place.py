"""Writes the pixels of a large plain TIFF straight into the file, a row of tiles to a task.

NFS clients cache by page, so two machines must never write to one page at the same time. The top
few rows of each task's band therefore wait in scratch. One task adds them, and the header, last.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bigenhance._formats.base import Header, Round, Samples, Sink
from bigenhance._formats.files import Parked, interleave
from bigenhance._formats.scratch import NPY_HEADER, Scratch
from bigenhance._formats.tiles import check_tile
from bigenhance._numerics.windows import Window, count_pieces
from bigenhance._storage import pieces, storage

_PAGE = 2**16  # bytes: the largest in common use
_FEWEST_BANDS = 4  # with fewer, too few tasks could write at once
_ROWS = 64  # that are interleaved at a time, within the cache


@dataclass(frozen=True)
class InPlace:
    path: Path
    header: Header
    order: list[int]  # of the channels in the file
    tile: int
    start: int  # of the pixels
    scratch: Path

    @property
    def _pixel(self) -> int:
        return len(self.order) * self.header.dtype.itemsize

    @property
    def _row(self) -> int:
        return self._pixel * self.header.axes.image[1]

    @property
    def _waiting(self) -> Scratch:
        """The top rows of the bands, as a frame for each."""
        return Scratch(self.scratch, (-(-_PAGE // self._row), self.tile))

    @property
    def suits(self) -> bool:
        bands = self.header.axes.image[0] / self.tile
        few_wait = 4 * self._waiting.piece[0] <= self.tile
        return storage.is_local(self.path) and bands > _FEWEST_BANDS - 1 and few_wait

    def sink(self, assembled: Sink, head: bytes) -> Sink:
        """``assembled``, changed to write in place. ``head`` is all that precedes the pixels."""
        height, waiting = self.header.axes.image[0], self._waiting.piece[0] * self._row
        tiles = count_pieces(self.header.axes.image, (self.tile, self.tile))
        finish = partial(self._finish, head)
        return replace(
            assembled,
            writer=self,
            create=partial(pieces.reserve, self.path, self._span(0, height).stop),
            rounds=(Round("finish TIFF", 1, 3 * waiting + len(head), partial(list, [finish])),),
            scratch=-(-height // self.tile) * waiting + NPY_HEADER * tiles,
            in_place=True,
        )

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.tile, frame, window, samples)
        top = self._top(window)
        self._waiting.write(window.top, top, samples[:, : top.bottom])
        first = window.top + top.bottom
        buffer = np.empty((_ROWS, window.shape[1], len(self.order)), self.header.dtype)
        with pieces.updating(self.path) as file:
            if window.left == 0:
                pieces.cache(file, self._span(first, window.bottom))
            for y in range(first, window.bottom, _ROWS):
                planes = samples[:, y - window.top :][:, :_ROWS]
                interleave(planes, self.order, rows := buffer[: planes.shape[1]])
                at = self._span(y, y).start + window.left * self._pixel
                pieces.put_rows(file, at, self._row, rows.data)
            if window.right == self.header.axes.image[1]:
                pieces.note_piece(self.path, file, self._span(first, window.bottom))

    def _finish(self, head: bytes) -> None:
        parked, image = Parked(self._waiting, self.header), self.header.axes.image
        with pieces.updating(self.path) as file:
            pieces.put_rows(file, 0, 0, np.frombuffer(head, np.uint8)[np.newaxis].data)
            pieces.note_piece(self.path, file, range(len(head)))
            for band in Window.whole(image).split((self.tile, image[1])):
                top = self._top(band)
                rows = np.empty((*top.shape, len(self.order)), self.header.dtype)
                parked.interleave(band.top, top, self.order, rows)
                span = self._span(band.top, band.top + top.bottom)
                pieces.put_rows(file, span.start, self._row, rows.data)
                pieces.note_piece(self.path, file, span)

    def _top(self, window: Window) -> Window:
        return Window(0, window.left, min(self._waiting.piece[0], window.shape[0]), window.right)

    def _span(self, top: int, bottom: int) -> range:
        return range(self.start + top * self._row, self.start + bottom * self._row)
