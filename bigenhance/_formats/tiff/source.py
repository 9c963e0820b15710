"""Reads TIFF and BigTIFF by window.

A picture in a SubIFD takes its thumbnail's place, and ``input.variable: page 2`` reads any page
that a notice names. Of an ImageJ or OME stack, the largest series and its equals are read. Aperio's
MPP is the resolution. CMYK goes through any profile to sRGB, and a palette's nodata index becomes
alpha. Unspecified extra samples pass through beside RGB or from Photoshop, and are otherwise bands.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from bigenhance._errors import InputError
from bigenhance._formats import masks
from bigenhance._formats.base import Axes, Header, Level, Samples, Selection, Source
from bigenhance._formats.faults import cut_short, decoding, library_log, reading_header
from bigenhance._formats.files import guessed_alpha, picture_axes, selected_alpha
from bigenhance._formats.tiff.colours import MIN_IS_BLACK, MIN_IS_WHITE, RGB
from bigenhance._formats.tiff.pages import Page, interpret, refusal
from bigenhance._formats.tiff.segments import streaming_memory
from bigenhance._formats.tiff.structure import Structure, find_structure, naming_malformed_fields
from bigenhance._formats.tiff.tags import read_details
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

# --- A frame from its pages: channels that are stored apart, a mask, and padding ---


@dataclass(frozen=True)
class Frame:
    """One frame at one resolution."""

    pages: tuple[Page, ...]
    mask: Page | None = None

    @property
    def image(self) -> Shape:
        return self.pages[0].image

    def read(self, file: BinaryIO, header: Header, window: Window) -> Samples:
        """A window at full resolution, where the frame may be larger than its page."""
        if header.alpha_kind != "padding" and self.image == header.axes.image:
            return self.window(file, header, window)
        return masks.padded(partial(self.window, file, header), self.image, header, window)

    def window(self, file: BinaryIO, header: Header, window: Window) -> Samples:
        return next(self.windows(file, header, [window]))

    def windows(
        self, file: BinaryIO, header: Header, windows: Sequence[Window]
    ) -> Iterator[Samples]:
        """Yield the samples of each window. Each window must lie below the one before."""
        parts = [page.read(file, windows) for page in self.pages]
        valid = self.mask.read(file, windows) if self.mask else None
        # No window is bound to a name, or two would be held at once.
        return (self._joined(header, parts, valid) for _ in windows)

    def _joined(
        self, header: Header, parts: list[Iterator[Samples]], valid: Iterator[Samples] | None
    ) -> Samples:
        samples = np.concatenate([*map(next, parts)]) if parts[1:] else next(parts[0])
        page = self.pages[0]
        if (page.dtype, page.bits) != (header.dtype, header.bits):
            codes = np.rint(np.linspace(0, masks.mask_values(header)[1], page.white + 1))
            samples = codes.astype(header.dtype)[samples]
        if len(samples) == 1 and header.axes.channels >= 3:
            samples = samples.repeat(3, axis=0)
        if header.alpha_kind != "mask":
            return samples
        return masks.appended(samples, next(valid)[0] != 0 if valid else True, header)


def _frames_of(structure: Structure) -> list[Frame]:
    found = {index: interpret(one.stored) for index, one in structure.masks.items()}
    return [
        Frame(tuple(structure.planes[index].page for index in row), found.get(row[0]))
        for row in structure.order.tolist()
    ]


def _levels_of(structure: Structure, frame: int, masked: bool) -> list[Frame]:
    """A frame's reduced levels: the sizes at which all of its pages, and its mask, are stored."""
    row = structure.order[frame].tolist()
    planes = [structure.planes[index] for index in row]
    if any(plane.page.shift for plane in structure.planes[:2]):
        return []
    wanted = [(plane.directory, plane.page) for plane in planes]
    if mask := structure.masks.get(row[0]) if masked else None:
        wanted.append((mask, interpret(mask.stored)))
    sizes: list[dict[Shape, Page]] = []
    for (full, page), plane in zip(wanted, [*planes, planes[0]], strict=False):
        stored = (
            one.stored
            for one in plane.directory.followers
            if one.reduces(full) and one.is_mask == full.is_mask and not refusal(one.stored)
            if one.stored.is_reduced or one.stored.is_tiled or one.parent
        )
        sizes.append(
            {
                level.image: level
                for level in map(interpret, stored)
                if (level.channels, level.dtype, level.bits)
                == (page.channels, page.dtype, page.bits)
                and not level.segments.streamed
            }
        )
    return [
        Frame(tuple(each[size] for each in sizes[: len(planes)]), sizes[-1][size] if mask else None)
        for size in sizes[0]
        if all(size in each for each in sizes)
    ]


# --- The source ---

_PHOTOSHOP = (34377, 37724)  # its resources and its layers
_TILE = 2048  # the usual side of a window


@dataclass(frozen=True)
class TiffReader:
    path: Path
    wanted: str | None
    header: Header

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
            stored = _frames(self.path, storage.version(file), self.wanted)[frame]
            with naming_malformed_fields(file):
                return stored.read(file, self.header, window)

    def stream(self, frame: int, windows: Sequence[Window]) -> Iterator[Samples]:
        with storage.open_file(self.path, 1) as file:
            with decoding(self.path, frame, windows[0]):
                stored = _frames(self.path, storage.version(file), self.wanted)[frame]
                bands = stored.windows(file, self.header, windows)
            for window in windows:
                with decoding(self.path, frame, window):
                    yield next(bands)

    def levels(self, frame: int) -> list[Level]:
        found = []
        with reading_header(self.path), library_log("tifffile"), _open(self.path) as tiff:
            structure = find_structure(tiff, self.wanted)
            if len({plane.page.image for plane in structure.planes}) == 1:
                with suppress(InputError):  # the image can do without levels that are unreadable
                    found = _levels_of(structure, frame, self.header.alpha_kind == "mask")
        return [
            Level(one.image, partial(self._read_level, one, frame), one.pages[0].segments.block)
            for one in found
        ]

    def _read_level(self, level: Frame, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
            return level.window(file, self.header, window)


@lru_cache(maxsize=4)
def _frames(path: Path, version: tuple[int | str, ...], wanted: str | None) -> list[Frame]:
    """The frames, cached: parsing a gigapixel file's offsets takes longer than reading a tile."""
    with library_log("tifffile"), _open(path) as tiff:
        return _frames_of(find_structure(tiff, wanted))


def open_source(path: Path, selection: Selection) -> Source:
    _frames.cache_clear()  # a rewritten file may keep its timestamp, and so its version
    wanted = None if selection.variable is None else str(selection.variable)
    with library_log("tifffile") as complaints, _open(path) as tiff:
        structure = find_structure(tiff, wanted)
        # tifffile skips a field that lies beyond the end, even one that says what samples are.
        if any("invalid value offset" in complaint for complaint in complaints):
            raise cut_short("a field of its header lies beyond its end")
        frames = _frames_of(structure)
        header, notices = _header(structure, frames, replace(selection, variable=None))
        details, remarks = read_details(structure, header)

    if header.alpha_kind == "mask":
        for index in structure.masks:
            followers = structure.planes[index].directory.followers
            reduced = (one for one in followers if one.is_mask and one.stored.is_reduced)
            structure.found.take_all(structure.masks[index], *reduced)
    layouts = [page.segments for frame in frames for page in frame.pages]
    absent = sum(int((layout.counts == 0).sum()) for layout in layouts)
    streams = all(one.streamed and one.image == header.axes.image for one in layouts)
    block, memory = _costs(path, frames, header, streams)
    reader = TiffReader(path.absolute(), wanted, header)
    return Source(
        path=path,
        format="TIFF",
        header=header,
        reader=reader,
        block=block,
        read_memory=memory + storage.read_overhead(path),
        details=details,
        variable=wanted,
        notices=(*structure.notices, *remarks, *notices),
        found=(structure.found,),
        absent_chunks=partial(_counted, absent, sum(layout.counts.size for layout in layouts)),
        stream=reader.stream if streams else None,
        levels=reader.levels,
    )


def _header(
    structure: Structure, frames: list[Frame], selection: Selection
) -> tuple[Header, list[str]]:
    """The header that holds every page, and notices."""
    pages = [plane.page for plane in structure.planes]
    first, stored = pages[0], structure.planes[0].directory.stored
    image = max(page.image[0] for page in pages), max(page.image[1] for page in pages)
    deepest = max(pages, key=lambda page: page.white)
    one = picture_axes(image, max(page.channels for page in pages) * len(frames[0].pages))
    lead = len(structure.leading)
    names, shape = (*structure.leading, *one.names), (*structure.leading.values(), *one.shape)
    axes = Axes(names, shape, lead, lead + 1, None if one.c is None else lead + 2)

    notices = []
    if len({(page.channels, page.white) for page in pages}) > 1:
        form = f"{deepest.white.bit_length()}-bit {'colour' if axes.channels > 1 else 'grey'}"
        notices.append(f"its pages differ in depth or colour, so all become {form}")
    marked, premultiplied = first.alpha
    if stored.photometric == RGB and not first.extras:
        marked, remarks = guessed_alpha(axes, selection)
        notices += remarks
    alpha = selected_alpha(axes, selection, marked)
    # Beside grey, unspecified samples are how GDAL and tifffile store any number of bands.
    bands = stored.photometric in (MIN_IS_BLACK, MIN_IS_WHITE)
    bands = bands and not any(code in stored.tags for code in _PHOTOSHOP)
    extras = () if bands else enumerate(first.extras, first.channels - len(first.extras))
    passed = tuple(channel for channel, kind in extras if channel and not kind and channel != alpha)
    premultiplied = premultiplied and alpha == marked
    header = Header(
        axes, deepest.dtype, deepest.bits, alpha, premultiplied, first.nodata, passed=passed
    )
    if any(page.image != image for page in pages):
        notices.append(
            "its pages differ in size: TIFF and numbered outputs keep each one's, "
            f"and others pad them to {image[1]} x {image[0]} with transparency"
        )
        return (masks.with_channel(header, "padding") if alpha is None else header), notices
    masked = structure.masks and alpha is None
    return (masks.with_channel(header, "mask") if masked else header), notices


def _costs(path: Path, frames: list[Frame], header: Header, streams: bool) -> tuple[Shape, int]:
    """``Source.block``, and the memory that a read takes."""
    pages = [page for frame in frames for page in (*frame.pages, frame.mask) if page]
    compressed = [page.segments for page in pages if page.segments.decode is not None]
    height, width = max((layout.segment for layout in compressed), key=prod, default=(1, 1))
    if not compressed and not storage.is_local(path):
        width = pages[0].segments.segment[1]  # whole rows cost less than a request for each part
    # A segment is held encoded, decoded, and once more while it is unpacked or swapped.
    pixel = max(page.channels for page in pages) * header.dtype.itemsize
    encoded = max((int(layout.counts.max()) for layout in compressed), default=0)
    memory, image = encoded + 2 * height * width * pixel, header.axes.image
    if streams:
        memory = len(frames[0].pages) * max(streaming_memory(page.segments) for page in pages)
    if pages[0].channels != header.axes.channels:  # the parts are held until they are joined
        window = prod(min(side, _TILE) for side in image)
        memory += 2 * window * header.axes.channels * header.dtype.itemsize
    return (min(height, image[0]), min(width, image[1])), memory


def _counted(absent: int, total: int) -> tuple[int, int]:
    return absent, total


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    # For these kinds tifffile would invent pages that have no header, or open other files.
    plain: Any = dict.fromkeys(("is_lsm", "is_scanimage", "is_mmstack", "is_ndtiff"), False)
    with (
        storage.open_file(path) as file,
        naming_malformed_fields(file),
        tifffile.TiffFile(file, name=path.name, _multifile=False, **plain) as tiff,
    ):
        yield tiff
