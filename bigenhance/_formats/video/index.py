"""Finds a video's frames, their times, and where decoding can start. No header is believed.

The frames are those of ``ffmpeg -vsync passthrough``, with edit lists obeyed. An index of every
frame at a steady rate, as FFV1 and ProRes have, is enough. Most other files are read whole.
Interlaced H.264, MPEG-4 part 2, rarer codecs and files with no timestamps are decoded whole.
"""

import lzma
from array import array
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bigenhance._errors import InputError
from bigenhance._formats.faults import cut_short
from bigenhance._formats.video.library import (
    Damage,
    decode,
    fraction,
    opened,
    packets,
    picture_stream,
    seek,
    timestamp_of,
)
from bigenhance._formats.video.timing import exact_rate

Integers = NDArray[np.int64]
INTERLACED = {2: "tt", 3: "bb", 4: "tb", 5: "bt"}  # FFmpeg's field orders
_NO_STAMP = -(2**63)
_TABLE_BYTES = 2**13  # the most that a task carries
_BARE = ("dv", "yuv4mpegpipe")  # containers that end with their last frame
# Codecs that give one frame for each packet, as do those that code each frame alone.
_ONE_A_PACKET = ("ffv1", "h264", "hevc", "mpeg1video", "mpeg2video", "msmpeg4v3", "vp9", "av1")


@dataclass(frozen=True)
class SeekPoints:
    """The key frames that a reader can seek to. The first is the start of the file."""

    packed: bytes

    @classmethod
    def of(cls, frames: Integers, stamps: Integers) -> "SeekPoints":
        """Regular steps pack to almost nothing. Of many irregular ones, only some are kept."""
        step, table = 1, np.array([np.r_[0, frames], np.r_[0, stamps]], "<i8")
        while True:
            packed = lzma.compress(np.diff(table[:, ::step], prepend=0).tobytes(), preset=1)
            if len(packed) <= _TABLE_BYTES:
                return cls(packed)
            step *= -(-len(packed) // _TABLE_BYTES)

    def unpacked(self) -> Integers:
        """Two rows: the frames, and their packets' stamps."""
        return np.frombuffer(lzma.decompress(self.packed), "<i8").reshape(2, -1).cumsum(axis=1)


ONLY_THE_START = SeekPoints.of(np.empty(0, np.int64), np.empty(0, np.int64))


@dataclass(frozen=True)
class Index:
    stamps: Integers  # of the frames, as they are shown; they rise unless the file's clock is reset
    entries: SeekPoints
    independent: bool  # whether each frame is coded alone
    notices: tuple[str, ...] = ()


def make_index(path: Path) -> Index:
    """Use the cheapest way that is exact: the file's own index, its packets, or its frames."""
    with opened(path) as container:
        if found := _from_own_index(container, picture_stream(container)):
            return found
    with opened(path) as container:
        stream = picture_stream(container)
        stamps, keys, shown, notices = _list_packets(container, stream)
        if _countable(stream, stamps, keys, shown):
            ordered = np.sort(stamps[shown])
            starts = np.sort(stamps[keys & shown])
            independent = bool(keys.all()) and _rising(stamps)
            entries = _seek_points(np.searchsorted(ordered, starts), starts)
            return Index(ordered, entries, independent, notices)
    with opened(path) as container:
        found = _from_frames(container, picture_stream(container), stamps, shown)
    return replace(found, notices=notices + found.notices)


def steady_rate(stream: Any, stamps: Integers) -> Fraction | None:
    """The rate that gives every frame's stamp, to within their rounding."""
    stated = [fraction(rate) for rate in (stream.guessed_rate, stream.average_rate) if rate]
    for rate in filter(None, [*map(exact_rate, stated), *stated]):
        step = float(1 / (rate * stream.time_base))
        # A stream that was once in Matroska has been rounded to milliseconds.
        rounding = min(max(1, 0.001 / stream.time_base), step / 2)
        if np.abs(stamps - stamps[0] - step * np.arange(len(stamps))).max() <= rounding:
            return rate
    return None


def _from_own_index(container: Any, stream: Any) -> Index | None:
    """For masters, which may take hours to read: an index that has every frame, to the last."""
    codec = stream.codec_context.codec
    is_indexed = container.format.name.startswith(("matroska", "mov", "avi"))
    if not (is_indexed and (codec.intra_only or codec.name == "ffv1")):
        return None
    with suppress(Damage):
        first = [timestamp_of(packet) for packet in islice(packets(container, [stream]), 2)]
        if not seek(stream, 2**40):  # Matroska's index is read at the first seek
            return None
        last = [timestamp_of(packet) for packet in islice(packets(container, [stream]), 2)]
        listed = (e.timestamp for e in stream.index_entries if e.is_keyframe and not e.is_discard)
        stamps = np.fromiter(listed, np.int64)
        agrees = len(first) == 2 and first + last == [*stamps[:2], *stamps[-1:]]
        if agrees and steady_rate(stream, stamps):
            return Index(stamps, _seek_points(np.arange(len(stamps)), stamps), True)
    return None


def _list_packets(container: Any, stream: Any) -> tuple[Integers, Any, Any, tuple[str, ...]]:
    """Each packet's stamp, whether it is a key frame, whether an edit list shows it; notices."""
    rows = array("q")
    try:
        for packet in packets(container, [stream]):
            stamp = _NO_STAMP if (own := timestamp_of(packet)) is None else own
            rows.extend((stamp, packet.is_keyframe, not packet.is_discard, packet.is_corrupt))
    except Damage as damage:
        raise InputError(
            f"the file is cut short or damaged after {len(rows) // 4:,} frames ({damage}). "
            "Replace it with a good copy"
        ) from None
    stamps, keys, shown, broken = np.array(rows, np.int64).reshape(-1, 4).T
    if not shown.any():
        raise InputError("its video has no frames")
    if container.format.name in _BARE and packet.pos + packet.size != container.size:
        raise cut_short("its last frame is incomplete")
    notices, stated = [], stream.frames
    if container.format.name == "mxf" and stream.duration and stream.guessed_rate:
        stated = round(stream.duration * stream.time_base * stream.guessed_rate)
        if stated > len(keys):  # MXF's length is written last, so the end was lost
            raise cut_short(f"it has {len(keys):,} of its {stated:,} frames")
    if stated not in (0, len(keys)) and shown.all():
        notices.append(f"its header counts {stated:,} frames, but it holds {len(keys):,}")
    if broken.any():
        notices.append(f"the stream breaks near frame {broken.argmax()}, so frames may be missing")
    return stamps, keys > 0, shown > 0, tuple(notices)


def _countable(stream: Any, stamps: Integers, keys: Any, shown: Any) -> bool:
    """Whether the packets that are shown, sorted by their stamps, are the frames."""
    decoder, name = stream.codec_context, stream.codec_context.codec.canonical_name
    fields_apart = name == "h264" and decoder.field_order in INTERLACED
    order_unknown = decoder.has_b_frames and _rising(stamps)
    return bool(
        (decoder.codec.intra_only or name in _ONE_A_PACKET)
        and not (fields_apart or order_unknown)
        and keys[0]
        and _NO_STAMP < stamps[0] <= stamps[shown].min()
        and _rising(np.sort(stamps[shown]))
        and _rising(stamps[keys & shown])
    )


def _from_frames(container: Any, stream: Any, stamps: Integers, shown: Any) -> Index:
    """Decode the whole stream once. Damage is left for the reader to name."""
    rows = array("q")
    for each in decode(stream, packets(container, [stream])):
        if each.frame is not None or rows:
            is_key = each.key_stamp is not None and each.frame is not None and each.frame.key_frame
            rows.extend((min(each.packet, len(stamps) - 1), is_key))
    if not rows:
        raise InputError("none of its frames can be decoded. Replace it with a good copy")
    sources, keys = np.array(rows, np.int64).reshape(-1, 2).T
    own, starts = stamps[sources], np.flatnonzero(keys)
    known = np.flatnonzero(own != _NO_STAMP)
    times = _filled(own, known) if len(known) > 1 else np.zeros_like(own)
    lost = shown[: sources[0]].sum()
    notice = f"the first {lost:,} or more frames lack their key frame, and are left out"
    notices = (notice,) * bool(lost)
    if not _rising(own[starts]):  # a seek could land in either of two recordings
        return Index(times, ONLY_THE_START, False, notices)
    return Index(np.sort(times), _seek_points(starts, own[starts]), False, notices)


def _filled(stamps: Integers, known: Any) -> Integers:
    """Stamps for all frames, where an MPEG stream gives only some."""
    step = (stamps[known[-1]] - stamps[known[0]]) / (known[-1] - known[0])
    even = step * np.arange(len(stamps))
    drift = np.interp(range(len(stamps)), known, stamps[known] - even[known])
    return np.rint(even + drift).astype(np.int64)


def _seek_points(frames: Any, stamps: Integers) -> SeekPoints:
    return SeekPoints.of(frames[frames > 0], stamps[frames > 0])


def _rising(stamps: Integers) -> bool:
    return bool((stamps[1:] > stamps[:-1]).all())
