"""What a video says of its picture, to and from tags.

==============  ===============================================================================
frame_rate      a number, as for DPX
timecode        of the first frame, with ``;`` before the frames for drop-frame
resolution      a bare ratio, for pixels that are not square
cicp            primaries and transfer, as in PNG; likewise ``orientation``
video           ``rate`` as a ratio, FFmpeg's ``field_order``, ``matrix`` and ``range``, and
                ``aspect_unknown``; ``bits`` for grey or RGB of limited range
==============  ===============================================================================
"""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from bigenhance._formats.base import Inventory
from bigenhance._formats.tags import resolution
from bigenhance._formats.video.index import INTERLACED
from bigenhance._formats.video.library import Decoded, av, descriptions, verbose_log
from bigenhance._formats.video.pixels import LIMITED, RGB, UNSPECIFIED, Coding
from bigenhance._formats.video.timing import plain_timecode

TEXTS = ("title", "description", "artist", "copyright")
SUPPORTED_TAGS = (*TEXTS, "frame_rate", "timecode", "orientation", "cicp", "video")
# Degrees clockwise, for Matroska's tag. MediaConch refuses the element that is meant for them.
DEGREES = {3: "180", 6: "90", 8: "270"}
# The corner of a display matrix, for each of TIFF's orientations.
_TURNS = {
    1: (1, 0, 0, 1),
    2: (-1, 0, 0, 1),
    3: (-1, 0, 0, -1),
    4: (1, 0, 0, -1),
    5: (0, 1, 1, 0),
    6: (0, 1, -1, 0),
    7: (0, -1, -1, 0),
    8: (0, -1, 1, 0),
}


def read_tags(
    stream: Any, first: Decoded, coding: Coding, rate: Fraction | None
) -> tuple[dict[str, Any], list[str]]:
    """Tags and notices, from a stream and its first frame."""
    container, frame, notices = stream.container, first.frame, []
    texts = _lowered(container.metadata)
    tags: dict[str, Any] = {name: texts[name] for name in TEXTS if texts.get(name)}
    video: dict[str, Any] = {"matrix": coding.matrix, "range": coding.range}
    if (coding.matrix, coding.range) == (RGB, LIMITED):
        video["bits"] = coding.bits
    if rate:
        tags["frame_rate"], video["rate"] = float(rate), str(rate)
        places = (_lowered(each.metadata) for each in (stream, container, *container.streams.data))
        timecodes = (place["timecode"] for place in places if "timecode" in place)
        if stated := next(timecodes, _own_timecode(first)):
            if timecode := plain_timecode(stated, rate):
                tags["timecode"] = timecode
            else:
                notices.append(f"the timecode {stated} does not fit the rate, and is not carried")
    if order := _field_order(stream, frame):
        video["field_order"] = order
    if aspect := stream.sample_aspect_ratio:
        tags |= resolution(aspect.denominator, aspect.numerator, None)
    else:
        video["aspect_unknown"] = True
    colours = [frame.color_primaries, frame.color_trc]
    if colours != [UNSPECIFIED] * 2:
        tags["cicp"] = [*colours, RGB, 1]
    degrees = _lowered(stream.metadata).get("rotate")
    if turn := next((n for n, own in DEGREES.items() if own == degrees), None):
        tags["orientation"] = turn
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        corner = np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]]
        signs = tuple(np.sign(corner) * (np.abs(corner) > 16))
        if (turn := next((n for n, own in _TURNS.items() if own == signs), None)) is None:
            notices.append(f"the rotation by {frame.rotation} degrees is not carried")
        elif turn != 1:
            tags["orientation"] = turn
    return tags | {"video": video}, notices


def pixel_aspect(tags: Mapping[str, Any]) -> Fraction:
    """A pixel's width over its height, or 0 for a video that does not say."""
    if tags.get("video", {}).get("aspect_unknown"):
        return Fraction(0)
    dpx, dots = tags.get("dpx", {}), tags.get("resolution")
    wide, tall = (dots["y"], dots["x"]) if dots else (dpx.get("aspect_x"), dpx.get("aspect_y"))
    ratio = Fraction(wide / tall).limit_denominator(10_000) if wide and tall else Fraction(1)
    return ratio if 0.1 < ratio < 10 else Fraction(1)


def display_matrix(orientation: int) -> list[int]:
    a, b, c, d = (n << 16 for n in _TURNS[orientation])
    return [a, b, 0, c, d, 0, 0, 0, 1 << 30]


def _lowered(metadata: Mapping[str, str]) -> dict[str, str]:
    """Tags by their names in lower case, with any bytes that are not UTF-8 replaced."""
    return {
        name.lower(): text.encode(errors="surrogateescape").decode(errors="replace")
        for name, text in metadata.items()
    }


def _field_order(stream: Any, frame: Any) -> str | None:
    stated = INTERLACED.get(stream.codec_context.field_order)
    if stated or not frame.interlaced_frame:
        return stated
    return "tb" if aspect_and_fields(frame)[1] == "T" else "bt"  # DV says it only in its frames


# --- What one frame says of itself, which may differ from what its stream says ---

FIELDS = {"P": "progressive", "T": "top field first", "B": "bottom field first"}
_SHOWINFO = re.compile(r"sar:(\d+)/(\d+) .* i:(\w)")
# In DV (IEC 61834), packs of five bytes start with their kind. Blocks have 80 bytes.
_DV_TIMECODE, _DV_CAPTIONS = 0x13, 0x65
_SUBCODE = 80 + 6
_VIDEO_PACKS = [80 * block + 3 + 5 * pack for block in (3, 4, 5) for pack in range(15)]


def aspect_and_fields(frame: Any) -> tuple[str, str]:
    """The pixel aspect and a key of ``FIELDS``. PyAV shows them only to filters."""
    graph, size = av.filter.Graph(), f"{frame.width}x{frame.height}"
    graph.threads = 1
    source = graph.add("buffer", video_size=size, pix_fmt=frame.format.name, time_base="1")
    graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink"))
    graph.configure()
    with verbose_log(), av.logging.Capture() as lines:
        graph.push(frame)
        graph.pull()
    [(wide, tall, fields)] = _SHOWINFO.findall("".join(text for _, _, text in lines))
    return f"{wide}:{tall}" if int(wide) else "unknown", fields


def dv_timecode(decoded: Decoded) -> str | None:
    """As stored, with flags among its digits. FFmpeg reads it only from a bare DV file."""
    pack = _dv_pack(decoded, _SUBCODE)
    return pack[:0:-1].hex(":") if pack[0] == _DV_TIMECODE else None


def _own_timecode(decoded: Decoded) -> str | None:
    """The timecode in the picture's data. Encoders that are given none count from zero."""
    text = dv_timecode(decoded) or decoded.frame.metadata.get("timecode")
    return text if text and text.strip("0:;") else None


def _has_dv_captions(decoded: Decoded) -> bool:
    packs = (_dv_pack(decoded, at) for at in _VIDEO_PACKS)
    return any(pack[0] == _DV_CAPTIONS and pack[1:].strip(b"\0\x80\xff") for pack in packs)


def _dv_pack(decoded: Decoded, at: int) -> bytes:
    packet = decoded.latest
    is_dv = packet is not None and packet.stream.codec_context.name == "dvvideo"
    return bytes(memoryview(packet)[at : at + 5]) if is_dv else bytes(5)


# --- Side data, which is listed so that a notice can name it ---

_SIDE_DATA_NAMES = {
    "A53_CC": "closed captions",
    "AFD": "the active format description",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DOVI_METADATA": "Dolby Vision data",
    "DOVI_RPU_BUFFER": "Dolby Vision data",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "ICC_PROFILE": "an ICC profile",
    "MASTERING_DISPLAY_METADATA": "HDR mastering data",
    "S12M_TIMECODE": "the frames' own timecodes",
}
# The rotation, which is a tag, and what encoders put in nearly every stream.
_NO_LOSS = ("DISPLAYMATRIX", "GOP_TIMECODE", "PANSCAN", "SEI_UNREGISTERED")
_CROP = re.compile(r"^ +Frame Cropping: (\d+)/(\d+)/(\d+)/(\d+)", re.MULTILINE)


def side_data(decoded: Decoded) -> list[str]:
    """The names of what a frame has beside its pixels."""
    kinds = [kind.name for kind in decoded.frame.side_data.keys()]  # noqa: SIM118
    kinds += ["A53_CC"] * _has_dv_captions(decoded)
    return [
        _SIDE_DATA_NAMES.get(k, k.lower().replace("_", " ")) for k in kinds if k not in _NO_LOSS
    ]


def find_extras(stream: Any, first: Decoded) -> Inventory[Any]:
    """The first frame's side data, and the container's crop."""
    found = Inventory[Any]("these parts of the video are not carried: {}")
    for name in side_data(first):
        found.add(name, None)
    crop = _CROP.search(descriptions(stream.container).get(stream.index, ""))
    if crop and any(map(int, crop.groups())):
        sides = "{} left, {} right, {} top and {} bottom".format(*crop.groups())
        found.add("crop", crop[0], f"a crop of {sides} (whole frames are read)")
    return found
