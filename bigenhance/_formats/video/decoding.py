"""Decodes packets to frames, each with the packet that it came from and any damage to it."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from bigenhance._formats.video.library import Damage, reading

# Errors that sound files cause too, and that touch no pixel.
_HARMLESS = re.compile(r"APP fields|overread \d|SEI")

# MPEG-2's sequence header with the picture's size, and its extension with the flag for progressive.
_SEQUENCE = re.compile(rb"\0\0\x01\xb3(...).*?\0\0\x01\xb5[\x10-\x1f](.)", re.DOTALL)


class Decoded(NamedTuple):
    frame: Any  # None if the packet could not be decoded
    packet: int  # counted from the first that was given
    key_stamp: int | None  # the packet's stamp, if it is marked as a key frame
    damage: str
    latest: Any = None  # the packet last given to the decoder, which is the frame's own in DV


def stamp_of(packet: Any) -> int | None:
    """A packet's time, in its stream's units. AVI stores only the order of decoding."""
    return packet.dts if packet.stream.container.format.name == "avi" else packet.pts


def decode(stream: Any, packets: Iterable[Any]) -> Iterator[Decoded]:
    """Frames in the order in which they are shown."""
    decoder, codec = stream.codec_context, stream.codec_context.codec.canonical_name
    if not decoder.is_open:
        decoder.thread_count = 1  # dask has a task on each core, and errors are logged by thread
        # HEVC skips what it cannot decode, with only a warning, unless it is told to stop.
        decoder.options = {"err_detect": "crccheck+explode" if codec == "hevc" else "crccheck"}
    waiting: dict[int, tuple[int | None, str]] = {}
    grid = None
    for number, packet in enumerate(chain(packets, [None])):
        key_stamp, frames = None, []
        if packet is not None:
            key_stamp = stamp_of(packet) if packet.is_keyframe else None
            packet.pts, packet.dts = number, None  # the frame takes its packet's pts
        try:
            with reading() as errors:
                if codec == "mpeg2video" and (new := _macroblocks(packet)):
                    if grid not in (None, new):  # FFmpeg would drop the frame that it holds back
                        frames = decoder.decode(None)
                        decoder.flush_buffers()
                    grid = new
                frames += decoder.decode(packet)
        except Damage as error:
            yield Decoded(None, number, key_stamp, str(error))
            continue
        # FFV1 hides a wrong checksum under the last frame's pixels, and only logs it. H.264
        # marks what it hides, and logs errors after any seek into an open GOP.
        faults = [text for _, text in errors if codec != "h264" and not _HARMLESS.search(text)]
        if faults or key_stamp is not None:
            waiting[number] = key_stamp, faults[0] if faults else ""
        for frame in frames:
            key_stamp, damage = waiting.pop(frame.pts, (None, ""))
            damage = damage or "a part of it is lost" * frame.is_corrupt
            own = number if frame.pts is None else frame.pts
            yield Decoded(frame, own, key_stamp, damage, packet)


def _macroblocks(packet: Any) -> tuple[int, int] | None:
    """Their rows and columns, if a sequence starts here. Interlaced rows come in pairs."""
    if packet is None or not (found := _SEQUENCE.search(memoryview(packet)[:512])):
        return None
    width, height = divmod(int.from_bytes(found[1]), 2**12)
    rows = -(-height // 16)
    return rows if found[2][0] & 8 else rows + rows % 2, -(-width // 16)
