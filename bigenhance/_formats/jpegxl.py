"""Reads JPEG XL, which can only be decoded whole. imagecodecs has no call for its header."""

from dataclasses import dataclass, field, replace
from functools import partial
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np

from bigenhance._formats.base import Header, Inventory, Samples, Selection, Source
from bigenhance._formats.faults import unsupported
from bigenhance._formats.files import box_name, iso_boxes, metadata_tags, picture_axes, whole_source
from bigenhance._numerics.windows import Shape
from bigenhance._storage import storage

# --- The header at the start of a codestream (ISO/IEC 18181-1, annex D) ---

_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
# A number is one of four offsets, plus so many further bits.
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_ENUM = (0, 0), (1, 0), (2, 4), (18, 6)
_ALPHA, _SPOT, _BLACK, _FILTER = 0, 2, 4, 5  # kinds of extra channel
_SRGB = 1, 1, 13  # white point, primaries and transfer function


@dataclass
class _Description:
    size: Shape
    orientation: int = 1
    bits: int = 8
    floats: bool = False
    colours: int = 3
    alpha: int | None = None  # among the extra channels
    premultiplied: bool = False
    cicp: list[int] | None = None
    unread: list[str] = field(default_factory=list)


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest, self._left = int.from_bytes(data, "little"), 8 * len(data)

    def take(self, count: int) -> int:
        if (left := self._left - count) < 0:
            raise ValueError("it ends early")
        value, self._rest, self._left = self._rest % 2**count, self._rest >> count, left
        return value

    def number(self, *forms: tuple[int, int]) -> int:
        offset, count = forms[self.take(2)]
        return offset + self.take(count)


def _read_header(stream: bytes) -> _Description:
    bits = _Bits(stream[2 : 2**14])
    image = _Description(_size(bits))
    if bits.take(1):  # all is as by default
        return image
    if bits.take(1):
        image.orientation = bits.take(3) + 1
        if bits.take(1):
            _size(bits)  # for display
        if bits.take(1):
            image.unread.append("its preview")
            _skip_preview(bits)
        if bits.take(1):
            image.unread.append("its later frames")
            bits.number((100, 0), (1000, 0), (1, 10), (1, 30))
            bits.number((1, 0), (1001, 0), (1, 8), (1, 10))
            bits.number((0, 0), (0, 3), (0, 16), (0, 32))
            bits.take(1)
    image.floats, image.bits = _depth(bits)
    bits.take(1)
    for channel in range(bits.number((0, 0), (1, 0), (2, 4), (1, 12))):
        kind, premultiplied = _extra_channel(bits)
        if kind == _BLACK:
            raise unsupported("JPEG XL in CMYK", "magick IN -colorspace sRGB OUT.tif")
        if kind == _ALPHA and image.alpha is None:
            image.alpha, image.premultiplied = channel, premultiplied
        else:
            image.unread.append(f"extra channel {channel + 1}")
    bits.take(1)
    if not bits.take(1):
        _colour(bits, image)
    return image


def _size(bits: _Bits) -> Shape:
    small = bits.take(1)

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.number(*_SIDE)

    height, ratio = side(), _RATIOS[bits.take(3)]
    return height, height * ratio[0] // ratio[1] if ratio else side()


def _skip_preview(bits: _Bits) -> None:
    eighths = bits.take(1)
    forms = ((0, 0), (0, 0), (0, 5), (0, 9)) if eighths else ((0, 6), (0, 8), (0, 10), (0, 12))
    bits.number(*forms)
    if not bits.take(3):
        bits.number(*forms)


def _depth(bits: _Bits) -> tuple[bool, int]:
    """Whether samples are floats, and their bits."""
    if not bits.take(1):
        return False, bits.number((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.number((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)
    return True, depth


def _extra_channel(bits: _Bits) -> tuple[int, bool]:
    """A channel's kind, and whether colours are multiplied by it."""
    if bits.take(1):
        return _ALPHA, False
    kind = bits.number(*_ENUM)
    _depth(bits)
    bits.number((0, 0), (3, 0), (4, 0), (1, 3))
    bits.take(8 * bits.number((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
    if kind == _FILTER:
        bits.number((1, 0), (0, 2), (3, 4), (19, 8))
    bits.take(64 * (kind == _SPOT))
    return kind, kind == _ALPHA and bool(bits.take(1))


def _colour(bits: _Bits, image: _Description) -> None:
    profiled, grey = bits.take(1), bits.number(*_ENUM) == 1
    image.colours = 1 if grey else 3
    white = 0 if profiled else bits.number(*_ENUM)
    primaries = 1 if grey or white != 1 else bits.number(*_ENUM)
    if white != 1 or primaries == 2 or bits.take(1):  # a profile, or numbers of its own
        image.unread.append("its colour profile")
    elif (white, primaries, transfer := bits.number(*_ENUM)) != _SRGB:
        image.cicp = [12 if primaries == 11 else primaries, transfer, 0, 1]


# --- Reading ---

_CODESTREAM = b"\xff\x0a"
_WORKING_BYTES = 12  # libjxl holds each sample as a float, several times over


def open_source(path: Path, selection: Selection) -> Source:
    data = stream = storage.read_bytes(path)
    found = Inventory[bytes]("these parts of the JPEG XL file are not carried: {}")
    if not data.startswith(_CODESTREAM):
        for kind, start, stop in iso_boxes(BytesIO(data), 0, len(data)):
            content = data[start:stop]
            if kind == b"brob" and content[:4] in (b"Exif", b"xml "):
                kind, content = content[:4], bytes(imagecodecs.brotli_decode(content[4:]))
            found.add(kind, content, box_name(kind))
        stream = found.take(b"jxlc") or b"".join(part[4:] for part in found.take_all(b"jxlp"))
        found.take_all(b"JXL ", b"ftyp", b"jxll", b"jxli", b"jbrd")
    image = _read_header(stream)
    for part in image.unread:
        found.add(part, b"")

    block = found.take(b"Exif") or b""
    block = block[4 + int.from_bytes(block[:4]) :]
    tags, notices = metadata_tags(block, found.take(b"xml "), None)
    tags.pop("orientation", None)  # the codestream's is the one that counts
    tags |= {"orientation": image.orientation} if image.orientation > 1 else {}
    tags |= {"cicp": image.cicp} if image.cicp else {}

    channels = image.colours + (image.alpha is not None)
    dtype = np.dtype(f"{'f' if image.floats else 'u'}{1 << (image.bits > 8) + (image.bits > 16)}")
    bits = image.bits if not image.floats and image.bits < 8 * dtype.itemsize else None
    alpha = None if image.alpha is None else channels - 1
    header = Header(picture_axes(image.size, channels), dtype, bits, alpha, image.premultiplied)
    given = partial(_decode, image), _WORKING_BYTES, len(data), tags
    source = whole_source(path, "JPEG XL", header, selection, *given)
    return replace(source, notices=tuple(notices), found=(found,))


def _decode(image: _Description, data: bytes) -> Samples:
    pixels = imagecodecs.jpegxl_decode(data, index=0, keeporientation=True)
    if pixels.shape[:2] != image.size:  # extra channels besides alpha come as planes
        pixels = pixels.transpose(1, 2, 0)
    wanted = [
        *range(image.colours),
        *([] if image.alpha is None else [image.colours + image.alpha]),
    ]
    pixels = np.atleast_3d(pixels)
    return pixels if pixels.shape[2] == len(wanted) else pixels[..., wanted]
