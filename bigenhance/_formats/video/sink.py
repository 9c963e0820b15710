"""Plans a video: FFV1 in Matroska, ProRes in QuickTime or H.264 in MP4."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Round, Samples, Sink, Tracks
from bigenhance._formats.files import reel_axes
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.tags import left_behind
from bigenhance._formats.video import timing
from bigenhance._formats.video.encoders import Codec, Encoding, choose_codec
from bigenhance._formats.video.join import Join
from bigenhance._formats.video.library import av, logged_errors
from bigenhance._formats.video.runs import Runs
from bigenhance._formats.video.tags import DEGREES, HELD, TEXTS
from bigenhance._formats.video.tracks import Way, lasting, opened_tracks, plan_tracks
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
    ways, remarks = _tracks(details.tracks, codec)
    notices += [*remarks, *_losses(codec, header, details)]

    dtype = np.dtype(np.uint8 if codec.bits == 8 else np.uint16)
    bits = None if codec.bits == 8 * dtype.itemsize else codec.bits
    axes = reel_axes(axes, axes.frames)
    header = replace(header, axes=axes, dtype=dtype, bits=bits, premultiplied=False)
    runs = Runs(scratch / "video", header, encoding)
    texts = {} if details.tracks else {name: tags[name] for name in TEXTS if name in tags}
    turn = tags.get("orientation", 1)
    join = Join(path, runs, times, timecode, turn, texts, details.tracks, ways)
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


def _tracks(tracks: Tracks | None, codec: Codec) -> tuple[dict[int, Way], list[str]]:
    if tracks is None:
        return {}, []
    with opened_tracks(tracks) as container:
        ways, notices = plan_tracks(container, tracks, codec.muxer)
        lost = [key for key in lasting(container.metadata) if key.lower() not in _QUICKTIME_TAGS]
    if lost and codec.muxer != "matroska":
        notices.append(
            f"{codec.name} output may lack these tags (.mkv does not): {', '.join(lost)}"
        )
    return ways, notices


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
    held = [*HELD, *["resolution"] * (tags.get("resolution", {}).get("unit") is None)]
    return notices + left_behind(codec.name, replace(details, tags=tags, coords=coords), held)
