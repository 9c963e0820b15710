"""Decodable parts of a JPEG 2000 codestream (ITU-T T.800, annex A): its tiles and its levels."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Level, Samples
from bigenhance._formats.faults import absurd_size, cut_short, decoding
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage import storage

START = b"\xff\x4f\xff\x51"
CONVERT = "convert it to an RGB or grey TIFF with opj_decompress or vips"
_TILE_PART, _END, _PACKED_HEADERS = 0xFF90, 0xFFD9, 0xFF60
_LENGTH_TABLES = (0xFF55, 0xFF57)  # TLM and PLM cover all tiles, so are wrong for one cut out
_SIZES = struct.Struct(">8I")  # right, bottom, left, top; a tile's width, height, left, top
_BEST_RATIO = 2**22  # the most pixels a byte may hold; blank pages compress almost without limit
_Span = tuple[int, int]


@dataclass(frozen=True)
class Codestream:
    """A codestream's layout. ``area`` and the tiles are measured from the first tile's corner."""

    area: Window
    origin: Shape  # that corner on the reference grid, which wavelets and precincts follow
    tile: Shape
    channels: int
    bits: int
    signed: bool
    header: bytes
    parts: dict[int, list[_Span]]  # each tile's byte ranges in the file
    whole: _Span | None  # the codestream's byte range, if its tiles cannot be decoded separately

    @property
    def block(self) -> Shape:
        height, width = self.area.shape
        return (
            (height, width) if self.whole else (min(self.tile[0], height), min(self.tile[1], width))
        )

    @property
    def encoded_bytes(self) -> int:
        """The encoded size of the largest block, with the main header."""
        blocks = [[self.whole]] if self.whole else self.parts.values()
        return len(self.header) + max(sum(stop - start for start, stop in b) for b in blocks)

    def blocks(self, file: BinaryIO, window: Window) -> Iterator[tuple[Window, bytes]]:
        """A codestream for each block that a window touches, with its place in the image."""
        if self.whole:
            yield Window.whole(self.area.shape), read_span(file, *self.whole)
            return
        (height, width), across = self.tile, -(-self.area.right // self.tile[1])
        for part in window.moved(self.area.top, self.area.left).split(self.tile):
            row, column = part.top // height, part.left // width
            cell = Window.whole(self.tile).moved(row * height, column * width)
            inside = cell.overlap(self.area)
            assert inside
            top, left, bottom, right = inside.moved(*self.origin)
            corner = cell.moved(*self.origin)
            sizes = _SIZES.pack(right, bottom, left, top, width, height, corner.left, corner.top)
            data = bytearray(self.header[:8] + sizes + self.header[8 + _SIZES.size :])
            spans = self.parts[row * across + column]
            storage.expect(file, spans)
            for start, stop in spans:
                data += struct.pack(">HHHI", _TILE_PART, 10, 0, stop - start)
                data += read_span(file, start + 10, stop)
            yield inside.moved(-self.area.top, -self.area.left), bytes(data + _END.to_bytes(2))


def read_span(file: BinaryIO, start: int, stop: int) -> bytes:
    data = bytearray(stop - start)
    storage.read_into(file, start, memoryview(data))
    return bytes(data)


def parse_codestream(file: BinaryIO, start: int, stop: int) -> Codestream:
    header, at, packed = _main_header(file, start, stop)
    right, bottom, left, top, width, height, x, y = _SIZES.unpack_from(header, 8)
    (channels,) = struct.unpack_from(">H", header, 40)
    if not (x <= left < min(right, x + width) and y <= top < min(bottom, y + height) and channels):
        raise ValueError("the image has no pixels, or lies outside its tiles")
    kinds = set(struct.iter_unpack("BBB", header[42 : 42 + 3 * channels]))
    if any(kind[1:] != (1, 1) for kind in kinds):
        raise InputError(f"its channels are subsampled; {CONVERT}")
    depth = min(kinds)[0]
    if len(kinds) > 1 or depth & 0x7F > 15:
        raise InputError(f"its channels differ in depth or have over 16 bits; {CONVERT}")

    area = Window(top - y, left - x, bottom - y, right - x)
    parts = _tile_parts(file, at, stop)
    tiles = count_pieces((area.bottom, area.right), (height, width))
    dense = area.shape[0] * area.shape[1] <= _BEST_RATIO * (stop - start)
    if len(parts) != tiles or max(parts) >= tiles or not dense:
        raise absurd_size(*area.shape, stop - start)
    return Codestream(
        area=area,
        origin=(y, x),
        tile=(height, width),
        channels=channels,
        bits=(depth & 0x7F) + 1,
        signed=depth > 0x7F,
        header=header,
        parts=parts,
        whole=(start, stop) if packed or tiles == 1 else None,
    )


def _main_header(file: BinaryIO, start: int, stop: int) -> tuple[bytes, int, bool]:
    """The main header cut down for one tile, its end offset, and whether it has a PPM marker."""
    if read_span(file, start, start + 4) != START:
        raise ValueError("no codestream")
    kept, at, packed = [START[:2]], start + 2, False
    while at + 4 <= stop:
        marker, length = struct.unpack(">HH", read_span(file, at, at + 4))
        if marker == _TILE_PART:
            return b"".join(kept), at, packed
        if marker < 0xFF00:
            raise ValueError(f"no marker at byte {at:,}")
        packed |= marker == _PACKED_HEADERS
        if marker not in (*_LENGTH_TABLES, _PACKED_HEADERS):
            kept.append(read_span(file, at, min(at + 2 + length, stop)))
        at += 2 + length
    raise cut_short(f"its {stop:,} bytes end before any pixel data")


def _tile_parts(file: BinaryIO, at: int, stop: int) -> dict[int, list[_Span]]:
    parts: dict[int, list[_Span]] = {}
    while at + 2 <= stop:
        head = read_span(file, at, min(at + 10, stop)).ljust(10, b"\xff")
        marker, _, tile, length = struct.unpack(">HHHI", head)
        if marker == _END:
            return parts
        length = length or stop - 2 - at  # the last part may leave its length open
        if marker != _TILE_PART or length < 12:
            break
        parts.setdefault(tile, []).append((at, at + length))
        at += length
    raise cut_short("its tiles do not lead to the end-of-codestream marker")


# --- Lower resolutions: imagecodecs does not offer them, so Pillow decodes these ---

_STYLE, _COMPONENT_STYLE, _DATA = 0xFF52, 0xFF53, 0xFF93
_HALVINGS_AT = {_STYLE: 9, _COMPONENT_STYLE: 6}  # bytes from the marker
# The bits and channels that Pillow gives back unchanged.
_KEPT = {(8, 1), (8, 2), (8, 3), (8, 4), (16, 1)}


def levels_of(
    path: Path, file: BinaryIO, span: tuple[int, int], stream: Codestream, order: tuple[int, ...]
) -> list[Level]:
    """The reduced levels of the codestream at ``span``. Empty if Pillow cannot read them."""
    moved = stream.origin != (0, 0) or stream.area[:2] != (0, 0)
    if moved or stream.signed or (stream.bits, stream.channels) not in _KEPT:
        return []
    headers: list[tuple[BinaryIO, int, int]] = [(BytesIO(stream.header), 2, len(stream.header))]
    headers += [(file, *parts[0]) for parts in stream.parts.values()]
    most = min((count for header in headers for count in _halvings(*header)), default=0)
    height, width = stream.area.shape
    shapes = {n: (-(-height >> n), -(-width >> n)) for n in range(1, most + 1)}
    return [
        Level(shape, partial(_read_level, path, span, order, n, shape), shape)
        for n, shape in shapes.items()
    ]


def _halvings(file: BinaryIO, at: int, stop: int) -> Iterator[int]:
    """The number of wavelet levels in each coding style that a header sets."""
    while at + 4 <= stop:
        marker, length = struct.unpack(">HH", read_span(file, at, at + 4))
        if marker == _DATA:
            return
        if offset := _HALVINGS_AT.get(marker):
            yield read_span(file, at + offset, at + offset + 1)[0]
        at += 2 + length


def _read_level(
    path: Path,
    span: tuple[int, int],
    order: tuple[int, ...],
    halvings: int,
    shape: Shape,
    window: Window,
) -> Samples:
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    class Reduced(Jpeg2KImageFile):
        def _open(self) -> None:
            super()._open()
            # Pillow rounds the reduced size to nearest, where the standard rounds it up.
            self._size = shape[1] << halvings, shape[0] << halvings
            self.reduce = halvings

    with decoding(path, 0, window):
        picture = Reduced(BytesIO(storage.read_bytes(path, slice(*span))))
        picture.load()
        return np.atleast_3d(np.asarray(picture)).transpose(2, 0, 1)[list(order), *window.slices]
