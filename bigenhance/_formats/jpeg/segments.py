"""JPEG's marker segments to and from tags, and the mask that GDAL appends to a file."""

import mmap
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bigenhance._formats import containers, exif
from bigenhance._formats import tags as names
from bigenhance._formats.base import Samples
from bigenhance._formats.faults import cut_short
from bigenhance._formats.inventory import Inventory
from bigenhance._numerics.windows import Shape

START_OF_SCAN = 0xDA
_APPLICATION, _COMMENT = 0xE0, 0xFE
_ROOM = 65_533  # bytes in a segment
_JFIF, _ADOBE, _PHOTOSHOP = b"JFIF\0", b"Adobe", b"Photoshop 3.0\0"
_XMP, _ICC = b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
_IPTC, _IPTC_DIGEST, _DENSITY = 0x0404, 0x0425, 0x03ED  # Photoshop's resources


def walk(data: mmap.mmap | bytes) -> Iterator[tuple[int, int, int]]:
    """The marker, start and stop of each segment, as far as the first scan's header."""
    position = 2
    while 0 <= (position := data.find(b"\xff", position)) <= len(data) - 4:
        if (marker := data[position + 1]) in (0x00, 0xFF):
            position += 1
            continue
        start = position + 4
        position += 2 + int.from_bytes(data[position + 2 : start])
        yield marker, start, position
        if marker == START_OF_SCAN:
            return
    raise cut_short(f"its {len(data):,} bytes end before any pixel data")


def inventory(data: mmap.mmap | bytes) -> Inventory[bytes]:
    """The segments that do not code the picture: by their identifier, and without it."""
    found = Inventory[bytes]("these parts of the JPEG file are not carried: {}")
    for marker, start, stop in walk(data):
        content = data[start:stop]
        known = (_JFIF, _ADOBE, _PHOTOSHOP, _XMP, _ICC, exif.PREFIX)
        if marker == _COMMENT:
            found.add(_COMMENT, content)
        elif marker >= _APPLICATION:
            key = next((key for key in known if content.startswith(key)), b"")
            word = content.partition(b"\0")[0][:40].decode("ascii", "ignore")
            name = f"APP{marker - _APPLICATION} {word if word.isprintable() else ''}".strip()
            found.add(key, content[len(key) :], name)
    return found


def take_tags(found: Inventory[bytes]) -> tuple[dict[str, Any], list[str]]:
    profile = b"".join(piece[2:] for piece in sorted(found.take_all(_ICC)))
    tags, notices = containers.metadata(found.take(exif.PREFIX), found.take(_XMP), profile)
    if len(jfif := found.take(_JFIF) or b"") >= 9:
        unit, x, y, thumbnail = struct.unpack_from(">2xBHHH", jfif)
        tags = names.resolution(x, y, {1: "inch", 2: "cm"}.get(unit)) | tags
        if thumbnail:
            found.add("thumbnail", jfif, "a JFIF thumbnail")
    found.take(_ADOBE)  # it tells the decoder how colour is stored
    for code, content in _resources(b"".join(found.take_all(_PHOTOSHOP))):
        found.add(code, content, f"Photoshop resource {code}")
    found.take_all(_IPTC_DIGEST, *[_DENSITY] * ("resolution" in tags))
    if iptc := found.take(_IPTC):
        tags["iptc"] = names.encoded(iptc)
    if comment := "\n".join(map(names.as_text, found.take_all(_COMMENT))):
        tags["comment"] = comment
    return tags, notices


def _resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while data.startswith(b"8BIM", at) and at + 12 <= len(data):
        start = at + 6 + (data[at + 6] + 2) // 2 * 2 + 4  # past a name of even length
        length = int.from_bytes(data[start - 4 : start])
        yield int.from_bytes(data[at + 4 : at + 6]), data[start : start + length]
        at = start + length + length % 2


def write_tags(tags: Mapping[str, Any]) -> tuple[bytes, list[str]]:
    """Segments for the tags, and the names of those that fit."""
    # If one block cannot hold all of Exif, the longest tags are left out.
    fitting = sorted((name for name in exif.HELD if name in tags), key=lambda n: len(str(tags[n])))
    while len(block := exif.block({name: tags[name] for name in fitting})) > _ROOM - len(
        exif.PREFIX
    ):
        fitting.pop()
    segments = [(1, exif.PREFIX + block)] if block else []

    profile, piece = names.decoded(tags.get("icc_profile", "")), _ROOM - len(_ICC) - 2
    pieces = [profile[at : at + piece] for at in range(0, len(profile), piece)]
    if len(pieces) < 256:
        segments += [(2, _ICC + bytes([n, len(pieces)]) + p) for n, p in enumerate(pieces, start=1)]
        fitting.append("icc_profile")
    iptc = names.decoded(tags.get("iptc", ""))
    resource = struct.pack(">4sH2xI", b"8BIM", _IPTC, len(iptc)) + iptc + bytes(len(iptc) % 2)
    for name, number, content in (
        ("xmp", 1, _XMP + tags.get("xmp", "").encode()),
        ("iptc", 13, _PHOTOSHOP + resource),
        ("comment", _COMMENT - _APPLICATION, tags.get("comment", "").encode()),
    ):
        if name in tags and len(content) <= _ROOM:
            segments.append((number, content))
            fitting.append(name)
    heads = (struct.pack(">BBH", 0xFF, _APPLICATION + n, len(c) + 2) + c for n, c in segments)
    return b"".join(heads), fitting


def read_mask(trailer: bytes, length: int, image: Shape) -> Samples | None:
    """The mask in what follows a JPEG of ``length`` bytes: deflated bits, then that length."""
    if trailer[-4:] != length.to_bytes(4, "little"):
        return None
    count = image[0] * image[1]
    try:
        packed = zlib.decompressobj().decompress(trailer[:-4], -(-count // 8))
    except zlib.error:
        return None
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")[:count]
    return bits.reshape(image) if len(bits) == count else None


def write_mask(valid: Samples, length: int) -> bytes:
    return zlib.compress(np.packbits(valid, bitorder="little").data) + length.to_bytes(4, "little")
