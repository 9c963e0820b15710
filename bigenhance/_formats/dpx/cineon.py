"""Reads Cineon code values unconverted. Header fields get the names of their DPX equivalents.

Its chromaticities, code ranges, offsets, pitch, gamma and device model are not carried. In 32-bit
cells, 12 bits and 10-bit grey are refused.
"""

import struct
from pathlib import Path
from typing import Any

from bigenhance._formats.base import Selection, Source
from bigenhance._formats.dpx import tags as dpx_tags
from bigenhance._formats.dpx.rows import (
    METHOD_A,
    METHOD_B,
    PACKED,
    RowReader,
    Rows,
    refuse_unreadable,
    row_source,
    row_stride,
)
from bigenhance._formats.dpx.tags import HEADER, Fields, FilmHeader, read_fields
from bigenhance._storage import storage

_HEADER = FilmHeader("Cineon", 1024)
# For each depth, Cineon's packing codes: 0 for none, then cells of 8, 16 and 32 bits in pairs,
# filled from the left and from the right.
_PACKINGS = {
    8: dict.fromkeys((0, 1, 2, 5, 6), METHOD_A),
    10: {0: PACKED, 5: METHOD_A, 6: METHOD_B},
    12: {0: PACKED, 3: METHOD_A, 4: METHOD_B},
    16: dict.fromkeys((0, 3, 4, 5, 6), METHOD_A),
}
_PLAIN = Fields(orientation=(192, "B"), description=(480, "200s"), frame_position=(1068, "I"))
_KEYCODE = Fields(
    manufacturer=(1024, "B"),
    film_type=(1025, "B"),
    perf_offset=(1026, "B"),
    prefix=(1028, "I"),
    count=(1032, "I"),
)
_OTHERS = Fields(
    file_name=(32, "100s"),
    source_file=(720, "100s"),
    device=(844, "64s"),
    device_serial=(940, "32s"),
    film_format=(1036, "32s"),
    film_rate=(1072, "f"),
    frame_id=(1076, "32s"),
    slate=(1108, "200s"),
)
_CREATED = Fields(date=(132, "12s"), time=(144, "12s"))
_PRINTING_DENSITY = 1


def open_source(path: Path, selection: Selection) -> Source:
    with storage.open_file(path, HEADER) as file:
        header, size = _HEADER.read(file)
        order = ">" if header[0] == 0x80 else "<"
        start, user, declared = struct.unpack_from(f"{order}I8xII", header, 4)
        (padding,) = struct.unpack_from(f"{order}I", header, 684)
        user, padding = (n % (2**32 - 1) for n in (user, padding))  # all ones is "undefined"
        start = start or HEADER + user
        fields = _HEADER.fields(header, start)
        rows = _rows(header, order, size - start)
        stride = row_stride(rows, start, padding, size, declared)
        carried, notices = dpx_tags.read_user_data(file, user, start)
    tags = _tags(fields, rows) | carried
    reader = RowReader(path.absolute(), rows, start, stride)
    return row_source(path, "Cineon", reader, selection, tags, notices)


def _rows(header: bytes, order: str, stored: int) -> Rows:
    channels, (interleave, packing, signed) = header[193], header[680:683]
    if not 1 <= channels <= 8:
        raise ValueError(f"{channels} channels")
    forms = {struct.unpack_from(f"{order}BxII", header, 198 + 28 * c) for c in range(channels)}
    bits, width, height = min(forms)
    packing &= 0x7F
    method = _PACKINGS.get(bits, {}).get(packing)
    rows = Rows((height, width), channels, bits, order, method or PACKED)
    # Writers disagree on what else a 32-bit cell holds, unless it is three 10-bit colours.
    cell_a_pixel = height * width * -(-channels * bits // 32) * 4
    roomy = bits != 10 and stored >= cell_a_pixel > height * rows.padded
    unreadable = {
        f"{channels} channels": channels not in (1, 3),
        "channels of unlike size or depth": len(forms) > 1,
        "channels stored apart": channels > 1 and interleave in (1, 2),
        "signed samples": signed == 1,
        f"{bits}-bit samples in packing {packing}": method is None or (packing > 4 and roomy),
        "10-bit grey samples": bits == 10 and channels == 1 and packing > 4,
    }
    refuse_unreadable("Cineon", unreadable, "convert it with oiiotool or ImageMagick")
    return rows


def _tags(header: bytes, rows: Rows) -> dict[str, Any]:
    order = rows.order
    tags, others = read_fields(header, order, _PLAIN), read_fields(header, order, _OTHERS)
    keycode = read_fields(header, order, _KEYCODE)
    if any(keycode.values()):
        digits = {name: struct.calcsize(kind) for name, (_, kind) in dpx_tags.KEYCODE.items()}
        tags["keycode"] = {name: str(n).zfill(digits[name]) for name, n in keycode.items()}
    if created := read_fields(header, order, _CREATED):
        others["created"] = ":".join(created.values())
    if header[196:198] == b"\0\1":  # the first channel is red printing density
        others |= {"transfer": _PRINTING_DENSITY, "colorimetric": _PRINTING_DENSITY}
    return dpx_tags.with_dpx_fields(tags, others | {"bits": rows.bits}, order)
