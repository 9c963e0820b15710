"""Plans and assembles a video: FFV1 in Matroska, ProRes in QuickTime or H.264 in MP4.

Matroska has a rotation as the tag ROTATE, since MediaConch 23.03 refuses its own element. Timecode
comes from the container, or else from the DV, MPEG or H.264 picture.
"""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import BigenhanceError, InputError
from bigenhance._formats.base import Details, Header, Options, Round, Samples, Sink, Tracks
from bigenhance._formats.files import reel_axes
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.tags import left_behind
from bigenhance._formats.video import timing
from bigenhance._formats.video.containers import set_display_ratio
from bigenhance._formats.video.encoders import Codec, Encoding, Runs, choose_codec
from bigenhance._formats.video.library import TEXT, av, logged_errors, packets, picture_stream
from bigenhance._formats.video.tags import DEGREES, SUPPORTED_TAGS, TEXTS, display_matrix
from bigenhance._formats.video.tracks import (
    Track,
    TrackPlan,
    content_tags,
    opened_tracks,
    plan_tracks,
)
from bigenhance._storage import storage

_USUAL_RATE = Fraction(24)
_FRAME_BYTES = 256  # of a container's index and headers for each frame, in memory or stored
_QUICKTIME_TAGS = (*TEXTS, "album", "comment", "date", "genre", "creation_time", "location")


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    tags, axes = timing.first_tags(details), header.axes
    codec = choose_codec(path.suffix.lower(), header, tags, options)
    rate, times, notices = _timing(details, options, axes.frames)
    encoding = Encoding.of(codec, rate, tags)
    _check(encoding)
    timecode = timing.first_timecode(details, rate)
    if "timecode" in tags and not timecode:
        notices.append(f"the timecode {tags['timecode']} does not fit the rate, and is left out")
    plans, remarks = _tracks(details.tracks, codec)
    notices += [*remarks, *_losses(codec, header, details)]

    dtype = np.dtype(np.uint8 if codec.bits == 8 else np.uint16)
    bits = None if codec.bits == 8 * dtype.itemsize else codec.bits
    axes = reel_axes(axes, axes.frames)
    header = replace(header, axes=axes, dtype=dtype, bits=bits, premultiplied=False)
    runs = Runs(scratch / "video", header, encoding)
    texts = {} if details.tracks else {name: tags[name] for name in TEXTS if name in tags}
    turn = tags.get("orientation", 1)
    join = _Join(path, runs, times, timecode, turn, texts, details.tracks, plans)
    # Noise takes more room coded than raw.
    frame = prod(axes.image) * axes.channels * dtype.itemsize * 5 // 4 + _FRAME_BYTES
    size = axes.frames * frame
    memory = encoding.memory + axes.frames * _FRAME_BYTES + storage.write_overhead(path, size)
    return Sink(
        format=codec.name,
        header=header,
        writer=runs,
        create=partial(storage.make_folder, path.parent),
        rounds=(Round(f"join {codec.name}", 1, memory, partial(list, [join])),),
        seal=partial(write_sidecar, path),
        write_memory=encoding.memory + storage.write_overhead(scratch, codec.least_run * frame),
        size=size + RECORD_BYTES,
        files=2,
        scratch=size,
        notices=tuple(notices),
        open_run=runs.open,
        least_run=codec.least_run,
    )


def _timing(
    details: Details, options: Options, frames: int
) -> tuple[Fraction, Samples | None, list[str]]:
    """The rate, each frame's time if that varies, and notices."""
    own, varying = timing.frame_rate(details), details.coords.get(timing.FRAME_TIME)
    if options.frame_rate is None:
        guess = "the input has no frame rate, so the guess is 24; set output.frame_rate"
        usable = varying and varying.values.shape == (frames,) and varying.values.dtype.kind == "f"
        times = varying.values if varying and usable else None
        return own or _USUAL_RATE, times, [] if own else [guess]
    rate = timing.exact_rate(options.frame_rate)
    timed = details.tracks and [name for name in details.tracks.names if name.startswith("track")]
    if timed and (rate != own or varying):
        raise InputError(
            f"output.frame_rate would put the picture out of step with {timed[0]}; remove that key"
        )
    return rate, None, []


def _check(encoding: Encoding) -> None:
    try:
        with logged_errors() as errors:
            encoding.open()
    except (av.FFmpegError, ValueError) as error:
        cause = errors[0][1] if errors else error
        raise InputError(
            f"{encoding.codec.name} cannot hold frames of {encoding.codec.coding} ({cause}); "
            "write a sequence, such as %06d.tif"
        ) from None


def _tracks(tracks: Tracks | None, codec: Codec) -> tuple[dict[int, TrackPlan], list[str]]:
    if tracks is None:
        return {}, []
    with opened_tracks(tracks) as container:
        plans, notices = plan_tracks(container, tracks, codec.muxer)
        lost = [
            key for key in content_tags(container.metadata) if key.lower() not in _QUICKTIME_TAGS
        ]
    if lost and codec.muxer != "matroska":
        notices.append(
            f"{codec.name} output may lack these tags (.mkv does not): {', '.join(lost)}"
        )
    return plans, notices


def _losses(codec: Codec, header: Header, details: Details) -> list[str]:
    notices, axes, tags = list(codec.notices), header.axes, timing.first_tags(details)
    if codec.muxer != "matroska":
        notices.append(
            f"{codec.name} is lossy: the record's sha256 covers the file, and its digests of "
            "pixels cover the frames before they were encoded"
        )
    elif (turn := tags.get("orientation", 1)) in DEGREES:
        notices.append("FFV1 output keeps the rotation as a tag, which most players ignore")
    elif turn != 1:
        notices.append("FFV1 output cannot mark the picture as mirrored (.mov does)")
    if header.nodata is not None:
        notices.append(f"{codec.name} output cannot mark {header.nodata:g} as nodata (.zarr does)")
    if sum(axes.shape[axis] > 1 for axis in axes.leading) > 1:
        leading = ", ".join(axes.names[axis] for axis in axes.leading)
        notices.append(f"a video has one run of frames for the dimensions {leading}")
    carried = {timing.FRAME_TIME, "frame", *tags}
    coords = {n: c for n, c in details.coords.items() if n.partition(".")[0] not in carried}
    held = [*SUPPORTED_TAGS, *["resolution"] * (tags.get("resolution", {}).get("unit") is None)]
    return notices + left_behind(codec.name, replace(details, tags=tags, coords=coords), held)


# --- Joining encoded runs and the input's other tracks, without encoding any frame again ---

# No dates or random IDs. Packets come in order, so the muxer need not hold frames back while it
# waits for the next subtitle.
_MUXER_OPTIONS = {"fflags": "+bitexact", "max_interleave_delta": "100000"}
_OWN_OPTIONS = {"mp4": {"movflags": "+faststart+write_colr"}, "mov": {"movflags": "+write_colr"}}
_TICKS = 90_000  # a second, for a variable rate


@dataclass(frozen=True)
class _Join:
    path: Path
    runs: Runs
    times: Samples | None  # of each frame in seconds, if the rate varies
    timecode: str | None
    orientation: int
    texts: Mapping[str, str]
    tracks: Tracks | None
    plans: Mapping[int, TrackPlan]

    def __call__(self) -> None:
        encoding = self.runs.encoding
        muxer, (height, width) = encoding.codec.muxer, encoding.codec.coding.image
        options = _MUXER_OPTIONS | _OWN_OPTIONS.get(muxer, {})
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
                origin = _origin(source, self.tracks.start, self.plans)
                _copy_labels(source, output, video, origin)
                added = {
                    index: Track.add(output, source.streams[index], plan, self.tracks.restarts)
                    for index, plan in self.plans.items()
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


def _origin(source: Any, picture: Fraction, plans: Mapping[int, TrackPlan]) -> Fraction:
    """The input's time at which the output starts: that of whichever track is first."""
    streams = (source.streams[index] for index in plans)
    timed = (s for s in streams if s.type in ("audio", "subtitle") and s.start_time is not None)
    return min([picture, *(max(s.start_time * s.time_base, Fraction(0)) for s in timed)])


def _copy_labels(source: Any, output: Any, video: Any, origin: Fraction) -> None:
    """Copy the file's tags, its picture's and its chapters."""
    output.metadata.update(content_tags(source.metadata))
    video.metadata.update(content_tags(picture_stream(source).metadata))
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
