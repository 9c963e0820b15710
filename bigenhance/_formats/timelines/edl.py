"""The clock by which a reel's edits are counted, and CMX 3600 lists, written and read.

Only the record columns of picture events are read. OpenTimelineIO's adapter also checks the
source columns, and refuses many lists that editing programs write.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from bigenhance._formats.base import Details
from bigenhance._formats.video.timing import (
    exact_rate,
    first_timecode,
    frame_count,
    frame_rate,
    frames_a_day,
    timecodes,
)

RATES = [exact_rate(rate) for rate in (24, 25, 30, 23.976, 29.97, 48, 47.952, 50, 60, 59.94)]
_TIMECODE = re.compile(r"(\d\d?)[:;.]([0-5]\d)[:;.]([0-5]\d)[:;.,](\d\d)")
# An event's number and reel, its track and transition, and the source's and record's in and out.
_EVENT = re.compile(
    r"\d+\w? .*?(?P<track>\S+) (?P<transition>C|D|W\d*|K ?[BO]?)(?: \(F\))?(?: \d+)?"
    r" \S+ \S+ (?P<start>\d\S*) (?P<end>\d\S*)(?: \D.*)?",
    re.IGNORECASE,
)
_LIKE_AN_EVENT = re.compile(rf"\d+\w? (\S+ \S+ [CDWK]\d*\b|.*{_TIMECODE.pattern})")


class Unreadable(Exception):
    """Why a timeline cannot be read, at least at some rate."""


class Edit(NamedTuple):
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
        if known and known in RATES:
            return cls(known, first_timecode(details, known))
        why = f"timecode has no rate of {float(known):g}" if known else "the reel has no frame rate"
        return cls(RATES[0], None, why)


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


def read_edl(text: str, clock: Clock, frames: int) -> Edit:
    """The list at the clock's rate, for a reel of so many frames."""
    events = list(_picture_events(text))
    drops = round(clock.rate) in (30, 60) and _drops(text, [event for _, event in events], clock)
    spans, last = [], None
    for line, event in events:
        start = _count(event["start"], line, clock.rate, drops, last)
        last = _count(event["end"], line, clock.rate, drops, start)
        if last < start:
            raise Unreadable(f"the event in line {line} ends before it starts")
        layer = re.search(r"V(\d+)", event["track"].upper())
        spans.append((int(layer[1]) if layer else 1, start, last))
    if not (places := _places(spans)):
        raise Unreadable("it has no video events")
    gaps = {b[1] - a[2] for a, b in pairwise(spans) if a[1:] != (b[1], b[1])}
    if gaps == {1} and places[-1] - places[0] != frames:
        places = _places([(layer, start, end + 1) for layer, start, end in spans])
        notice = "has a gap of one frame after every event, so each is taken to include its end"
        return Edit(places, clock.rate, drops, (notice,))
    return Edit(places, clock.rate, drops)


def nearest(count: int, other: int, day: int) -> int:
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
            raise Unreadable(
                f"line {number} is not a whole event, with a track, a transition and four timecodes"
            )


def _drops(text: str, events: Sequence[re.Match[str]], clock: Clock) -> bool:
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
        raise Unreadable(f"{text} in line {line} is not a timecode")
    if int(found[4]) >= round(rate):
        raise Unreadable(f"{text} in line {line} belongs to a higher rate")
    plain = f"{found[1]:0>2}:{found[2]}:{found[3]}{';' if drops else ':'}{found[4]}"
    count = frame_count(plain, rate)
    return count if last is None else nearest(count, last, frames_a_day(plain, rate))


def _places(spans: Sequence[tuple[int, int, int]]) -> list[int]:
    """The ends of the events. A later event is recorded over earlier ones of its layer."""
    layers: dict[int, list[int]] = {}
    for layer, start, end in spans:
        if start < end:
            places = layers.setdefault(layer, [])
            places[bisect_left(places, start) : bisect_right(places, end)] = start, end
    return sorted({at for places in layers.values() for at in places})
