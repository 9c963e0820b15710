"""A reel's cuts, from an EDL or an OpenTimelineIO file."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._formats.timelines.edl import RATES, Clock, Edit, Unreadable, nearest, read_edl
from bigenhance._formats.timelines.otio import read_otio
from bigenhance._formats.video.timing import frame_count, frames_a_day
from bigenhance._storage import storage

_MOST_BYTES = 2**26


def read_cuts(path: Path, clock: Clock, frames: int) -> tuple[list[int], list[str]]:
    """The index of each frame that starts a new shot, and notices."""
    text, is_edl = _text(path), path.suffix.lower() == ".edl"
    try:
        edit = _at_a_fitting_rate(path, text, clock, frames) if is_edl else read_otio(text)
    except Unreadable as cause:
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


def _by_timecode(path: Path, edit: Edit, clock: Clock, frames: int) -> int | None:
    """Where the reel starts in the timeline, if their timecodes overlap."""
    if not clock.first:
        return None
    first, day = frame_count(clock.first, clock.rate), frames_a_day(clock.first, clock.rate)
    own = nearest(first, edit.places[0], day)
    if not edit.places[0] - frames < own < edit.places[-1]:
        return None
    if edit.drops not in (None, ";" in clock.first):
        raise InputError(
            f"{path} and the reel differ in length, and only one of them has drop-frame "
            "timecode, so they cannot be matched. Export it again with the reel's timecode"
        )
    return own


def _at_a_fitting_rate(path: Path, text: str, clock: Clock, frames: int) -> Edit:
    """An EDL does not state its rate, but another one shows if only that fits the reel's length."""
    edits = {}
    for rate in dict.fromkeys([clock.rate, *RATES]):
        with suppress(Unreadable):
            edits[rate] = read_edl(text, replace(clock, rate=rate), frames)
    own = edits.get(clock.rate)
    other = next((edit for edit in edits.values() if edit.length == frames), None)
    if other is None or (own and abs(own.length - frames) <= 1):
        return own or read_edl(text, clock, frames)  # which says why it cannot be read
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
