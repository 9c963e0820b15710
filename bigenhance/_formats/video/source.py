"""Opens a video as a reel. Its frames are counted, and the first is decoded."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Coordinate, Details, Header, Selection, Source, Tracks
from bigenhance._formats.files import picture_axes, reel_axes, selected_alpha
from bigenhance._formats.sequence import tags as sequence_tags
from bigenhance._formats.video import tags, timing
from bigenhance._formats.video.containers import check_whole
from bigenhance._formats.video.index import ONLY_THE_START, Index, make_index, steady_rate
from bigenhance._formats.video.library import (
    Damage,
    Decoded,
    decode,
    fraction,
    opened,
    packets,
    picture_stream,
)
from bigenhance._formats.video.pixels import BT601, LIMITED, RGB, UNSPECIFIED, Coding
from bigenhance._formats.video.reader import Cursor, VideoReader
from bigenhance._formats.video.tags import find_extras, read_tags, side_data
from bigenhance._formats.video.tracks import other_tracks
from bigenhance._storage import storage

# Frames that a read holds: packets, copies in conversion, and those that the decoder refers to.
_HELD_ALONE, _HELD_TOGETHER = 6, 24
_COLOUR_TAGS = ("color_primaries", "color_trc", "colorspace")


def open_source(path: Path, selection: Selection) -> Source:
    check_whole(path)
    try:
        index = make_index(path)
    except Damage as damage:
        raise InputError(f"the header is damaged ({damage}). Replace it with a good copy") from None
    count = len(index.stamps)
    with opened(path) as container:
        stream = picture_stream(container)
        first = _first_frame(stream)
        coding, codec = Coding.of(first.frame), stream.codec_context.codec.canonical_name
        rate, coords, notices = _times(stream, index)
        tags, remarks = read_tags(stream, first, coding, rate)
        notices += [*remarks, *_guesses(first.frame, coding), *index.notices]
        extras = find_extras(stream, first)
        start = int(index.stamps[0]) * fraction(stream.time_base)
        size, names = container.size, tuple(other_tracks(container).values())
        tracks = Tracks(path.absolute(), start, names, _restarts(stream, index, rate))
    if rate and "timecode" in tags:  # for each frame, as a sequence has them
        each = timing.timecodes(tags["timecode"], rate, count)
        coords |= sequence_tags.split({}, [{("timecode",): text} for text in each])[1]

    version = str(storage.listing(path))
    reader = VideoReader(path.absolute(), version, coding, count, index.entries, index.independent)
    reader, starts = _with_usable_seek_points(reader)
    changes, later = _find_changes(reader, starts, size, rate if "timecode" in tags else None)
    for name in later:
        extras.add(name, None)
    axes = reel_axes(picture_axes(coding.image, coding.channels), count)
    alpha = selected_alpha(axes, selection, coding.colours if coding.alpha else None)
    bits = None if coding.bits == 8 * coding.dtype.itemsize else coding.bits
    frame_bytes = prod(coding.image) * coding.channels * coding.dtype.itemsize
    held = _HELD_ALONE if reader.independent or codec == "ffv1" else _HELD_TOGETHER
    return Source(
        path=path,
        format=f"{codec} video",
        header=Header(axes, coding.dtype, bits, alpha),
        reader=reader,
        block=coding.image,
        read_memory=held * frame_bytes + storage.read_overhead(path),
        details=Details(coords=coords, tags=tags, tracks=tracks),
        notices=(*notices, *changes),
        found=(extras,),
        run_starts=starts,
    )


def _first_frame(stream: Any) -> Decoded:
    """The first frame, with the container's colour tags where it has none of its own."""
    stated = {name: getattr(stream.codec_context, name) for name in _COLOUR_TAGS}
    try:
        decoded = decode(stream, packets(stream.container, [stream]))
        first = next(each for each in decoded if each.frame is not None)
    except (Damage, StopIteration) as error:
        cause = str(error) or "none can be decoded"
        raise InputError(f"frame 0 is damaged ({cause}). Replace it with a good copy") from None
    for name, fallback in stated.items():
        # Both 0 and 3 are reserved or mean RGB, and files use them for "unspecified".
        known = (n for n in (getattr(first.frame, name), fallback) if n not in (0, UNSPECIFIED, 3))
        setattr(first.frame, name, next(known, UNSPECIFIED))
    return first


def _with_usable_seek_points(reader: VideoReader) -> tuple[VideoReader, Sequence[int]]:
    """The reader and its runs. Some streams mark key frames at which decoding cannot start."""
    starts = reader.entries.unpacked()[0].tolist()
    with closing(Cursor(reader)) as cursor, suppress(Damage):  # which a read will name
        # A palette is stored only with the frame at which it changes.
        if reader.coding.format == "pal8" or (len(starts) > 1 and not cursor.enter(1)):
            return replace(reader, entries=ONLY_THE_START, independent=False), [0]
    return reader, range(reader.frames) if reader.independent else starts


def _times(stream: Any, index: Index) -> tuple[Fraction | None, dict[str, Coordinate], list[str]]:
    """The rate, a coordinate of times if it varies, and notices."""
    if rate := steady_rate(stream, index.stamps):
        return rate, {}, []
    steps, stated = np.diff(index.stamps), fraction(stream.guessed_rate)
    rate = timing.exact_rate(stated) if stated else None
    if not len(steps):
        return rate, {}, []
    if steps.min() <= 0:
        notice = "its timestamps are missing or start again, so its frames are evenly spaced"
        return rate, {}, [f"{notice}; sound may be out of step"]
    usual = float(np.median(steps))
    if not rate or abs(1 / (rate * stream.time_base) - usual) > max(1, usual / 20):
        rate = timing.exact_rate(float(1 / (usual * stream.time_base)))
    seconds = (index.stamps - index.stamps[0]) * float(stream.time_base)
    return rate, {timing.FRAME_TIME: Coordinate(("t",), seconds, {"units": "s"})}, []


def _restarts(stream: Any, index: Index, rate: Fraction | None) -> tuple[float, ...]:
    """How far each recording but the first moves, when all frames are evenly spaced."""
    firsts = np.flatnonzero(np.diff(index.stamps) < 0) + 1
    stated = (index.stamps[firsts] - index.stamps[0]) * float(stream.time_base)
    return tuple((firsts / float(rate) - stated).tolist()) if rate else ()


def _guesses(frame: Any, coding: Coding) -> Iterator[str]:
    if coding.matrix == RGB:
        if coding.range == LIMITED:
            yield "its grey or RGB samples are marked as limited in range, and are read as stored"
        return
    guessed = {}
    if frame.colorspace != coding.matrix:
        guessed["matrix"] = "BT.601" if coding.matrix == BT601 else "BT.709"
    if frame.color_range != coding.range:
        guessed["range"] = "limited range"
    if guessed:
        unsaid, taken = (" and ".join(words) for words in (guessed, guessed.values()))
        yield f"the stream does not state its Y'CbCr {unsaid}, so the guess is {taken}"


# --- Finding where a stream's tags change: an output has only those of the first frame ---

_Seen = dict[int, dict[str, Any]]  # by frame and trait
# Opening a video decodes about this much of it: a second or two of work.
_MOST_FRAMES, _MOST_STORED, _MOST_SAMPLES = 1024, 2**25, 2**29
_CHANGES_NAMED = 3  # changes of each trait
_TIMECODE = "timecode"
_TAGS = (
    "pixel aspect",
    "field order",
    "code of primaries",
    "code of transfer",
    "range",
    "rotation",
)


def _find_changes(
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
    seen: _Seen = {}
    with closing(Cursor(reader)) as cursor, suppress(Damage):  # which a read will name
        while wanted:
            for frame in sorted(wanted):
                seen[frame] = _traits(cursor.decoded(frame), frame, reader, rate)
            named = (span for each in _changes(seen).values() for span in each[:_CHANGES_NAMED])
            wanted = {frame for span in named for frame in _between(*span, starts)}

    notices, extras = [], []
    for trait, spans in _changes(seen).items():
        places, more = (
            [b for _, b in spans[:_CHANGES_NAMED]],
            ", and again later" * (len(spans) > _CHANGES_NAMED),
        )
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
    aspect, fields = tags.aspect_and_fields(frame)
    # Y'CbCr is converted by each frame's own matrix and range, so those may change freely.
    is_limited = reader.coding.matrix == RGB and frame.color_range == LIMITED
    colours = frame.color_primaries, frame.color_trc, "limited" if is_limited else "full"
    found = dict(zip(_TAGS, (aspect, tags.FIELDS[fields], *colours, frame.rotation), strict=True))
    if rate and (timecode := timing.plain_timecode(str(tags.dv_timecode(decoded)), rate)):
        day = timing.frames_a_day(timecode, rate)
        found[_TIMECODE] = (timing.frame_count(timecode, rate) - number) % day
    return found | dict.fromkeys(side_data(decoded), True)


def _changes(seen: _Seen) -> dict[str, list[tuple[int, int]]]:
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
