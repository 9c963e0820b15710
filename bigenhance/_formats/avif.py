"""Reads AVIF's primary picture, which can only be decoded whole (ISO/IEC 23008-12)."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from bigenhance._formats.base import Header, Inventory, Samples, Selection, Source
from bigenhance._formats.faults import unsupported
from bigenhance._formats.files import box_name, iso_boxes, metadata_tags, picture_axes, whole_source
from bigenhance._storage import storage

_ALPHA = b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha"
# Exif's orientation for each quarter turn, with no mirroring or with either of the two kinds.
_ORIENTATIONS = {None: (1, 8, 3, 6), 0: (4, 5, 2, 7), 1: (2, 7, 4, 5)}
_Boxes = list[tuple[bytes, bytes]]


def open_source(path: Path, selection: Selection) -> Source:
    data = storage.read_bytes(path)
    found = Inventory[bytes]("these parts of the AVIF file are not read: {}")
    for kind, content in _boxes(data):
        found.add(kind, content, "its later frames" if kind == b"moov" else box_name(kind))
    found.take_all(b"ftyp", b"mdat", b"free")
    meta = dict(_boxes((found.take(b"meta") or b"")[4:]))
    if b"pitm" not in meta:
        raise unsupported("AVIF with no still picture", "ffmpeg -i IN OUT/%06d.png")
    primary, properties = int.from_bytes(meta[b"pitm"][4:]), _properties(meta[b"iprp"])
    links = list(_links(meta.get(b"iref", b"")))
    tiles = [to for kind, origin, to in links if (kind, origin) == (b"dimg", primary)]
    alphas = [
        origin
        for kind, origin, to in links
        if (kind, to) == (b"auxl", primary) and _ALPHA in dict(properties[origin]).get(b"auxC", b"")
    ]
    parts = {primary, *alphas}
    parts |= {to for kind, origin, to in links if kind == b"dimg" and origin in parts}
    contents = dict(_contents(meta, data))
    for item, kind in _items(meta[b"iinf"]):
        if item not in parts:
            found.add(kind, contents.get(item, b""), f"item {item} ({box_name(kind)})")

    for kind, content in properties[primary]:
        key = b"prof" if content[:4] in (b"prof", b"rICC") and kind == b"colr" else kind
        found.add(key, content, box_name(kind))
    width, height = struct.unpack(">4xII", found.take(b"ispe") or b"")
    flags = (found.take(b"av1C") or dict(properties[tiles[0]])[b"av1C"])[2]
    bits = (12 if flags & 0x20 else 10) if flags & 0x40 else None
    channels = (1 if flags & 0x10 else 3) + bool(alphas)
    found.take_all(b"pixi", b"lsel", b"a1op", b"a1lx")
    tags, notices = _tags(found)

    axes, dtype = picture_axes((height, width), channels), np.dtype("u2" if bits else "u1")
    # libavif gives straight alpha, however it is stored.
    header = Header(axes, dtype, bits, channels - 1 if alphas else None)
    decode = partial(_decode, channels)
    source = whole_source(path, "AVIF", header, selection, decode, 6, len(data), tags)
    return replace(source, notices=tuple(notices), found=(found,))


def _decode(channels: int, data: bytes) -> Samples:
    pixels = np.atleast_3d(imagecodecs.avif_decode(data, index=0))
    return pixels if pixels.shape[2] == channels else pixels[..., [0, -1][:channels]]


def _tags(found: Inventory[bytes]) -> tuple[dict[str, Any], list[str]]:
    block, profile = found.take(b"Exif") or b"", found.take(b"prof") or b""
    block = block[4 + int.from_bytes(block[:4]) :]
    tags, notices = metadata_tags(block, found.take(b"mime"), profile[4:])
    turns, mirror = found.take(b"irot") or b"\0", found.take(b"imir")
    tags["orientation"] = _ORIENTATIONS[mirror[0] & 1 if mirror else None][turns[0] & 3]
    if tags["orientation"] == 1:
        del tags["orientation"]
    primaries, transfer = struct.unpack_from(">4xHH", found.take(b"colr") or bytes(8))
    if not profile and (primaries not in (0, 1, 2) or transfer not in (0, 2, 13)):  # not sRGB
        tags["cicp"] = [primaries, transfer, 0, 1]
    return tags, notices


def _boxes(data: bytes) -> _Boxes:
    return [(kind, data[a:b]) for kind, a, b in iso_boxes(BytesIO(data), 0, len(data))]


def _items(info: bytes) -> Iterator[tuple[int, bytes]]:
    """Each item's number and kind."""
    for _, entry in _boxes(info[8 if info[0] else 6 :]):
        yield struct.unpack_from(">4xI2x4s" if entry[0] > 2 else ">4xH2x4s", entry)


def _links(references: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each reference's kind, and the items that it leads from and to."""
    size = 4 if references[:1] == b"\1" else 2
    for kind, entry in _boxes(references[4:]):
        for at in range(size + 2, len(entry), size):
            yield kind, int.from_bytes(entry[:size]), int.from_bytes(entry[at : at + size])


def _properties(box: bytes) -> dict[int, _Boxes]:
    parts, found = dict(_boxes(box)), defaultdict(list)
    every, table = _boxes(parts[b"ipco"]), BytesIO(parts[b"ipma"])
    version, wide, count = struct.unpack(">B2xBI", table.read(8))
    for _ in range(min(count, len(box))):
        item, size = int.from_bytes(table.read(4 if version else 2)), 1 + wide % 2
        for _ in range(int.from_bytes(table.read(1))):
            if index := int.from_bytes(table.read(size)) % 2 ** (8 * size - 1):
                found[item].append(every[index - 1])
    return found


def _contents(meta: dict[bytes, bytes], data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each item's number and bytes."""
    table = BytesIO(meta[b"iloc"])

    def number(size: int) -> int:
        return int.from_bytes(table.read(size))

    version, _ = number(1), number(3)
    (offset, length), (base, index) = divmod(number(1), 16), divmod(number(1), 16)
    size = 4 if version > 1 else 2
    for _ in range(min(number(size), len(meta[b"iloc"]))):
        item, method, _, start = number(size), number(2 * bool(version)), number(2), number(base)
        stored, pieces = meta.get(b"idat", b"") if method else data, []
        for _ in range(number(2)):
            _, at, count = number(index * bool(version)), start + number(offset), number(length)
            pieces.append(stored[at : at + count])
        yield item, b"".join(pieces)
