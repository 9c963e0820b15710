"""Carries a video's sound, subtitles and attachments into another container."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO
from typing import Any

from bigenhance._errors import InputError
from bigenhance._formats.base import Tracks
from bigenhance._formats.video.audio import LAYOUT_TAG, AudioFormat, AudioScan, Converter
from bigenhance._formats.video.library import (
    TEXT,
    Damage,
    av,
    descriptions,
    is_cover,
    logged_errors,
    opened,
    packets,
    picture_stream,
    reading,
)

_KINDS = {"audio": "sound", "subtitle": "subtitles"}
_TEXT_CODECS = ("subrip", "ass", "ssa", "webvtt", "mov_text", "text")
_CONVERSIONS = {
    "aac": "is encoded as AAC, which is lossy",
    "pcm_s16le": "is decoded to 16-bit PCM",
    "pcm_s24le": "is decoded to 24-bit PCM",
    "subrip": "becomes plain text",
    "mov_text": "becomes plain text",
}
# What FFmpeg's subtitle encoders need to start: one style, in the form of ASS.
_STYLE = (
    b"[Script Info]\nScriptType: v4.00+\nPlayResX: 384\nPlayResY: 288\n\n[V4+ Styles]\n"
    b"Format: Name, Fontname, Fontsize, PrimaryColour, BackColour, Alignment\n"
    b"Style: Default,Arial,16,&Hffffff,&Hff000000,2\n"
)
_STALE = re.compile(
    "encoder|duration|bps|number_of_|_statistics|timecode|rotate|vendor_id|handler_name"
    "|major_brand|minor_version|compatible_brands|channel_layout",
    re.IGNORECASE,
)
_AAC_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_AAC_BITS = 96_000  # a second, for each channel
_MP4_CHANNELS = 16  # the most for which it has a layout
_OPEN_ENDED = ("mpeg", "mpegts", "dv", "flv")  # containers in which a stream may begin anywhere
_PRIMING = Fraction(1, 10)  # seconds of sound before the start, which its decoder needs


@dataclass(frozen=True)
class TrackPlan:
    """How a stream is carried."""

    codec: str  # "copy", "attach", or a key of ``_CONVERSIONS``
    form: AudioFormat | None = None  # of sound


def other_tracks(container: Any) -> dict[int, str]:
    """A name for each stream but the picture, its timecode and its chapters."""
    picture, names = picture_stream(container), {}
    for stream in container.streams:
        is_chapters = stream.type == "data" and stream.name == "bin_data" and container.chapters()
        is_timecode = stream.type == "data" and "timecode" in stream.metadata
        if stream.type == "attachment" or is_cover(stream):
            names[stream.index] = f"attachment {stream.metadata.get('filename', 'cover')!r}"
        elif not (stream is picture or is_chapters or is_timecode):
            kind = _KINDS.get(stream.type, stream.type)
            names[stream.index] = f"track {stream.index} ({kind}, {_codec(stream) or 'unknown'})"
    return names


def plan_tracks(
    container: Any, tracks: Tracks, muxer: str
) -> tuple[dict[int, TrackPlan], list[str]]:
    """How each stream is carried, and notices of those that are changed or left out."""
    plans: dict[int, TrackPlan] = {}
    # Matroska holds any timing that it gave, and a master may take hours to read.
    is_alike = muxer == "matroska" and container.format.name.startswith(muxer)
    scans, notices = ({}, []) if is_alike else _scan_audio(tracks)
    for index, name in other_tracks(container).items():
        stream, scan = container.streams[index], scans.get(index)
        plan = next((w for w in _choices(stream, scan, muxer) if _fits(stream, w, muxer)), None)
        if plan is None:
            notices.append(f"{name} is left out, since this container cannot hold it")
            continue
        plans[index] = plan
        notices += [f"{name} {remark}" for remark in _remarks(plan, scan)]
        if "rawcooked" in name.lower():
            notices.append(f"{name} is copied, but it can restore only the input's frames")
    return plans, notices


def _scan_audio(tracks: Tracks) -> tuple[dict[int, AudioScan], list[str]]:
    """Decode all sound. This also finds streams that the start of the file does not announce."""
    with opened_tracks(tracks) as container:
        sounds = [stream for stream in container.streams.audio if stream.codec_context]
        scans = {stream.index: AudioScan(stream, tracks) for stream in sounds}
        read = sounds or [picture_stream(container)] * (container.format.name in _OPEN_ENDED)
        for packet in packets(container, read) if read else ():
            if scan := scans.get(packet.stream_index):
                scan.add(packet)
        for scan in scans.values():
            scan.add(None)
        late = range(len(container.streams), len(descriptions(container)))
    return scans, [f"track {n} is left out, since it appears only later in the file" for n in late]


def _remarks(plan: TrackPlan, scan: AudioScan | None) -> Iterator[str]:
    yield from scan.remarks() if scan else ()
    if scan and not scan.is_steady:
        yield f"{_CONVERSIONS[plan.codec]}, as one unbroken track of {plan.form}"
    elif plan.codec in _CONVERSIONS:
        yield f"{_CONVERSIONS[plan.codec]}, to suit this container"
    if scan and plan.form and plan.form.channels > 2:
        own, new = scan.form, plan.form
        if own.is_named != new.is_named or own.in_order != new.in_order:
            yield f"has {own.layout}, and MP4 needs a known layout: the guess is {new.layout}"


@contextmanager
def opened_tracks(tracks: Tracks) -> Iterator[Any]:
    """The input, for reading anything but its picture."""
    try:
        with opened(tracks.path) as container:
            yield container
    except Damage as damage:
        raise InputError(
            f"{tracks.path}: its sound or subtitles are damaged ({damage}). "
            "Replace it with a good copy"
        ) from None


@dataclass(frozen=True)
class Track:
    """A stream of the output, and how it is made from the input's."""

    stream: Any
    plan: TrackPlan
    converter: Converter | None = None

    @classmethod
    def add(
        cls, output: Any, source: Any, plan: TrackPlan, restarts: Sequence[float] = ()
    ) -> "Track":
        converter, form = None, plan.form
        if plan.codec == "copy":
            stream = output.add_stream_from_template(source)
            if form and LAYOUT_TAG in source.metadata:
                stream.codec_context.layout = form.layout
        elif plan.codec == "attach":  # FFmpeg reads an attached picture as a video of one frame
            name, kind = (source.metadata[key] for key in ("filename", "mimetype"))
            first = next(source.container.demux(source))
            return cls(output.add_attachment(name, kind, bytes(first)), plan)
        elif form is None:
            stream = output.add_stream(plan.codec, time_base=Fraction(1, 1000))
            stream.codec_context.subtitle_header = _STYLE
        else:
            stream = output.add_stream(plan.codec, form.rate, time_base=Fraction(1, form.rate))
            encoder = stream.codec_context
            encoder.layout, encoder.bit_rate = form.layout, _AAC_BITS * form.channels
            encoder.flags |= av.codec.context.Flags.bitexact
            converter = Converter(source, stream, restarts)
        if form and form.is_named and form.channels > 2 and output.format.name == "matroska":
            stream.metadata[LAYOUT_TAG] = form.layout
        stream.disposition = source.disposition
        stream.metadata.update(content_tags(source.metadata))
        return cls(stream, plan, converter)

    def carry(self, packet: Any, origin: Fraction) -> Iterator[Any]:
        """The output's packets for one of the input's, with the time ``origin`` moved to 0."""
        shift = round(origin / packet.time_base)
        packet.pts, packet.dts = (t if t is None else t - shift for t in (packet.pts, packet.dts))
        if self.converter:
            yield from self.converter.encode(packet)
        elif self.plan.codec == "copy":
            if not (packet.is_discard and packet.pts * packet.time_base < -_PRIMING):
                packet.stream = self.stream
                yield packet
        else:
            with reading():
                text = b"\n".join(line.dialogue for line in packet.decode())
            if text.strip():
                plain = av.Packet(len(text).to_bytes(2) * (self.plan.codec == "mov_text") + text)
                plain.stream, plain.time_base = self.stream, packet.time_base
                plain.pts = plain.dts = packet.pts
                plain.duration, plain.is_keyframe = packet.duration, True
                yield plain

    def rest(self) -> Iterable[Any]:
        """The packets that an encoder still holds."""
        return self.converter.encode(None) if self.converter else ()


def content_tags(metadata: Mapping[str, str]) -> dict[str, str]:
    """The tags that describe the content, and not how the input stored it."""
    return {name: text for name, text in metadata.items() if not _STALE.match(name)}


def _codec(stream: Any) -> str | None:
    return stream.codec_context.codec.canonical_name if stream.codec_context else None


def _choices(stream: Any, scan: AudioScan | None, muxer: str) -> list[TrackPlan]:
    """The ways to carry a stream, best first."""
    codec, is_matroska = _codec(stream), muxer == "matroska"
    if stream.type == "attachment" or is_cover(stream):
        return [TrackPlan("attach" if is_cover(stream) else "copy")] * is_matroska
    if codec and stream.type == "subtitle":
        text = TrackPlan("subrip" if is_matroska else "mov_text")
        return [TrackPlan("copy"), text] if codec in _TEXT_CODECS else [TrackPlan("copy")]
    if not codec or stream.type != "audio":
        return []
    form, samples = scan.form if scan else AudioFormat.of(stream), stream.codec_context.format
    if not (form.rate and form.channels):  # it has no packets
        return []
    copy = [TrackPlan("copy", form)] * (scan is None or scan.is_steady)
    pcm = TrackPlan("pcm_s16le" if samples and samples.bits <= 16 else "pcm_s24le", form)
    if muxer != "mp4":
        return [*copy, pcm]
    copy *= not codec.startswith("pcm")  # MP4 can hold PCM, but few players know that
    if form.channels > _MP4_CHANNELS:
        return copy
    rate = form.rate if form.rate in _AAC_RATES else 48000
    aac = [
        TrackPlan("aac", AudioFormat(rate, layout)) for layout in (form.in_order, form.full_range)
    ]
    return [*copy, *aac, TrackPlan(pcm.codec, AudioFormat(form.rate, form.in_order))]


def _fits(stream: Any, plan: TrackPlan, muxer: str) -> bool:
    """Whether the container takes the stream. Only writing a header tells."""
    if plan.codec == "attach":
        return {"filename", "mimetype"} <= stream.metadata.keys()
    try:
        with logged_errors(), av.open(BytesIO(), "w", format=muxer, **TEXT) as trial:
            Track.add(trial, stream, plan)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True
