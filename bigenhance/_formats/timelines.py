"""Reads a reel's cuts from an EDL (CMX 3600) or an OpenTimelineIO file, and writes EDLs.

Only the record columns of an EDL's picture events are read. OpenTimelineIO's adapter also checks
the source columns, and refuses many lists that editing programs write.

A later event replaces what it overlaps on its track, and timecode may pass midnight. If a gap of
one frame follows every event, events are taken to include their ends. A semicolon or the FCM line
means drop-frame; if FCM lines differ, the reel's timecode decides. A timeline is not matched by
timecode if only it, or only the reel, is drop-frame. In a written EDL, a rate that timecode lacks,
such as 18, is counted as 24.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bigenhance._errors import InputError
from bigenhance._formats.base import Details
from bigenhance._formats.faults import cause_of
from bigenhance._formats.video.timing import (
    exact_rate,
    first_timecode,
    frame_count,
    frame_rate,
    frames_a_day,
    timecodes,
)
from bigenhance._storage import storage

# --- EDLs, and the clock by which edits are counted ---

_RATES = [exact_rate(rate) for rate in (24, 25, 30, 23.976, 29.97, 48, 47.952, 50, 60, 59.94)]
_TIMECODE = re.compile(r"(\d\d?)[:;.]([0-5]\d)[:;.]([0-5]\d)[:;.,](\d\d)")
# An event's number and reel, its track and transition, and the source's and record's in and out.
_EVENT = re.compile(
    r"\d+\w? .*?(?P<track>\S+) (?P<transition>C|D|W\d*|K ?[BO]?)(?: \(F\))?(?: \d+)?"
    r" \S+ \S+ (?P<start>\d\S*) (?P<end>\d\S*)(?: \D.*)?",
    re.IGNORECASE,
)
_LIKE_AN_EVENT = re.compile(rf"\d+\w? (\S+ \S+ [CDWK]\d*\b|.*{_TIMECODE.pattern})")


class _Unreadable(Exception):
    """Why a timeline cannot be read, at least at some rate."""


class _Timeline(NamedTuple):
    """A timeline, in frames from midnight, as timecode counts them."""

    places: list[int]  # where each shot or gap starts, and where the last one ends
    rate: Fraction
    drops: bool | None = None  # whether its timecode is drop-frame, if that matters
    notices: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        return self.places[-1] - self.places[0]


@dataclass(frozen=True)
class Clock:
    rate: Fraction
    first: str | None  # the first frame's timecode, with ";" for drop-frame
    guess: str | None = None  # why the rate is not the reel's own

    @classmethod
    def of(cls, details: Details) -> "Clock":
        known = frame_rate(details)
        if known and known in _RATES:
            return cls(known, first_timecode(details, known))
        why = f"timecode has no rate of {float(known):g}" if known else "the reel has no frame rate"
        return cls(_RATES[0], None, why)


def edl_text(title: str, clock: Clock, ends: Sequence[int], luts: Sequence[str]) -> str:
    """An event for each shot, which runs from one of ``ends`` to the next, with its LUT's name."""
    first = clock.first or "00:00:00:00"
    times = timecodes(first, clock.rate, ends[-1] + 1)
    name = "".join(letter if " " <= letter <= "~" else "_" for letter in title)[:70]
    lines = [f"TITLE: {name}", f"FCM: {'DROP' if ';' in first else 'NON-DROP'} FRAME"]
    for n, lut in enumerate(luts):
        span = f"{times[ends[n]]} {times[ends[n + 1]]}"
        event = f"{n + 1:03}  AX       V     C        {span} {span}"
        lines += ["", event, f"* FROM CLIP NAME: {name}", f"* LUT: {lut}"]
    return "\n".join([*lines, ""])


def _read_edl(text: str, clock: Clock, frames: int) -> _Timeline:
    """The list at the clock's rate, for a reel of so many frames."""
    events = list(_picture_events(text))
    drops = round(clock.rate) in (30, 60) and _is_drop_frame(
        text, [event for _, event in events], clock
    )
    spans, last = [], None
    for line, event in events:
        start = _count(event["start"], line, clock.rate, drops, last)
        last = _count(event["end"], line, clock.rate, drops, start)
        if last < start:
            raise _Unreadable(f"the event in line {line} ends before it starts")
        layer = re.search(r"V(\d+)", event["track"].upper())
        spans.append((int(layer[1]) if layer else 1, start, last))
    if not (places := _event_boundaries(spans)):
        raise _Unreadable("it has no video events")
    gaps = {b[1] - a[2] for a, b in pairwise(spans) if a[1:] != (b[1], b[1])}
    if gaps == {1} and places[-1] - places[0] != frames:
        places = _event_boundaries([(layer, start, end + 1) for layer, start, end in spans])
        notice = "has a gap of one frame after every event, so each is taken to include its end"
        return _Timeline(places, clock.rate, drops, (notice,))
    return _Timeline(places, clock.rate, drops)


def _on_nearest_day(count: int, other: int, day: int) -> int:
    """A count of frames from midnight, moved to the day on which it is nearest to another."""
    return count + day * round((other - count) / day)


def _picture_events(text: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Each with its line's number. What is keyed over the picture, such as a title, is no shot."""
    for number, line in enumerate(text.split("\n"), 1):
        line = " ".join(line.split())
        if event := _EVENT.fullmatch(line):
            track, transition = event["track"].upper(), event["transition"].upper()
            if ("V" in track or track == "B") and transition not in ("K", "KO", "K O"):
                yield number, event
        elif _LIKE_AN_EVENT.match(line):
            raise _Unreadable(
                f"line {number} is not a whole event, with a track, a transition and four timecodes"
            )


def _is_drop_frame(text: str, events: Sequence[re.Match[str]], clock: Clock) -> bool:
    """Whether the record is in drop-frame. ``FCM`` lines that differ describe the sources."""
    if any(";" in event["start"] for event in events):
        return True
    modes = [not non for non in re.findall(r"(?im)^\s*FCM:\s*(NON)?", text)]
    return ";" in clock.first if len(set(modes)) > 1 and clock.first else any(modes[:1])


def _count(text: str, line: int, rate: Fraction, drops: bool, last: int | None) -> int:
    """A record time, which is a timecode or a frame's number. Timecode goes on past midnight."""
    if text.isdecimal():
        return int(text)
    if not (found := _TIMECODE.fullmatch(text)):
        raise _Unreadable(f"{text} in line {line} is not a timecode")
    if int(found[4]) >= round(rate):
        raise _Unreadable(f"{text} in line {line} belongs to a higher rate")
    plain = f"{found[1]:0>2}:{found[2]}:{found[3]}{';' if drops else ':'}{found[4]}"
    count = frame_count(plain, rate)
    return count if last is None else _on_nearest_day(count, last, frames_a_day(plain, rate))


def _event_boundaries(spans: Sequence[tuple[int, int, int]]) -> list[int]:
    """The ends of the events. A later event is recorded over earlier ones of its layer."""
    layers: dict[int, list[int]] = {}
    for layer, start, end in spans:
        if start < end:
            places = layers.setdefault(layer, [])
            places[bisect_left(places, start) : bisect_right(places, end)] = start, end
    return sorted({at for places in layers.values() for at in places})


# --- OpenTimelineIO, with nested timelines ---


def _read_otio(text: str) -> _Timeline:
    try:
        import opentimelineio as otio
    except ImportError:
        raise InputError(
            "an .otio file needs OpenTimelineIO: install bigenhance with the extra 'film', and "
            "from Python 3.14 also 'pip install OpenTimelineIO', which compiles it"
        ) from None
    try:
        timeline = otio.adapters.read_from_string(text, "otio_json")
    except (otio.exceptions.OTIOError, ValueError, LookupError, TypeError) as error:
        raise _Unreadable(cause_of(error)) from None
    if not isinstance(timeline, otio.schema.Timeline):
        raise _Unreadable("it is not one timeline")
    start = timeline.global_start_time
    try:
        if not (seconds := _otio_boundaries(otio, timeline.tracks)):
            raise _Unreadable("it has no video events")
        rate = _rate(start or (timeline.video_tracks() or [timeline])[0].duration())
    except otio.exceptions.OTIOError as error:  # such as a clip with no length
        raise _Unreadable(cause_of(error)) from None
    origin = _seconds(start) if start else 0
    return _Timeline(sorted({round((origin + at) * rate) for at in seconds}), rate)


def _otio_boundaries(otio: Any, item: Any) -> set[Fraction]:
    """The ends of the clips and gaps that a stack or track shows, in seconds from its start."""
    is_track = isinstance(item, otio.schema.Track)
    if not isinstance(item, otio.core.Composition) or not item.enabled:
        return set()
    if is_track and item.kind != otio.schema.TrackKind.Video:
        return set()
    places, at = set(), Fraction(0)
    for child in item:
        if isinstance(child, otio.schema.Transition):
            continue
        places |= {at + inner for inner in _otio_boundaries(otio, child)}
        if is_track or isinstance(child, otio.schema.Clip):
            end = at + _seconds(child.duration())
            places |= {at, end}
            at = end if is_track else at
    start = _seconds(item.source_range.start_time) if item.source_range else Fraction(0)
    places = {at - start for at in places}
    for effect in item.effects:
        if isinstance(effect, otio.schema.LinearTimeWarp) and effect.time_scalar > 0:
            places = {at / Fraction(effect.time_scalar) for at in places}
    # A track that was converted from an EDL starts before 0, by its first record timecode.
    if not (item.source_range and places) or start < 0:
        return places
    length = _seconds(item.source_range.duration)
    return {Fraction(0), length, *(at for at in places if 0 < at < length)}


def _rate(time: Any) -> Fraction:
    if not 0 < time.rate < 10**6:
        raise _Unreadable(f"it has a time at a rate of {time.rate:g}")
    return exact_rate(time.rate)


def _seconds(time: Any) -> Fraction:
    return Fraction(time.value) / _rate(time)


# --- From a timeline to a reel's cuts ---

_MOST_BYTES = 2**26


def read_cuts(path: Path, clock: Clock, frames: int) -> tuple[list[int], list[str]]:
    """The index of each frame that starts a new shot, and notices."""
    text, is_edl = _text(path), path.suffix.lower() == ".edl"
    try:
        edit = _at_a_fitting_rate(path, text, clock, frames) if is_edl else _read_otio(text)
    except _Unreadable as cause:
        at = f" at {float(clock.rate):g} frames a second" * is_edl
        raise InputError(f"{path} cannot be read{at}: {cause}") from None
    if round(edit.rate) != round(clock.rate) and not clock.guess:
        raise InputError(
            f"{path} is at {float(edit.rate):g} frames a second, but the reel is at "
            f"{float(clock.rate):g}. Export it again at the reel's rate"
        )
    notices = [f"{path.name} {notice}" for notice in edit.notices]
    if clock.guess and is_edl:
        notices.append(f"{clock.guess}, so {path.name} is read at {float(edit.rate):g} a second")
    first, end = edit.places[0], edit.places[-1]
    origin = first
    if edit.length != frames:
        if (own := _by_timecode(path, edit, clock, frames)) is not None:
            origin = own
        elif edit.length > frames:
            raise InputError(
                f"{path} is {edit.length:,} frames long at {float(edit.rate):g} a second, but the "
                f"reel has {frames:,}. Is it of this reel, and at its rate?"
            )
        covered = min(end - origin, frames) - max(first - origin, 0)
        notices.append(
            f"{path.name} is {edit.length:,} frames long, and covers {covered:,} of the reel's "
            f"{frames:,}, going by {'timecode' if origin == own else 'the first frame of each'}"
        )
    # A list that is one frame short names its last frame, and does not make a shot of it.
    places = edit.places[:-1] if end - origin == frames - 1 else edit.places
    return [at - origin for at in places if 0 < at - origin < frames], notices


def _by_timecode(path: Path, edit: _Timeline, clock: Clock, frames: int) -> int | None:
    """Where the reel starts in the timeline, if their timecodes overlap."""
    if not clock.first:
        return None
    first, day = frame_count(clock.first, clock.rate), frames_a_day(clock.first, clock.rate)
    own = _on_nearest_day(first, edit.places[0], day)
    if not edit.places[0] - frames < own < edit.places[-1]:
        return None
    if edit.drops not in (None, ";" in clock.first):
        raise InputError(
            f"{path} and the reel differ in length, and only one of them has drop-frame "
            "timecode, so they cannot be matched. Export it again with the reel's timecode"
        )
    return own


def _at_a_fitting_rate(path: Path, text: str, clock: Clock, frames: int) -> _Timeline:
    """An EDL does not state its rate, but another one shows if only that fits the reel's length."""
    edits = {}
    for rate in dict.fromkeys([clock.rate, *_RATES]):
        with suppress(_Unreadable):
            edits[rate] = _read_edl(text, replace(clock, rate=rate), frames)
    own = edits.get(clock.rate)
    other = next((edit for edit in edits.values() if edit.length == frames), None)
    if other is None or (own and abs(own.length - frames) <= 1):
        return own or _read_edl(text, clock, frames)  # which says why it cannot be read
    if own and not clock.guess:
        raise InputError(
            f"{path} is {own.length:,} frames long at the reel's {float(clock.rate):g} a second, "
            f"but the reel has {frames:,}, as the list would at {float(other.rate):g}. "
            "Export all of it again at the reel's rate"
        )
    return other


def _text(path: Path) -> str:
    if path.suffix.lower() not in (".edl", ".otio"):
        raise InputError(f"temporal.cuts is {path}, but a file must end in .edl or .otio")
    if not storage.is_file(path):
        raise InputError(f"temporal.cuts is {path}, which is not there")
    if len(data := storage.read_bytes(path, slice(0, _MOST_BYTES + 1))) > _MOST_BYTES:
        raise InputError(f"{path} is over 64 MiB, the limit for a timeline")
    # Only names and comments are outside ASCII, and they are not used.
    text = data.decode(
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\n")
