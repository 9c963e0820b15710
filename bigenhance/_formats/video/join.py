"""Joins encoded runs into one file, with the input's other tracks. No frame is encoded again."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from bigenhance._errors import BigenhanceError
from bigenhance._formats.base import Samples, Tracks
from bigenhance._formats.video.containers import set_display_ratio
from bigenhance._formats.video.library import TEXT, av, packets, picture_stream
from bigenhance._formats.video.runs import Runs
from bigenhance._formats.video.tags import DEGREES, display_matrix
from bigenhance._formats.video.tracks import Track, Way, lasting, opened_tracks
from bigenhance._storage import storage

# No dates or random IDs. Packets come in order, so the muxer need not hold frames back while it
# waits for the next subtitle.
_OPTIONS = {"fflags": "+bitexact", "max_interleave_delta": "100000"}
_OWN_OPTIONS = {"mp4": {"movflags": "+faststart+write_colr"}, "mov": {"movflags": "+write_colr"}}
_TICKS = 90_000  # a second, for a variable rate


@dataclass(frozen=True)
class Join:
    path: Path
    runs: Runs
    times: Samples | None  # of each frame in seconds, if the rate varies
    timecode: str | None
    orientation: int
    texts: Mapping[str, str]
    tracks: Tracks | None
    ways: Mapping[int, Way]

    def __call__(self) -> None:
        encoding = self.runs.encoding
        muxer, (height, width) = encoding.codec.muxer, encoding.codec.coding.image
        options = _OPTIONS | _OWN_OPTIONS.get(muxer, {})
        with storage.replacing(self.path) as new:
            try:
                with av.open(f"file:{new}", "w", muxer, container_options=options, **TEXT) as out:
                    self._fill(out)
            except av.FFmpegError as error:
                if isinstance(error, OSError):  # such as a full disk
                    raise OSError(error.errno, error.strerror, str(self.path)) from None
                raise BigenhanceError(f"{self.path.name} cannot be joined: {error}") from None
            if muxer == "matroska" and encoding.aspect:
                set_display_ratio(new, encoding.aspect * width / height)

    def _fill(self, output: Any) -> None:
        video = self._add_video(output)
        output.metadata.update(self.texts)
        with ExitStack() as files:
            start, others = Fraction(0), iter(list[Any]())
            if self.tracks:
                source = files.enter_context(opened_tracks(self.tracks))
                origin = _origin(source, self.tracks.start, self.ways)
                _copy_labels(source, output, video, origin)
                added = {
                    index: Track.add(output, source.streams[index], way, self.tracks.restarts)
                    for index, way in self.ways.items()
                }
                start, others = self.tracks.start - origin, _carried(source, added, origin)
            for packet in heapq.merge(self._pictures(video, start), others, key=_seconds):
                output.mux(packet)

    def _add_video(self, output: Any) -> Any:
        encoding = self.runs.encoding
        video = output.add_stream(encoding.codec.encoder, encoding.rate)
        encoding.open(video.codec_context)  # for its header alone
        video.time_base, video.disposition = self._tick, av.stream.Disposition.default
        if encoding.codec.muxer == "matroska":
            if self.orientation in DEGREES:
                video.metadata["rotate"] = DEGREES[self.orientation]
        elif self.orientation != 1:
            video.set_display_matrix(display_matrix(self.orientation))
        if self.timecode:
            video.metadata["timecode"] = self.timecode
        return video

    @property
    def _tick(self) -> Fraction:
        """The unit of time. A frame of a steady rate lasts a whole number of them."""
        rate = self.runs.encoding.rate.numerator
        return Fraction(1, rate * -(-24_000 // rate) if self.times is None else _TICKS)

    def _pictures(self, video: Any, start: Fraction) -> Iterator[Any]:
        encoding, tick, last = self.runs.encoding, self._tick, self.runs.header.axes.frames - 1

        def ticks(frame: int) -> int:
            known = 0 if self.times is None else min(max(frame, 0), last)
            seconds = 0 if self.times is None else Fraction(self.times[known])
            return round(start / tick) + round((seconds + (frame - known) / encoding.rate) / tick)

        found = self.runs.packets(video.codec_context.extradata or b"")
        for place, (frame, packet) in enumerate(found):
            packet.stream, packet.time_base = video, tick
            packet.pts, packet.dts = ticks(frame), ticks(place - encoding.codec.delay)
            packet.duration = ticks(frame + 1) - ticks(frame)
            yield packet


def _origin(source: Any, picture: Fraction, ways: Mapping[int, Way]) -> Fraction:
    """The input's time at which the output starts: that of whichever track is first."""
    streams = (source.streams[index] for index in ways)
    timed = (s for s in streams if s.type in ("audio", "subtitle") and s.start_time is not None)
    return min([picture, *(max(s.start_time * s.time_base, Fraction(0)) for s in timed)])


def _copy_labels(source: Any, output: Any, video: Any, origin: Fraction) -> None:
    """Copy the file's tags, its picture's and its chapters."""
    output.metadata.update(lasting(source.metadata))
    video.metadata.update(lasting(picture_stream(source).metadata))
    chapters = source.chapters()
    for chapter in chapters:
        shift = round(origin / chapter["time_base"])
        chapter |= {edge: max(chapter[edge] - shift, 0) for edge in ("start", "end")}
    output.set_chapters(chapters)


def _carried(source: Any, added: Mapping[int, Track], origin: Fraction) -> Iterator[Any]:
    timed = {index: track for index, track in added.items() if track.stream.type != "attachment"}
    if not timed:
        return
    for packet in packets(source, [source.streams[index] for index in timed]):
        yield from timed[packet.stream_index].carry(packet, origin)
    for track in timed.values():
        yield from track.rest()


def _seconds(packet: Any) -> float:
    return float(((packet.pts if packet.dts is None else packet.dts) or 0) * packet.time_base)
