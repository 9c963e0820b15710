"""A reel's cuts, from an EDL or an OpenTimelineIO file."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from bigenhance._errors import InputError
from bigenhance._formats.timelines.edl import RATES, Clock
from bigenhance._formats.video.timing import exact_rate
from bigenhance._storage import storage

_MOST_BYTES = 2**26
_LAST_COLON = re.compile(r"\b(\d\d:\d\d:\d\d)[:.,](\d\d)\b")


class _Edit(NamedTuple):
    """Frame counts from midnight, as timecode has them."""

    starts: list[int]  # of every event and gap
    end: int
    rate: Fraction

    @property
    def length(self) -> int:
        return self.end - self.starts[0]


def read_cuts(path: Path, clock: Clock, frames: int) -> tuple[list[int], list[str]]:
    """The index of each frame that starts a new shot, and notices."""
    text, notices = _text(path), []
    edit = _at_the_reels_rate(path, text, clock, frames)
    if clock.guess and path.suffix.lower() == ".edl":
        notices.append(f"{clock.guess}, so {path.name} is read at {float(edit.rate):g} a second")
    origin = edit.starts[0]
    if edit.length != frames:
        own = _frame_count(clock.first, clock.rate) if clock.first else None
        if own is not None and own < edit.end and origin < own + frames:
            if path.suffix.lower() == ".edl" and _drops(text) != (";" in (clock.first or "")):
                raise InputError(
                    f"{path} and the reel differ in length, and only one of them has drop-frame "
                    "timecode, so they cannot be matched. Export it again with the reel's timecode"
                )
            origin = own
        elif edit.length > frames:
            raise InputError(
                f"{path} is {edit.length:,} frames long at {float(edit.rate):g} a second, but the "
                f"reel has {frames:,}. Is it of this reel, and at its rate?"
            )
        covered = min(edit.end - origin, frames) - max(edit.starts[0] - origin, 0)
        notices.append(
            f"{path.name} is {edit.length:,} frames long, and covers {covered:,} of the reel's "
            f"{frames:,}, going by {'timecode' if origin == own else 'the first frame of each'}"
        )
    places = {at - origin for at in (*edit.starts, edit.end)}
    return sorted(at for at in places if 0 < at < frames), notices


def _at_the_reels_rate(path: Path, text: str, clock: Clock, frames: int) -> _Edit:
    """An EDL does not state its rate, but another one shows if only that fits the reel's length."""
    found = _attempt(path, text, clock.rate)
    if path.suffix.lower() == ".edl" and (isinstance(found, str) or found.length != frames):
        others = (_attempt(path, text, rate) for rate in RATES)
        found = next((e for e in others if not isinstance(e, str) and e.length == frames), found)
    if isinstance(found, str):
        at = f" at {float(clock.rate):g} frames a second" * (path.suffix.lower() == ".edl")
        raise InputError(f"{path} cannot be read{at}: {found}")
    if round(found.rate) != round(clock.rate) and not clock.guess:
        raise InputError(
            f"{path} is at {float(found.rate):g} frames a second, but the reel is at "
            f"{float(clock.rate):g}. Export it again at the reel's rate"
        )
    return found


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


def _attempt(path: Path, text: str, rate: Fraction) -> _Edit | str:
    """The edit at this rate, or why it cannot be read so."""
    otio = _library()
    try:
        if path.suffix.lower() == ".otio":
            return _edit(otio, otio.adapters.read_from_string(text, "otio_json"), None)
        # The adapter knows drop-frame only by its semicolon, and takes no comment before an event.
        text = _LAST_COLON.sub(r"\1;\2" if _drops(text) else r"\1:\2", text)
        start = re.search(r"(?m)^\s*(\d+\s|SPLIT)", text)
        events = text[start.start() :] if start else ""
        return _edit(
            otio, otio.adapters.read_from_string(events, "cmx_3600", rate=float(rate)), rate
        )
    except Exception as error:  # the adapters raise many kinds
        return " ".join(str(error).split())[:300] or type(error).__name__


def _drops(edl: str) -> bool:
    """Whether an EDL's header, or else its events, say that it is in drop-frame timecode."""
    header = re.search(r"(?im)^\s*FCM:\s*(NON)?", edl)
    return not header[1] if header else bool(re.search(r"\d:\d\d;\d\d", edl))


def _edit(otio: Any, timeline: Any, rate: Fraction | None) -> _Edit:
    if not isinstance(timeline, otio.schema.Timeline):
        raise ValueError("it is not one timeline")
    tracks = [track for track in timeline.video_tracks() if track.enabled and len(track)]
    if not tracks:
        raise ValueError("it has no video events")
    rate = rate or exact_rate((timeline.global_start_time or tracks[0].duration()).rate)

    def count(time: Any) -> int:
        return round(time.value_rescaled_to(float(rate)))

    places = set()
    for track in tracks:
        at = count(timeline.global_start_time) if timeline.global_start_time else 0
        at -= count(track.source_range.start_time) if track.source_range else 0
        places.add(at)
        for item in track:
            if not isinstance(item, otio.schema.Transition):
                places.add(at := at + count(item.duration()))
    *starts, end = sorted(places)
    return _Edit(starts or [end], end, rate)


def _frame_count(timecode: str, rate: Fraction) -> int:
    return round(_library().opentime.from_timecode(timecode, float(rate)).value)


def _library() -> Any:
    try:
        import opentimelineio
        import otio_cmx3600_adapter  # noqa: F401
    except ImportError:
        raise InputError(
            "a file of cuts needs OpenTimelineIO: install bigenhance with the extra 'film'"
        ) from None
    return opentimelineio
