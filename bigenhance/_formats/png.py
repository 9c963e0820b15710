"""Reads and writes PNG. A whole image is decoded, or assembled, in memory."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from io import SEEK_END
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import exif
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Inventory, Options, Selection, Sink, Source
from bigenhance._formats.faults import absurd_size, cut_short
from bigenhance._formats.files import StagedTiles, alpha_last, file_sink, picture_axes, whole_source
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tags import left_behind
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage
from bigenhance._storage.storage import replacing

# --- Reading ---

_LONGEST_SIDE = 1_000_000  # libpng's limit
_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # in a pixel of each colour type
_PALETTE = 3
_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_BEST_DEFLATE = 1032


def open_source(path: Path, selection: Selection) -> Source:
    chunks = Inventory[bytes]("these parts of the PNG file are not carried: {}")
    notices, compressed = [], 0
    with storage.open_file(path) as file:
        size = file.seek(0, SEEK_END)
        storage.expect(file, [(0, size)])  # chunk headers lie a few kilobytes apart
        for kind, length in _walk(file, size):
            if kind == b"IDAT":
                compressed += length
            elif kind == b"IHDR" or kind in _TAG_CHUNKS:
                data = file.read(min(length, _LARGEST_CHUNK))
                if file.read(4) == struct.pack(">I", zlib.crc32(kind + data)):
                    chunks.add(kind, data, kind.decode())
                else:
                    notices.append(f"the {kind.decode()} chunk is damaged or too big: not carried")
            else:
                chunks.add(
                    kind, b"", "its animated frames" if kind in _ANIMATION else kind.decode()
                )
        if (rest := size - file.tell() - 4) > 0:
            chunks.add("trailer", b"", f"{rest:,} bytes after the picture")
    if not (first := chunks.take(b"IHDR")):
        raise ValueError("no intact IHDR chunk")

    width, height, depth, colour = struct.unpack(">IIBB3x", first)
    if colour not in _SAMPLES or depth not in (1, 2, 4, 8, 16):
        raise ValueError(f"colour type {colour} with {depth} bits")
    if height * width * _SAMPLES[colour] * depth // 8 > _BEST_DEFLATE * compressed:
        raise absurd_size(height, width, compressed)
    if max(height, width) > _LONGEST_SIDE:
        raise InputError(
            f"a PNG side may have {_LONGEST_SIDE:,} pixels; convert it to TIFF with vips"
        )
    channels = 3 if colour == _PALETTE else _SAMPLES[colour]
    if chunks.take_all(b"tRNS") and channels % 2:
        channels += 1
    chunks.take_all(b"PLTE", b"IEND")

    axes, dtype = picture_axes((height, width), channels), np.dtype("u2" if depth == 16 else "u1")
    header = Header(axes, dtype, alpha=None if channels % 2 else channels - 1)
    tags, remarks = _take_tags(chunks)
    # Pillow would cut 16-bit colour to 8 bits.
    source = whole_source(path, "PNG", header, selection, imagecodecs.png_decode, 0, size, tags)
    return replace(source, notices=(*notices, *remarks), found=(chunks,))


def _walk(file: BinaryIO, size: int) -> Iterator[tuple[bytes, int]]:
    """Each chunk's kind and length, with the file at the start of its data."""
    position, kind = 8, b""
    while kind != b"IEND":
        file.seek(position)
        length, kind = struct.unpack(">I4s", file.read(8).ljust(8, b"\0"))
        position += length + 12
        if position > size:
            raise cut_short(f"its {size:,} bytes end before the IEND chunk")
        if not kind.isalpha():
            raise ValueError(f"no chunk at byte {file.tell() - 8:,}")
        yield kind, length


# --- Writing ---

_HEADER_END = 33  # the signature and IHDR
_ELSEWHERE = "write .tif or .zarr"


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    _check(header)
    axes = picture_axes(header.axes.image, header.axes.channels)
    tags = _supported_tags(details.tags)
    notices = left_behind("PNG", details, tags)
    if header.nodata is not None:
        notices.append(f"PNG output cannot mark {header.nodata:g} as nodata (.tif and .zarr do)")
    if header.alpha not in (None, axes.channels - 1):
        notices.append("PNG output has its alpha channel moved to the end")

    header = replace(header, axes=axes, bits=None, premultiplied=False)
    staged = StagedTiles(Scratch(scratch, (tile, tile)), header)
    chunks = _write_tags(tags)
    raw = prod(axes.shape) * header.dtype.itemsize
    # Each row has a filter byte, and noise grows a little when deflated and cut into chunks.
    encoded = (raw + axes.image[0]) * 65 // 64 + 1024
    assemble = partial(_assemble, path, staged, chunks, encoded)
    return file_sink("PNG", path, staged, assemble, raw + encoded, encoded + len(chunks), notices)


def _check(header: Header) -> None:
    axes = header.axes
    if header.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"PNG cannot hold {header.dtype}; set output.dtype to uint8 or uint16, or {_ELSEWHERE}"
        )
    if axes.frames > 1:
        raise InputError(f"PNG holds one image, not {axes.frames:,}; {_ELSEWHERE}")
    colours = axes.channels - (header.alpha is not None)
    if colours not in (1, 3):
        declare = header.alpha is None and colours in (2, 4)
        raise InputError(
            f"PNG holds 1 or 3 channels besides alpha, not {colours}; {_ELSEWHERE}"
            + (", or set input.alpha_channel: true if the last is opacity" if declare else "")
        )
    if max(axes.image) > _LONGEST_SIDE:
        raise InputError(f"a PNG side may have at most {_LONGEST_SIDE:,} pixels; {_ELSEWHERE}")


def _assemble(path: Path, staged: StagedTiles, chunks: bytes, most: int) -> None:
    header = staged.header
    pixels = np.empty((*header.axes.image, header.axes.channels), header.dtype)
    staged.interleave(0, Window.whole(header.axes.image), alpha_last(header), pixels)
    encoded = memoryview(imagecodecs.png_encode(pixels, out=bytearray(most)))
    with replacing(path) as unfinished, unfinished.open("wb") as file:
        file.writelines([encoded[:_HEADER_END], chunks, encoded[_HEADER_END:]])


# --- Ancillary chunks to and from tags: imagecodecs handles pixels only ---

_TAG_CHUNKS = (
    b"iCCP",
    b"pHYs",
    b"gAMA",
    b"cHRM",
    b"sRGB",
    b"cICP",
    b"eXIf",
    b"tEXt",
    b"zTXt",
    b"iTXt",
)
_LARGEST_CHUNK = 32 * 2**20

_KEYWORDS = {
    "title": "Title",
    "description": "Description",
    "artist": "Author",
    "copyright": "Copyright",
    "date": "Creation Time",
    "comment": "Comment",
    "xmp": "XML:com.adobe.xmp",
}
_IN_EXIF = ("orientation", "make", "model", "exif")  # which have no other place
_COLOUR = ("icc_profile", "gamma", "chromaticities", "srgb_intent", "cicp")
_SUPPORTED_TAGS = (*_KEYWORDS, *_IN_EXIF, *_COLOUR, "resolution", "text")
_FIXED_POINT = 100_000


def _take_tags(chunks: Inventory[bytes]) -> tuple[dict[str, Any], list[str]]:
    tags: dict[str, Any] = {}
    texts: dict[str, str] = {}
    notices = []
    taken = [(kind, data) for kind in _TAG_CHUNKS for data in chunks.take_all(kind)]
    for kind, data in taken:
        try:
            if kind == b"eXIf":
                found, remarks = exif.read_block(data)
                tags = found | tags
                notices += remarks
            elif kind in (b"tEXt", b"zTXt", b"iTXt"):
                texts |= _read_text(kind, data)
            else:
                tags |= _read_chunk(kind, data)
        except (ValueError, IndexError, struct.error, zlib.error):
            notices.append(f"the {kind.decode()} chunk is damaged or too big, and is not carried")
    tags |= {name: texts.pop(keyword) for name, keyword in _KEYWORDS.items() if keyword in texts}
    return tags | ({"text": texts} if texts else {}), notices


def _supported_tags(tags: Mapping[str, Any]) -> dict[str, Any]:
    """The tags that PNG can hold. Its chromaticities are unsigned, and ACES has a negative one."""
    kept = {name: tag for name, tag in tags.items() if name in _SUPPORTED_TAGS}
    if not all(0 <= n * _FIXED_POINT < 2**31 for n in kept.get("chromaticities", ())):
        del kept["chromaticities"]
    return kept


def _write_tags(tags: Mapping[str, Any]) -> bytes:
    """The tags as encoded chunks, all of which may directly follow IHDR."""
    return b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in _chunks(tags)
    )


def _read_chunk(kind: bytes, data: bytes) -> dict[str, Any]:
    match kind:
        case b"iCCP":
            return {"icc_profile": names.encoded(_inflate(data.split(b"\0", 1)[1][1:]))}
        case b"gAMA":
            return {"gamma": struct.unpack(">I", data)[0] / _FIXED_POINT}
        case b"cHRM":
            return {"chromaticities": [n / _FIXED_POINT for n in struct.unpack(">8I", data)]}
        case b"sRGB":
            return {"srgb_intent": data[0]}
        case b"cICP":
            return {"cicp": list(data)}
    x, y, metric = struct.unpack(">IIB", data)
    return names.per_metre(x, y) if metric else names.resolution(x, y, None)


def _read_text(kind: bytes, data: bytes) -> dict[str, str]:
    keyword, body = data.split(b"\0", 1)
    if kind == b"zTXt":
        body = _inflate(body[1:])
    elif kind == b"iTXt":
        _language, _translated, text = body[2:].split(b"\0", 2)
        body = _inflate(text) if body[0] else text
    return {keyword.decode("latin-1"): names.as_text(body)}


def _inflate(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    inflated = stream.decompress(data, _LARGEST_CHUNK)
    if not stream.eof:
        raise ValueError
    return inflated


def _chunks(tags: Mapping[str, Any]) -> Iterator[tuple[bytes, bytes]]:
    if "icc_profile" in tags:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(names.decoded(tags["icc_profile"]))
    if "gamma" in tags:
        yield b"gAMA", struct.pack(">I", round(tags["gamma"] * _FIXED_POINT))
    if "chromaticities" in tags:
        points = (round(n * _FIXED_POINT) for n in tags["chromaticities"])
        yield b"cHRM", struct.pack(">8I", *points)
    if "srgb_intent" in tags:
        yield b"sRGB", bytes([tags["srgb_intent"]])
    if "cicp" in tags:
        yield b"cICP", bytes(tags["cicp"])
    if "resolution" in tags:
        unit = tags["resolution"]["unit"]
        density = [tags["resolution"][axis] / names.METRES.get(unit, 1) for axis in "xy"]
        if unit is None and any(n % 1 for n in density):
            density = [n / max(density) * _FIXED_POINT for n in density]
        x, y = (min(max(round(n), 1), 2**31 - 1) for n in density)
        yield b"pHYs", struct.pack(">IIB", x, y, unit is not None)
    if not tags.keys().isdisjoint(_IN_EXIF):
        yield b"eXIf", exif.block(tags)
    texts = {keyword: tags[name] for name, keyword in _KEYWORDS.items() if name in tags}
    for keyword, text in sorted((tags.get("text", {}) | texts).items()):
        yield b"iTXt", keyword.encode("latin-1") + b"\0" * 5 + text.encode()
