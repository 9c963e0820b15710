"""The little that is read or written of containers without FFmpeg, which has no call for it."""

import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

from bigenhance._formats.faults import cut_short
from bigenhance._storage import storage

# Matroska's element IDs (RFC 9559).
_EBML, _SEGMENT, _TRACKS = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b"
_CRC, _VOID, _ENTRY, _VIDEO = b"\xbf", b"\xec", b"\xae", b"\xe0"
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"
_AS_RATIO = b"\x03"
_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"sidx", b"uuid")
_HEAD = 2**16  # bytes, within which FFmpeg starts the list of tracks


def check_whole(path: Path) -> None:
    """Refuse a file that is shorter than it says. FFmpeg would play it as far as it goes."""
    with storage.open_file(path) as file:
        size = file.seek(0, 2)
        if (declared := _declared_size(file, size)) > size:
            raise cut_short(f"it has {size:,} of at least {declared:,} bytes")


def _declared_size(file: BinaryIO, size: int) -> int:
    """Where the outermost parts of a Matroska, QuickTime, MP4 or AVI file end. Otherwise 0."""
    end = 0
    while end < size:
        file.seek(end)
        head, length = file.read(16).ljust(16, b"\0"), None
        if head.startswith((_EBML, _SEGMENT)):
            _, start, length = _element(head, 0)
            length = length and start + length
        elif head.startswith(b"RIFF") and head[4:8] != b"\xff" * 4:
            length = 8 + int.from_bytes(head[4:8], "little")
        elif head[4:8] in _BOXES:
            length = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
        if not length:  # a recording that was streamed does not know its length
            break
        end += length
    return end


def set_display_ratio(path: Path, ratio: Fraction) -> None:
    """Give the first track of FFmpeg's Matroska a display aspect ratio, which PyAV cannot pass on.

    The track's entry keeps its length, by giving up the padding that FFmpeg leaves in it.
    """
    with path.open("r+b") as file:
        head = file.read(_HEAD)
        at = 0
        while (found := _element(head, at))[0] != _TRACKS:
            at = found[1] + (0 if found[0] == _SEGMENT else found[2] or 0)
        file.seek(start := found[1])
        tracks = file.read(found[2] or 0)
        (_, _, crc), (_, entry, old), *_ = _children(tracks)
        display = (
            _coded(_DISPLAY_WIDTH, ratio.numerator.to_bytes(4))
            + _coded(_DISPLAY_HEIGHT, ratio.denominator.to_bytes(4))
            + _coded(_DISPLAY_UNIT, _AS_RATIO)
        )
        entry = b"".join(
            _coded(name, _without(_DISPLAY_UNIT, body) + display, 2) if name == _VIDEO else whole
            for name, body, whole in _children(_without(_VOID, entry))
        )
        rest = _coded(_ENTRY, entry, len(old) - len(entry) - 1) + tracks[len(crc) + len(old) :]
        file.seek(start)
        file.write(_coded(_CRC, zlib.crc32(rest).to_bytes(4, "little")) + rest)


def _element(data: bytes, at: int) -> tuple[bytes, int, int | None]:
    """An element's ID, where its body starts, and the body's length if that is known."""
    middle = at + 9 - data[at].bit_length()
    width = 9 - data[middle].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(data[middle : middle + width]) & unknown
    return data[at:middle], middle + width, None if length == unknown else length


def _children(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """The ID, body and whole of each element."""
    at = 0
    while at < len(data):
        name, start, length = _element(data, at)
        end = start + (length or 0)
        yield name, data[start:end], data[at:end]
        at = end


def _without(unwanted: bytes, data: bytes) -> bytes:
    return b"".join(whole for name, _, whole in _children(data) if name != unwanted)


def _coded(name: bytes, body: bytes, width: int = 1) -> bytes:
    """An element whose length takes ``width`` bytes."""
    assert 1 <= width <= 8
    assert len(body) < 2 ** (7 * width) - 1
    return name + (2 ** (7 * width) + len(body)).to_bytes(width) + body
