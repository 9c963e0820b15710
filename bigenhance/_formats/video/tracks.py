"""Carries a video's sound, subtitles and attachments into another container."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO
from typing import Any, Literal

from bigenhance._formats.video.library import TEXT, av, is_cover, logged_errors, picture_stream

Way = Literal["copy", "attach", "aac", "pcm_s16le", "pcm_s24le", "subrip", "mov_text"]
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
    "|major_brand|minor_version|compatible_brands",
    re.IGNORECASE,
)
_AAC_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_AAC_BITS = 96_000  # a second, for each channel
_PRIMING = Fraction(1, 10)  # seconds of sound before the start, which its decoder needs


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


def plan_tracks(container: Any, muxer: str) -> tuple[dict[int, Way], list[str]]:
    """How each stream is carried, and notices of those that are changed or left out."""
    ways: dict[int, Way] = {}
    notices = []
    for index, name in other_tracks(container).items():
        stream = container.streams[index]
        way = next((way for way in _choices(stream, muxer) if _fits(stream, way, muxer)), None)
        if way is None:
            notices.append(f"{name} is left out, since this container cannot hold it")
            continue
        ways[index] = way
        if way in _CONVERSIONS:
            notices.append(f"{name} {_CONVERSIONS[way]}, to suit this container")
        if "rawcooked" in name.lower():
            notices.append(f"{name} is copied, but it can restore only the input's frames")
    return ways, notices


@dataclass(frozen=True)
class Track:
    """A stream of the output, and how it is made from the input's."""

    stream: Any
    way: Way

    @classmethod
    def add(cls, output: Any, source: Any, way: Way) -> "Track":
        if way == "copy":
            stream = output.add_stream_from_template(source)
        elif way == "attach":  # FFmpeg reads an attached picture as a video of one frame
            name, kind = (source.metadata[key] for key in ("filename", "mimetype"))
            first = next(source.container.demux(source))
            return cls(output.add_attachment(name, kind, bytes(first)), way)
        elif source.type == "subtitle":
            stream = output.add_stream(way, time_base=Fraction(1, 1000))
            stream.codec_context.subtitle_header = _STYLE
        else:
            layout, rate = source.layout, source.sample_rate
            unnamed = layout.name.endswith("channels")
            rate = 48000 if way == "aac" and rate not in _AAC_RATES else rate
            layout = f"{layout.nb_channels}c" if unnamed else layout.name
            stream = output.add_stream(way, rate, layout=layout, time_base=Fraction(1, rate))
            stream.bit_rate = _AAC_BITS * source.layout.nb_channels
            stream.codec_context.flags |= av.codec.context.Flags.bitexact
        stream.disposition = source.disposition
        stream.metadata.update(lasting(source.metadata))
        return cls(stream, way)

    def carry(self, packet: Any, origin: Fraction) -> Iterator[Any]:
        """The output's packets for one of the input's, with the time ``origin`` moved to 0."""
        shift = round(origin / packet.time_base)
        packet.pts, packet.dts = (t if t is None else t - shift for t in (packet.pts, packet.dts))
        if self.way == "copy":
            if not (packet.is_discard and packet.pts * packet.time_base < -_PRIMING):
                packet.stream = self.stream
                yield packet
        elif self.stream.type == "subtitle":
            text = b"\n".join(line.dialogue for line in packet.decode())
            if text.strip():
                plain = av.Packet(len(text).to_bytes(2) * (self.way == "mov_text") + text)
                plain.stream, plain.time_base = self.stream, packet.time_base
                plain.pts = plain.dts = packet.pts
                plain.duration, plain.is_keyframe = packet.duration, True
                yield plain
        else:
            for frame in packet.decode():
                yield from self.stream.encode(frame)

    def rest(self) -> list[Any]:
        """The packets that an encoder still holds."""
        return self.stream.encode() if self.way != "copy" and self.stream.type == "audio" else []


def lasting(metadata: Mapping[str, str]) -> dict[str, str]:
    """The tags that describe the content, and not how the input stored it."""
    return {name: text for name, text in metadata.items() if not _STALE.match(name)}


def _codec(stream: Any) -> str | None:
    return stream.codec_context.codec.canonical_name if stream.codec_context else None


def _choices(stream: Any, muxer: str) -> list[Way]:
    """The ways to carry a stream, best first."""
    codec, is_matroska = _codec(stream), muxer == "matroska"
    if stream.type == "attachment" or is_cover(stream):
        return ["attach" if is_cover(stream) else "copy"] * is_matroska
    if codec and stream.type == "subtitle":
        text: Way = "subrip" if is_matroska else "mov_text"
        return ["copy", text] if codec in _TEXT_CODECS else ["copy"]
    if not codec or stream.type != "audio":
        return []
    if muxer == "mp4":  # it can hold PCM, but few players know that
        return ["aac"] if codec.startswith("pcm") else ["copy", "aac"]
    return ["copy", "pcm_s16le" if stream.format and stream.format.bits <= 16 else "pcm_s24le"]


def _fits(stream: Any, way: Way, muxer: str) -> bool:
    """Whether the container takes the stream. Only writing a header tells."""
    if way == "attach":
        return {"filename", "mimetype"} <= stream.metadata.keys()
    try:
        with logged_errors(), av.open(BytesIO(), "w", format=muxer, **TEXT) as trial:
            Track.add(trial, stream, way)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True
