"""Decodes packets to frames, each with the packet that it came from and any damage to it."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from bigenhance._formats.video.library import Damage, reading

# Errors that sound files cause too, and that touch no pixel.
_HARMLESS = re.compile(r"APP fields|overread \d|SEI")


class Decoded(NamedTuple):
    frame: Any  # None if the packet could not be decoded
    packet: int  # counted from the first that was given
    key_stamp: int | None  # the packet's stamp, if it is marked as a key frame
    damage: str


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
    for number, packet in enumerate(chain(packets, [None])):
        key_stamp = None
        if packet is not None:
            key_stamp = stamp_of(packet) if packet.is_keyframe else None
            packet.pts, packet.dts = number, None  # the frame takes its packet's pts
        try:
            with reading() as errors:
                frames = decoder.decode(packet)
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
            yield Decoded(frame, number if frame.pts is None else frame.pts, key_stamp, damage)
