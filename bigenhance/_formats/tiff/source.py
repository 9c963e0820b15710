"""Reads TIFF and BigTIFF by window."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from typing import Any

import tifffile

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Level, Samples, Selection, Source
from bigenhance._formats.faults import cut_short, decoding, library_log, reading_header
from bigenhance._formats.files import guessed_alpha, picture_axes, selected_alpha
from bigenhance._formats.tiff import strips as tiff_strips
from bigenhance._formats.tiff.pages import RGB, Page, interpret, picture_pages, reduced_pages
from bigenhance._formats.tiff.tags import read_tags
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

_ASSOCIATED, _UNASSOCIATED = 1, 2


@dataclass(frozen=True)
class TiffReader:
    path: Path

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
            page = _pages(self.path, storage.version(file))[frame]
            return next(page.read(file, [window]))

    def stream(self, frame: int, windows: Sequence[Window]) -> Iterator[Samples]:
        with storage.open_file(self.path, 1) as file:
            with decoding(self.path, frame, windows[0]):
                bands = _pages(self.path, storage.version(file))[frame].read(file, windows)
            for window in windows:
                with decoding(self.path, frame, window):
                    yield next(bands)

    def levels(self, frame: int) -> list[Level]:
        pages = []
        with reading_header(self.path), library_log("tifffile"), _open(self.path) as tiff:
            for stored in reduced_pages(tiff, frame):
                with suppress(InputError):  # the image can do without a level that is unreadable
                    pages.append(interpret(stored))
        return [
            Level(layout.image, partial(self._read_level, page, frame), layout.block)
            for page in pages
            if not (layout := page.segments).streamed
        ]

    def _read_level(self, page: Page, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
            return next(page.read(file, [window]))


@lru_cache(maxsize=4)
def _pages(path: Path, version: tuple[int | str, ...]) -> list[Page]:
    """The pages, cached: parsing a gigapixel file's offsets takes longer than reading a tile."""
    with library_log("tifffile"), _open(path) as tiff:
        return [interpret(page) for page in picture_pages(tiff)[0]]


def open_source(path: Path, selection: Selection) -> Source:
    _pages.cache_clear()  # a rewritten file may keep its timestamp, and so its version
    with library_log("tifffile") as complaints, _open(path) as tiff:
        stored, notices = picture_pages(tiff)
        # tifffile skips a field that lies beyond the end, even one that says what samples are.
        if any("invalid value offset" in complaint for complaint in complaints):
            raise cut_short("a field of its header lies beyond its end")
        pages = [interpret(page) for page in stored]
        tags, remarks = read_tags(stored[0])
        notices += remarks
    first = pages[0]
    if len({(page.channels, page.dtype) for page in pages}) > 1:
        raise InputError("its pages have unlike palettes; split the file with tiffsplit")

    axes = picture_axes(first.segments.image, first.channels, len(pages))
    marked, premultiplied = _marked_alpha(stored[0], first)
    if stored[0].photometric == RGB and not stored[0].extrasamples:
        marked, remarks = guessed_alpha(axes, selection)
        notices += remarks
    alpha = selected_alpha(axes, selection, marked)
    premultiplied = premultiplied and alpha == marked

    layouts = [page.segments for page in pages]
    absent = sum(int((layout.counts == 0).sum()) for layout in layouts)
    compressed = [layout for layout in layouts if layout.decode is not None]
    height, width = max((layout.segment for layout in compressed), key=prod, default=(1, 1))
    if not compressed and not storage.is_local(path):
        width = first.segments.segment[1]  # whole rows cost less than a request for each part
    # A segment is held encoded, decoded, and once more while it is unpacked or swapped.
    decoded = height * width * first.channels * first.dtype.itemsize
    encoded = max((int(layout.counts.max()) for layout in compressed), default=0)
    memory, reader = encoded + 2 * decoded, TiffReader(path.absolute())
    if streams := all(layout.streamed for layout in layouts):
        memory = max(map(tiff_strips.memory, layouts))
    return Source(
        path=path,
        format="TIFF",
        header=Header(axes, first.dtype, first.bits, alpha, premultiplied, first.nodata),
        reader=reader,
        block=(min(height, axes.image[0]), min(width, axes.image[1])),
        read_memory=memory + storage.read_overhead(path),
        details=Details(tags=tags),
        notices=tuple(notices),
        absent_chunks=partial(_counted, absent, sum(layout.counts.size for layout in layouts)),
        stream=reader.stream if streams else None,
        levels=reader.levels,
    )


def _counted(absent: int, total: int) -> tuple[int, int]:
    return absent, total


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    # For LSM and ScanImage files, tifffile would invent pages that have no header of their own.
    with (
        storage.open_file(path) as file,
        tifffile.TiffFile(file, name=path.name, is_lsm=False, is_scanimage=False) as tiff,
    ):
        yield tiff


def _marked_alpha(stored: Any, page: Page) -> tuple[int | None, bool]:
    """The channel that the file calls alpha, and whether colours are multiplied by it."""
    if page.palette is not None:
        return (3 if page.channels == 4 else None), False
    start = page.channels - len(stored.extrasamples)
    for channel, kind in enumerate(stored.extrasamples, start):
        if channel > 0 and kind in (_ASSOCIATED, _UNASSOCIATED):
            return channel, bool(kind == _ASSOCIATED)
    return None, False
