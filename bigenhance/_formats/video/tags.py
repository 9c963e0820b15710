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

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from bigenhance._formats.tags import resolution
from bigenhance._formats.video.decoding import Decoded
from bigenhance._formats.video.index import INTERLACED
from bigenhance._formats.video.pixels import LIMITED, RGB, UNSPECIFIED, Coding
from bigenhance._formats.video.timing import plain_timecode
from bigenhance._formats.video.traits import aspect_and_fields, own_timecode

TEXTS = ("title", "description", "artist", "copyright")
HELD = (*TEXTS, "frame_rate", "timecode", "orientation", "cicp", "video")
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
        if stated := next(timecodes, own_timecode(first)):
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
