"""PNG's ancillary chunks to and from tags. imagecodecs handles pixels only."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

from bigenhance._formats import exif
from bigenhance._formats import tags as names
from bigenhance._formats.inventory import Inventory

KINDS = (b"iCCP", b"pHYs", b"gAMA", b"cHRM", b"sRGB", b"cICP", b"eXIf", b"tEXt", b"zTXt", b"iTXt")
LARGEST_CHUNK = 32 * 2**20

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
_HELD = (*_KEYWORDS, *_IN_EXIF, *_COLOUR, "resolution", "text")
_FIXED_POINT = 100_000


def take_tags(chunks: Inventory[bytes]) -> tuple[dict[str, Any], list[str]]:
    tags: dict[str, Any] = {}
    texts: dict[str, str] = {}
    notices = []
    taken = [(kind, data) for kind in KINDS for data in chunks.take_all(kind)]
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


def held(tags: Mapping[str, Any]) -> dict[str, Any]:
    """The tags that PNG can hold. Its chromaticities are unsigned, and ACES has a negative one."""
    kept = {name: tag for name, tag in tags.items() if name in _HELD}
    if not all(0 <= n * _FIXED_POINT < 2**31 for n in kept.get("chromaticities", ())):
        del kept["chromaticities"]
    return kept


def write_tags(tags: Mapping[str, Any]) -> bytes:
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
    inflated = stream.decompress(data, LARGEST_CHUNK)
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
