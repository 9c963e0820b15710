"""Reads where the picture of an OpenTimelineIO file changes, in nested timelines too."""

from fractions import Fraction
from typing import Any

from bigenhance._errors import InputError
from bigenhance._formats.faults import cause_of
from bigenhance._formats.timelines.edl import Edit, Unreadable
from bigenhance._formats.video.timing import exact_rate


def read_otio(text: str) -> Edit:
    try:
        import opentimelineio as otio
    except ImportError:
        raise InputError(
            "an .otio file needs OpenTimelineIO: install bigenhance with the extra 'film'"
        ) from None
    try:
        timeline = otio.adapters.read_from_string(text, "otio_json")
    except (otio.exceptions.OTIOError, ValueError, LookupError, TypeError) as error:
        raise Unreadable(cause_of(error)) from None
    if not isinstance(timeline, otio.schema.Timeline):
        raise Unreadable("it is not one timeline")
    start = timeline.global_start_time
    try:
        if not (seconds := _places(otio, timeline.tracks)):
            raise Unreadable("it has no video events")
        rate = _rate(start or (timeline.video_tracks() or [timeline])[0].duration())
    except otio.exceptions.OTIOError as error:  # such as a clip with no length
        raise Unreadable(cause_of(error)) from None
    origin = _seconds(start) if start else 0
    return Edit(sorted({round((origin + at) * rate) for at in seconds}), rate)


def _places(otio: Any, item: Any) -> set[Fraction]:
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
        places |= {at + inner for inner in _places(otio, child)}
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
        raise Unreadable(f"it has a time at a rate of {time.rate:g}")
    return exact_rate(time.rate)


def _seconds(time: Any) -> Fraction:
    return Fraction(time.value) / _rate(time)
