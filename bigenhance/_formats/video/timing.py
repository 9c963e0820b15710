"""The frame rate and timecode of any reel, from its tags. This needs no PyAV."""

import re
from collections.abc import Mapping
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
    text, each = str(first_tags(details).get("timecode")), details.coords.get("timecode")
    # Some programs count single frames at any rate. Of two frames in pairs, one has the flag.
    two = [text, *(each.values.ravel()[1:2] if each else ())]
    in_pairs = any(_stored(str(own)) & _pair_flag(rate) for own in two)
    return plain_timecode(text, rate, in_pairs)


def timecode_number(tags: Mapping[str, Any]) -> int:
    """A frame's timecode as SMPTE 12M's 32 bits, which DPX and OpenEXR store."""
    text, rate = tags["timecode"], Fraction(tags.get("video", {}).get("rate", 0))
    if flag := _pair_flag(rate):  # only a video's timecode is not yet as stored
        pair, second = divmod(int(text[9:]), 2)
        return _stored(f"{text[:9]}{pair:02}") | flag * second | _DROP_FLAG * (";" in text)
    return int(re.sub("[:;]", "", text), 16) | _DROP_FLAG * (";" in text)


def _pair_flag(rate: Fraction) -> int:
    """At 48 to 60 a second, SMPTE 12M counts pairs of frames, and this bit marks the second."""
    return 0 if not 40 < rate <= 60 else 1 << 31 if rate == 50 else 1 << 23


def _stored(text: str) -> int:
    return (
        int(re.sub("[:;.]", "", text), 16) if _TIMECODE.fullmatch(text) and len(text) == 11 else 0
    )


def plain_timecode(text: str, rate: Fraction, in_pairs: bool = False) -> str | None:
    """A timecode without the flags that DPX keeps among its digits, or None if it is not valid."""
    if not (found := _TIMECODE.fullmatch(text)):
        return None
    stored = [int(found[n], 16) for n in (1, 2, 3, 5)]
    masks = _DIGITS if rate <= 40 or in_pairs else (*_DIGITS[:3], 0xFFF)
    digits = [f"{byte & mask:02x}" for byte, mask in zip(stored, masks, strict=True)]
    if in_pairs and digits[3].isdecimal():
        digits[3] = f"{2 * int(digits[3]) + bool(_stored(text) & _pair_flag(rate)):02}"
    limits = zip(digits, (24, 60, 60, round(rate)), strict=True)
    if not all(each.isdecimal() and int(each) < limit for each, limit in limits):
        return None
    drops = rate in _DROPPING and (found[4] != ":" or stored[3] & ~masks[3] & _DROP_FLAG)
    return ":".join(digits[:3]) + (";" if drops else ":") + digits[3]


def frame_count(timecode: str, rate: Fraction) -> int:
    """The frames from midnight to a plain timecode."""
    hours, minutes, seconds, frames = map(int, re.split("[:;]", timecode))
    minutes += 60 * hours
    # Drop-frame leaves out the first numbers of each minute, except every tenth minute.
    dropped = _dropped(timecode, rate) * (minutes - minutes // 10)
    return (60 * minutes + seconds) * round(rate) + frames - dropped


def frames_a_day(timecode: str, rate: Fraction) -> int:
    return frame_count(f"24:00:00{timecode[8]}00", rate)


def _dropped(timecode: str, rate: Fraction) -> int:
    return round(rate) // 15 * (";" in timecode)


def timecodes(first: str, rate: Fraction, count: int) -> list[str]:
    """The timecodes of ``count`` frames, from a plain one. They start again at midnight."""
    second, sign = round(rate), first[8]
    start, dropped = frame_count(first, rate), _dropped(first, rate)
    tens, rest = np.divmod(start + np.arange(count), 600 * second - 9 * dropped)
    rest += dropped * (np.maximum(rest - dropped, 0) // (60 * second - dropped))
    whole, parts = np.divmod(600 * second * tens + rest, second)
    return [
        f"{s // 3600 % 24:02}:{s // 60 % 60:02}:{s % 60:02}{sign}{part:02}"
        for s, part in zip(whole.tolist(), parts.tolist(), strict=True)
    ]
