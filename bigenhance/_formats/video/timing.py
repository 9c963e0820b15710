"""The frame rate and timecode of any reel, from its tags. This needs no PyAV."""

import re
from fractions import Fraction
from typing import Any

import numpy as np

from bigenhance._formats.base import Details
from bigenhance._formats.sequence import tags as sequence_tags

FRAME_TIME = "frame_time"  # the coordinate of a variable rate: seconds after the first frame
_TIMECODE = re.compile(r"([0-9a-f]{2}):([0-9a-f]{2}):([0-9a-f]{2})([:;.])([0-9a-f]{2,3})")
_DROP_FLAG = 0x40  # in the frames' byte of SMPTE 12M, which DPX and OpenEXR store
_DROPPING = (Fraction(30000, 1001), Fraction(60000, 1001))
_DIGITS = (0x3F, 0x7F, 0x7F, 0x3F)  # the bits of each byte that are not flags


def exact_rate(rate: float | Fraction) -> Fraction:
    """The ratio that a rounded rate stands for: 24000/1001 for 23.976 or 23.98."""
    given = Fraction(rate)
    television = Fraction(1000 * round(given), 1001)
    if round(given) in (24, 30, 48, 60, 120) and abs(given - television) < 0.005:
        return television
    return given.limit_denominator(1001 if given > 1 else 10**6)


def first_tags(details: Details) -> dict[str, Any]:
    """The tags of a reel's first frame: those of all frames, and its own."""
    own = [each for each in details.coords.values() if sequence_tags.holds_a_tag(each)]
    return sequence_tags.nested(sequence_tags.of_frame(own, 0), details.tags)


def frame_rate(details: Details) -> Fraction | None:
    """Frames a second, if the reel says. For a variable rate, it is the usual one."""
    tags = first_tags(details)
    if ratio := tags.get("video", {}).get("rate"):
        return Fraction(ratio)
    return exact_rate(tags["frame_rate"]) if tags.get("frame_rate", 0) > 0 else None


def first_timecode(details: Details, rate: Fraction) -> str | None:
    """The first frame's timecode, with ``;`` for drop-frame, if it has one that fits the rate."""
    return plain_timecode(str(first_tags(details).get("timecode")), rate)


def plain_timecode(text: str, rate: Fraction) -> str | None:
    """A timecode without the flags that DPX keeps among its digits, or None if it is not valid."""
    if not (found := _TIMECODE.fullmatch(text)):
        return None
    stored = [int(found[n], 16) for n in (1, 2, 3, 5)]
    masks = _DIGITS if rate <= 40 else (*_DIGITS[:3], 0xFFF)
    digits = [f"{byte & mask:02x}" for byte, mask in zip(stored, masks, strict=True)]
    limits = zip(digits, (24, 60, 60, round(rate)), strict=True)
    if not all(each.isdecimal() and int(each) < limit for each, limit in limits):
        return None
    drops = rate in _DROPPING and (found[4] != ":" or stored[3] & ~masks[3] & _DROP_FLAG)
    return ":".join(digits[:3]) + (";" if drops else ":") + digits[3]


def timecodes(first: str, rate: Fraction, count: int) -> list[str]:
    """The timecodes of ``count`` frames, from a plain one. They start again at midnight."""
    hours, minutes, seconds, frames = map(int, re.split("[:;]", first))
    second, sign = round(rate), first[8]
    # Drop-frame leaves out the first numbers of each minute, except every tenth minute.
    dropped, minutes = second // 15 * (sign == ";"), 60 * hours + minutes
    start = (60 * minutes + seconds) * second + frames - dropped * (minutes - minutes // 10)
    tens, rest = np.divmod(start + np.arange(count), 600 * second - 9 * dropped)
    rest += dropped * (np.maximum(rest - dropped, 0) // (60 * second - dropped))
    whole, parts = np.divmod(600 * second * tens + rest, second)
    return [
        f"{s // 3600 % 24:02}:{s // 60 % 60:02}:{s % 60:02}{sign}{part:02}"
        for s, part in zip(whole.tolist(), parts.tolist(), strict=True)
    ]
