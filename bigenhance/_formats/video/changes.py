"""Finds where a stream's tags change. Outputs have one set of tags, which is the first frame's."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from contextlib import closing, suppress
from fractions import Fraction
from itertools import pairwise
from math import prod
from typing import Any

from bigenhance._formats.video import timing, traits
from bigenhance._formats.video.decoding import Decoded
from bigenhance._formats.video.extras import side_data
from bigenhance._formats.video.library import Damage
from bigenhance._formats.video.pixels import LIMITED, RGB
from bigenhance._formats.video.reader import Cursor, VideoReader

Seen = dict[int, dict[str, Any]]  # by frame and trait
# Opening a video decodes about this much of it: a second or two of work.
_MOST_FRAMES, _MOST_STORED, _MOST_SAMPLES = 1024, 2**25, 2**29
_NAMED = 3  # changes of each trait
_TIMECODE = "timecode"
_TAGS = (
    "pixel aspect",
    "field order",
    "code of primaries",
    "code of transfer",
    "range",
    "rotation",
)


def find_changes(
    reader: VideoReader, starts: Sequence[int], size: int, rate: Fraction | None
) -> tuple[list[str], list[str]]:
    """Notices of tags that change, and the names of extras that the first frame lacks.

    A long stream is sampled at key frames. Each change is then narrowed down to its frame.
    ``rate`` is that of the timecode, if there is one.
    """
    samples = reader.coding.channels * prod(reader.coding.image)
    most = min(_MOST_FRAMES, _MOST_STORED * reader.frames // size, _MOST_SAMPLES // samples)
    wanted = {*range(reader.frames)}
    if reader.frames > most:
        wanted = {*starts[:: -(-len(starts) // max(most, 1))], reader.frames - 1}
    seen: Seen = {}
    with closing(Cursor(reader)) as cursor, suppress(Damage):  # which a read will name
        while wanted:
            for frame in sorted(wanted):
                seen[frame] = _traits(cursor.decoded(frame), frame, reader, rate)
            named = (span for each in _changes(seen).values() for span in each[:_NAMED])
            wanted = {frame for span in named for frame in _between(*span, starts)}

    notices, extras = [], []
    for trait, spans in _changes(seen).items():
        places, more = [b for _, b in spans[:_NAMED]], ", and again later" * (len(spans) > _NAMED)
        if trait == _TIMECODE:
            where = " and ".join(f"frame {at}" for at in places)
            notices.append(f"the timecode breaks at {where}{more}; outputs count on from the first")
        elif trait in _TAGS:
            steps = ", ".join(f"to {seen[at][trait]} at frame {at}" for at in places)
            notices.append(
                f"the {trait} changes from {seen[0][trait]} {steps}{more}, but an output has one "
                "for all frames; split the file where it changes"
            )
        elif trait not in seen[0]:
            extras.append(f"{trait} from frame {places[0]}")
    return notices, extras


def _traits(
    decoded: Decoded, number: int, reader: VideoReader, rate: Fraction | None
) -> dict[str, Any]:
    frame = decoded.frame
    aspect, fields = traits.aspect_and_fields(frame)
    # Y'CbCr is converted by each frame's own matrix and range, so those may change freely.
    is_limited = reader.coding.matrix == RGB and frame.color_range == LIMITED
    colours = frame.color_primaries, frame.color_trc, "limited" if is_limited else "full"
    found = dict(zip(_TAGS, (aspect, traits.FIELDS[fields], *colours, frame.rotation), strict=True))
    if rate and (timecode := timing.plain_timecode(str(traits.dv_timecode(decoded)), rate)):
        day = timing.frames_a_day(timecode, rate)
        found[_TIMECODE] = (timing.frame_count(timecode, rate) - number) % day
    return found | dict.fromkeys(side_data(decoded), True)


def _changes(seen: Seen) -> dict[str, list[tuple[int, int]]]:
    """For each trait, the pairs of neighbours among the frames seen that differ in it."""
    found: dict[str, list[tuple[int, int]]] = {}
    for (a, before), (b, after) in pairwise(sorted(seen.items())):
        for trait in before | after:
            if before.get(trait) != after.get(trait):
                found.setdefault(trait, []).append((a, b))
    return found


def _between(first: int, last: int, starts: Sequence[int]) -> Sequence[int]:
    """The middle key frame between two frames, or if there is none, all frames between them."""
    keys = starts[bisect_right(starts, first) : bisect_left(starts, last)]
    return [keys[len(keys) // 2]] if keys else range(first + 1, last)
