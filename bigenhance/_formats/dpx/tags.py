"""The descriptive fields of a DPX header (SMPTE 268M), to and from tags.

==============  ===============================================================================
timecode        "HH:MM:SS:FF": the eight hexadecimal digits as stored, so flags survive
keycode         text under manufacturer, film_type, perf_offset, prefix and count
frame_rate      a number; likewise frame_position
user_data       deflated, then base64: it is mostly zeros, and each frame of a reel has its own
dpx             every other field by name, with bits and byte_order
==============  ===============================================================================
"""

import re
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from io import SEEK_END
from math import isfinite
from typing import IO, Any, BinaryIO

from bigenhance._formats.faults import cut_short
from bigenhance._formats.tags import as_text, decoded, encoded
from bigenhance._formats.video.timing import timecode_number


class Fields(dict[str, tuple[int, str]]):
    """Each name's offset and struct format, in the order of the offsets."""

    @cached_property
    def layout(self) -> str:
        """One struct format for them all: a long reel has millions of fields."""
        layout = ""
        for offset, kind in self.values():
            layout += f"{offset - struct.calcsize(f'<{layout}')}x{kind}"
        return layout

    @cached_property
    def unset(self) -> list[Any]:
        """The usual undefined value of each: no text, or all bits set."""
        sizes = ((kind, struct.calcsize(kind)) for _, kind in self.values())
        return [
            bytes(n) if "s" in kind else 256**n - 1 if kind != "f" else None for kind, n in sizes
        ]


HEADER = 2048
_MOST_USER_DATA = 2**24
_ORIENTATIONS = (1, 2, 4, 3, 5, 6, 8, 7)  # TIFF's code for each of DPX's and Cineon's
_PLAIN = Fields(
    copyright=(460, "200s"),
    description=(820, "32s"),
    frame_position=(1712, "I"),
)
KEYCODE = Fields(
    manufacturer=(1664, "2s"),
    film_type=(1666, "2s"),
    perf_offset=(1668, "2s"),
    prefix=(1670, "6s"),
    count=(1676, "4s"),
)
_OTHERS = Fields(
    file_name=(36, "100s"),
    created=(136, "24s"),
    creator=(160, "100s"),
    project=(260, "200s"),
    low_code=(784, "I"),
    low_quantity=(788, "f"),
    high_code=(792, "I"),
    high_quantity=(796, "f"),
    transfer=(801, "B"),
    colorimetric=(802, "B"),
    x_offset=(1408, "I"),
    y_offset=(1412, "I"),
    x_centre=(1416, "f"),
    y_centre=(1420, "f"),
    original_width=(1424, "I"),
    original_height=(1428, "I"),
    source_file=(1432, "100s"),
    source_date=(1532, "24s"),
    device=(1556, "32s"),
    device_serial=(1588, "32s"),
    border_left=(1620, "H"),
    border_right=(1622, "H"),
    border_top=(1624, "H"),
    border_bottom=(1626, "H"),
    aspect_x=(1628, "I"),
    aspect_y=(1632, "I"),
    scanned_width=(1636, "f"),
    scanned_height=(1640, "f"),
    film_format=(1680, "32s"),
    sequence_length=(1716, "I"),
    held_count=(1720, "I"),
    film_rate=(1724, "f"),
    shutter_angle=(1728, "f"),
    frame_id=(1732, "32s"),
    slate=(1764, "100s"),
    user_bits=(1924, "I"),
    interlace=(1928, "B"),
    field_number=(1929, "B"),
    video_signal=(1930, "B"),
    horizontal_rate=(1932, "f"),
    vertical_rate=(1936, "f"),
    video_rate=(1940, "f"),
    time_offset=(1944, "f"),
    gamma=(1948, "f"),
    black_level=(1952, "f"),
    black_gain=(1956, "f"),
    breakpoint=(1960, "f"),
    white_level=(1964, "f"),
    integration_time=(1968, "f"),
)
_CODED = Fields(orientation=(768, "H"), timecode=(1920, "I"))
# FFmpeg takes these names to mean that 10-bit rows are not padded to whole words.
UNPADDED_SCANNERS = {"creator": (160, b"Lasergraphics Inc."), "device": (1556, b"Scanity")}
SUPPORTED_TAGS = (*_PLAIN, *_CODED, "keycode", "frame_rate", "user_data", "date", "dpx")


def read_fields(header: bytes, order: str, fields: Fields) -> dict[str, Any]:
    """The values of the defined ``fields``. An undefined field has all bits set, or no text."""
    found = {}
    values = struct.unpack_from(order + fields.layout, header)
    for name, value, unset in zip(fields, values, fields.unset, strict=True):
        if value == unset:
            continue
        if type(value) is bytes:
            if text := value.partition(b"\0")[0].rstrip(b"\xff"):
                found[name] = as_text(text)
        elif isfinite(value):
            found[name] = value
    return found


def read_tags(header: bytes, order: str) -> dict[str, Any]:
    tags = read_fields(header, order, _PLAIN) | read_fields(header, order, _CODED)
    if "timecode" in tags:
        tags["timecode"] = timecode_text(tags["timecode"])
    if keycode := read_fields(header, order, KEYCODE):
        tags["keycode"] = keycode
    return with_dpx_fields(tags, read_fields(header, order, _OTHERS), order)


def with_dpx_fields(tags: dict[str, Any], others: dict[str, Any], order: str) -> dict[str, Any]:
    """Add ``others`` as the tag ``dpx``, and convert orientation, frame rate and date to tags."""
    if (code := tags.pop("orientation", 0)) in range(1, 8):
        tags["orientation"] = _ORIENTATIONS[code]
    rates = (others.get(name, 0) for name in ("film_rate", "video_rate"))
    if rate := next((rate for rate in rates if 0.01 < rate < 1e6), None):
        tags["frame_rate"] = rate
    if date := re.match(r"(\d{4}:\d\d:\d\d)[: ](\d\d:\d\d:\d\d)", others.get("created", "")):
        tags["date"] = " ".join(date.groups())
    return tags | {"dpx": others | {"byte_order": "big" if order == ">" else "little"}}


def read_user_data(file: BinaryIO, length: int, start: int) -> tuple[dict[str, str], list[str]]:
    """The ``user_data`` tag and notices. The data lies between the header and byte ``start``."""
    if length in (0, 2**32 - 1):
        return {}, []
    if length > min(start - HEADER, _MOST_USER_DATA):
        return {}, ["the user data overlaps the pixels or is too long, and is not carried"]
    file.seek(HEADER)
    return {"user_data": encoded(zlib.compress(file.read(length)))}, []


def user_data(tags: Mapping[str, Any]) -> bytes:
    return zlib.decompressobj().decompress(decoded(tags.get("user_data", "")), _MOST_USER_DATA)


def timecode_text(stored: int) -> str:
    return stored.to_bytes(4).hex(":")


def write_tags(tags: Mapping[str, Any], order: str, bits: int) -> tuple[bytearray, list[str]]:
    """A header with the tags filled in but not yet the file's layout, and notices."""
    others = dict(tags.get("dpx", {}))
    if others.get("bits") != bits:  # the reference codes hold only at the input's bit depth
        others = {k: v for k, v in others.items() if k not in ("low_code", "high_code")}
    if "date" in tags:
        others.setdefault("created", tags["date"].replace(" ", ":"))
    if "frame_rate" in tags and others.get("video_rate") != tags["frame_rate"]:
        others["film_rate"] = tags["frame_rate"]
    coded = {"orientation": _ORIENTATIONS.index(tags.get("orientation", 1))}
    if "timecode" in tags:
        coded["timecode"] = timecode_number(tags)

    header, notices = bytearray(HEADER), []
    groups = (_PLAIN, tags), (KEYCODE, tags.get("keycode", {})), (_OTHERS, others), (_CODED, coded)
    for fields, values in groups:
        for name, (offset, kind) in fields.items():
            size, value = struct.calcsize(kind), values.get(name)
            if kind.endswith("s"):
                text = str(value or "").encode()
                if len(text) > size:
                    notices.append(f"DPX output holds only the first {size} bytes of the {name}")
                struct.pack_into(kind, header, offset, text[:size].decode(errors="ignore").encode())
            elif value is None:
                header[offset : offset + size] = b"\xff" * size
            else:
                struct.pack_into(order + kind, header, offset, value)
    return header, notices


# --- The header as a whole: a generic part, then parts that may be left out ---


@dataclass(frozen=True)
class FilmHeader:
    format: str
    generic: int  # bytes in the generic part, which every file has

    def read(self, file: IO[bytes]) -> tuple[bytes, int]:
        """The file's first ``HEADER`` bytes, and its size."""
        header, size = file.read(HEADER), file.seek(0, SEEK_END)
        if size < self.generic:
            raise cut_short(f"its {size:,} bytes end inside the {self.format} header")
        return header, size

    def fields(self, header: bytes, start: int) -> bytes:
        """The header, with every byte from ``start`` (the first pixel) on set to "undefined"."""
        if start < self.generic:
            raise ValueError(f"the pixels would start inside it, at byte {start}")
        return header[:start].ljust(HEADER, b"\xff")
