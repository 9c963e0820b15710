"""Plans a TIFF output, and writes the plain form: strips, in place or from scratch.

One task compresses all of a file's strips, while all workers compress a pyramid's tiles. A
compressed ImageJ stack is written as OME-TIFF. JPEG is YCbCr with no chroma subsampling, and leaves
a mask exact. With levels as pages, each page has the ICC profile.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import ifd
from bigenhance._formats.base import (
    Details,
    Header,
    Options,
    Round,
    Samples,
    Sink,
    check_tile,
)
from bigenhance._formats.datasets import says_rgb, with_labels
from bigenhance._formats.files import StagedTiles, alpha_last, file_sink, interleave, picture_axes
from bigenhance._formats.geo import fields as geo_fields
from bigenhance._formats.ifd import Field, Flavour
from bigenhance._formats.record import RECORD_BYTES
from bigenhance._formats.scratch import NPY_HEADER, Scratch
from bigenhance._formats.sequence import tags as frame_tags
from bigenhance._formats.tags import decoded, left_behind
from bigenhance._formats.tiff import directories, hyperstacks
from bigenhance._formats.tiff import tags as tiff_tags
from bigenhance._formats.tiff.compression import JPEG_BLOCK, JPEG_SIDE, Codec
from bigenhance._formats.tiff.directories import Contents, Image, Part
from bigenhance._formats.tiff.pages import ASSOCIATED, UNASSOCIATED
from bigenhance._formats.tiff.pyramid import plan_pyramid
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage import pieces, storage

CLASSIC_BYTES = 2**32 - 2**25  # beyond this, offsets need BigTIFF
_PLAIN_SIDE = 16_384  # an image with a longer side gets a pyramid by default
BAND_BYTES = 32 * 2**20  # assembled at once
_STRIP_BYTES = 2**18
_MOST_CHANNELS = 2**16 - 1
_OME_SUFFIXES = (".ome.tif", ".ome.tiff")


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    axes = picture_axes(header.axes.image, header.axes.channels, header.axes.frames)
    if axes.channels > _MOST_CHANNELS:
        raise InputError(f"TIFF cannot hold {axes.channels:,} channels; write .zarr")
    header, details = replace(header, bits=None), with_labels(details, header.axes)
    tiled = options.pyramid or (options.pyramid is None and max(axes.image) > _PLAIN_SIDE)
    as_pages = options.pyramid == "pages"
    codec = Codec(options.compression or ("deflate" if tiled else "none"), options.quality)
    height, width = axes.image
    row = width * axes.channels * header.dtype.itemsize
    # OpenSlide and IIPImage would take a mask's pages for levels.
    if mask_as_alpha := as_pages and header.alpha_kind == "mask":
        header = replace(header, alpha_kind="opacity")

    is_ome = path.name.lower().endswith(_OME_SUFFIXES)
    if is_ome or "hyperstack" in details.tags:
        # ImageJ itself opens neither tiles nor BigTIFF, and only some compressed files.
        small = axes.frames * height * row <= CLASSIC_BYTES * 0.99
        plain = small and codec.name == "none" and not (is_ome or tiled)
        contents, fullest, notices = _stack(header, details, plain)
    else:
        contents, fullest, notices = _pages(header, details)
    if any([*part.channels] != sorted(part.channels) for part in contents.parts):
        notices.append("TIFF output has its alpha channel moved to the end")
    if mask_as_alpha:
        notices.append("with its levels as pages, TIFF output holds the mask as alpha")
    contents = replace(contents, header=replace(header, axes=axes))
    if as_pages:
        _check_levels_as_pages(contents, is_ome)
    if codec.name == "jpeg":
        _check_jpeg(contents, bool(tiled))
        notices.append(
            f"JPEG compression is lossy (output.quality is {codec.quality}): "
            "verify checks this TIFF's bytes, but not its pixels"
        )

    fields = contents.fields(fullest, contents.parts[0], axes.image, 0)
    described = len(Flavour(big=True).encode(fields, 0)) + 256
    if tiled:
        return plan_pyramid(path, contents, codec, as_pages, described, tile, scratch, notices)
    sink = _plan_strips(path, contents, codec, described, tile, scratch, notices)
    several = options.in_sequence or axes.frames * len(contents.parts) > 1
    if several or codec.name != "none" or "page_size" in details.tags:
        return sink
    return _in_place(path, contents, codec, sink, tile, scratch)


def _check_levels_as_pages(contents: Contents, is_ome: bool) -> None:
    if (count := contents.header.axes.frames * len(contents.parts)) > 1:
        raise InputError(
            f"output.pyramid: pages is for one image, and this is a stack of {count:,} pages; "
            "set output.pyramid: true, or give each frame a file, with a name such as %06d.tif"
        )
    if is_ome:
        raise InputError(
            "OME-TIFF cannot have its levels as pages; "
            "set output.pyramid: true, or take .ome out of the name"
        )


def _check_jpeg(contents: Contents, tiled: bool) -> None:
    header, part = contents.header, contents.parts[0]
    lossless = "set output.compression to deflate, lzw or zstd"
    if header.dtype != np.uint8:
        raise InputError(
            f"JPEG compression cannot hold {header.dtype}; set output.dtype: uint8, or {lossless}"
        )
    if header.alpha in part.channels:
        raise InputError(f"JPEG compression cannot hold alpha; {lossless}")
    if part.extras:
        raise InputError(
            f"JPEG compression holds grey or RGB, not {len(part.channels)} bands; {lossless}"
        )
    if header.nodata is not None:
        raise InputError(
            f"JPEG compression would change which pixels are nodata ({header.nodata:g}); {lossless}"
        )
    if not tiled and (width := header.axes.image[1]) > JPEG_SIDE:
        raise InputError(
            f"a JPEG strip may be {JPEG_SIDE:,} pixels wide, not {width:,}; "
            f"set output.pyramid: true, or {lossless}"
        )


def _pages(header: Header, details: Details) -> tuple[Contents, dict[str, Any], list[str]]:
    """A page for each frame, with its own tags and mask. Also the longest tags, and notices."""
    varying, fullest = frame_tags.separated(details, header.axes)
    held = [*tiff_tags.SUPPORTED_TAGS, *geo_fields.supported_tags(fullest.tags)]
    held += ["comment"] * ("description" not in fullest.tags)
    notices = left_behind("TIFF", fullest, held) + _one_run(header, 1)
    apart = header.alpha is not None and header.alpha_kind != "opacity"
    parts = [_interleaved(header, details, alpha_last(header)[:-1] if apart else None)]
    if header.alpha is not None and header.alpha_kind == "mask":
        parts.append(Part((header.alpha,), is_mask=True))
    return Contents(header, tuple(parts), details.tags, varying, {}), dict(fullest.tags), notices


def _stack(
    header: Header, details: Details, plain: bool
) -> tuple[Contents, dict[str, Any], list[str]]:
    """As ``_pages``, for an ImageJ or OME stack, where each channel but RGB's has its own page."""
    parts, tags = [_interleaved(header, details)], details.tags
    as_rgb = len(parts[0].channels) - len(parts[0].extras) == 3 and "channels" not in tags
    if header.alpha is None and not (as_rgb and len(header.colours) == 3):
        parts = [Part((channel,)) for channel in range(header.axes.channels)]
    samples = len(parts[0].channels)
    held = {*tiff_tags.SUPPORTED_TAGS, *hyperstacks.supported_tags(tags)} - (
        {"channels"} if samples > 1 else set()
    )
    if plain and tags.get("hyperstack") == "ImageJ" and hyperstacks.suits_imagej(header, samples):
        first = hyperstacks.imagej_fields(header, tags, samples, directories.ORDER)
        held.remove("description")
    else:
        first = hyperstacks.ome_fields(header, tags, samples)
    sizes = hyperstacks.stack_axes(header).values()
    notices = left_behind("TIFF", details, held) + _one_run(header, sum(n > 1 for n in sizes))
    own = {
        name: tags[name]
        for name in tags
        if name in tiff_tags.SUPPORTED_TAGS and name != "description"
    }
    return Contents(header, tuple(parts), own, (), first), own, notices


def _one_run(header: Header, kept: int) -> list[str]:
    """A notice if the frames have more dimensions than the ``kept`` that the file can tell."""
    axes = header.axes
    leading = [axes.names[axis] for axis in axes.leading if axes.shape[axis] > 1]
    notice = f"TIFF output has one run of pages for the dimensions {', '.join(leading)}"
    return [notice] if len(leading) > kept else []


def _interleaved(header: Header, details: Details, order: list[int] | None = None) -> Part:
    """Channels as RGB or grey, followed by extra samples."""
    bands, rgb = len(header.colours), says_rgb(header, details.tags)
    if rgb is None:
        profiled = decoded(details.tags.get("icc_profile", ""))[16:20] == b"RGB "
        rgb = bands in (3, 4) or (bands > 4 and profiled)
    colours = 3 if rgb else 1
    if order is None:
        early = header.alpha is not None and header.alpha < colours
        order = alpha_last(header) if early else list(range(header.axes.channels))
    opacity = ASSOCIATED if header.premultiplied else UNASSOCIATED
    return Part(tuple(order), tuple(opacity * (c == header.alpha) for c in order[colours:]))


# --- Assembling strips from scratch ---

# Given a frame, a part, its size and a file's ``write``: writes the strips, and gives their sizes.
_WriteStrips = Callable[[int, Part, Shape, Callable[[Any], int]], Iterable[int]]


def _plan_strips(
    path: Path,
    contents: Contents,
    codec: Codec,
    described: int,
    tile: int,
    scratch: Path,
    notices: list[str],
) -> Sink:
    header, parts = contents.header, len(contents.parts)
    axes, pixel = header.axes, header.axes.channels * header.dtype.itemsize
    height, width = axes.image
    rows = _strip_rows(header, codec, axes.image)
    strips = -(-height // rows)
    padded = (n + -n % JPEG_BLOCK * (codec.name == "jpeg") for n in axes.image)
    size = codec.most_bytes(prod(padded) * pixel, parts * strips)
    size = axes.frames * (size + parts * (described + 16 * strips))
    size += len(Flavour().encode(contents.first, 0)) + 32

    staged = StagedTiles(Scratch(scratch, (tile, tile)), header)
    band = min(max(BAND_BYTES // (width * pixel), rows), height)
    assemble = partial(_assemble, path, staged, contents, codec, band, size > CLASSIC_BYTES)
    memory = band * width * pixel + axes.frames * parts * directories.IMAGE_BYTES
    if codec.name != "none":  # a strip is held predicted, as bytes, and compressed
        memory += 4 * codec.most_bytes(rows * width * pixel)
    return file_sink("TIFF", path, staged, assemble, memory, size, notices)


def _strip_rows(header: Header, codec: Codec, size: Shape) -> int:
    height, width = size
    rows = max(_STRIP_BYTES // (width * header.axes.channels * header.dtype.itemsize), 1)
    if codec.name == "jpeg":
        rows = max(min(rows, JPEG_SIDE) // JPEG_BLOCK, 1) * JPEG_BLOCK
    return min(rows, height)


def _assemble(
    path: Path, staged: StagedTiles, contents: Contents, codec: Codec, band: int, big: bool
) -> None:
    header = contents.header

    def write(frame: int, part: Part, size: Shape, out: Callable[[Any], int]) -> Iterator[int]:
        rows = _strip_rows(header, codec, size)
        buffer = np.empty((max(band // rows, 1) * rows, size[1], len(part.channels)), header.dtype)
        for window in Window.whole(size).split(buffer.shape[:2]):
            filled = buffer[: window.shape[0]]
            staged.interleave(frame, window, [*part.channels], filled)
            for top in range(0, len(filled), rows):
                yield out(part.encode(codec, header, filled[top : top + rows]))

    directories.write_file(path, _images(contents, codec, write), contents.first, big)


def _images(contents: Contents, codec: Codec, write: _WriteStrips) -> list[Image]:
    """The file's pages."""
    pages = []
    for frame, (tags, size) in enumerate(contents.frames()):
        rows = _strip_rows(contents.header, codec, size)
        for part in contents.parts:
            layout = part.layout(codec, contents.header) | {278: Field.of(ifd.LONG, [rows])}
            fields = partial(contents.fields, tags, part, size, 0)
            count, pixels = -(-size[0] // rows), partial(write, frame, part, size)
            pages.append(Image(fields, layout, directories.STRIP_OFFSETS, count, pixels))
    return pages


# --- Writing a large plain TIFF in place, a row of tiles to a task ---
# NFS clients cache by page, so two machines must never write to one page at the same time. The top
# few rows of each task's band therefore wait in scratch. One task adds them, and the header, last.

_MEMORY_PAGE = 2**16  # bytes: the largest in common use
_FEWEST_BANDS = 4  # with fewer, too few tasks could write at once
_ROWS = 64  # that are interleaved at a time, within the cache


def _in_place(
    path: Path, contents: Contents, codec: Codec, assembled: Sink, tile: int, scratch: Path
) -> Sink:
    """The sink of one uncompressed page, changed to write in place if that suits it."""
    header, order = contents.header, [*contents.parts[0].channels]
    height, width = header.axes.image
    row, rows = (
        width * len(order) * header.dtype.itemsize,
        _strip_rows(header, codec, (height, width)),
    )
    strips = [row * min(rows, height - top) for top in range(0, height, rows)]
    pages = _images(contents, codec, lambda *_: strips)
    big = assembled.size - RECORD_BYTES > CLASSIC_BYTES
    directories.write_into(head := BytesIO(), pages, contents.first, big)
    writer = InPlace(path, header, order, tile, len(head.getvalue()), scratch)
    return writer.sink(assembled, head.getvalue()) if writer.suits else assembled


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
        return Scratch(self.scratch, (-(-_MEMORY_PAGE // self._row), self.tile))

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
        staged, image = StagedTiles(self._waiting, self.header), self.header.axes.image
        with pieces.updating(self.path) as file:
            pieces.put_rows(file, 0, 0, np.frombuffer(head, np.uint8)[np.newaxis].data)
            pieces.note_piece(self.path, file, range(len(head)))
            for band in Window.whole(image).split((self.tile, image[1])):
                top = self._top(band)
                rows = np.empty((*top.shape, len(self.order)), self.header.dtype)
                staged.interleave(band.top, top, self.order, rows)
                span = self._span(band.top, band.top + top.bottom)
                pieces.put_rows(file, span.start, self._row, rows.data)
                pieces.note_piece(self.path, file, span)

    def _top(self, window: Window) -> Window:
        return Window(0, window.left, min(self._waiting.piece[0], window.shape[0]), window.right)

    def _span(self, top: int, bottom: int) -> range:
        return range(self.start + top * self._row, self.start + bottom * self._row)
