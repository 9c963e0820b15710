"""Reads any frame of a video. Each thread keeps one decoder, and goes on from where it stopped."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import chain, islice
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Samples
from bigenhance._formats.video.index import SeekPoints
from bigenhance._formats.video.library import (
    Damage,
    Decoded,
    av,
    decode,
    opened,
    packets,
    picture_stream,
    seek,
    timestamp_of,
)
from bigenhance._formats.video.pixels import Coding, to_planes
from bigenhance._numerics.windows import Window
from bigenhance._storage import cache, storage

_MOST_LEADING = 64  # frames that are decoded after a key frame, but shown before it
_PREDICTED = av.video.frame.PictureType.P, av.video.frame.PictureType.B
_thread = threading.local()


@dataclass(frozen=True)
class VideoReader:
    path: Path
    version: str  # of the file, so that no decoder outlives it
    coding: Coding
    frames: int
    entries: SeekPoints
    independent: bool  # whether each frame is coded alone

    def read(self, frame: int, window: Window) -> Samples:
        cursor: Cursor | None = vars(_thread).pop("cursor", None)
        if cursor is None or cursor.reader != self:
            cursor = Cursor(self)  # the last one closes as it is dropped
        try:
            samples = cursor.samples(frame)
        except BaseException:
            cursor.close()
            raise
        _thread.cursor = cursor
        return samples[:, *window.slices]


class Cursor:
    """A decoder at some frame of a video."""

    def __init__(self, reader: VideoReader) -> None:
        self.reader = reader
        self._starts, self._stamps = reader.entries.unpacked()
        self._files, self._reformatter = ExitStack(), av.video.reformatter.VideoReformatter()
        self._stream: Any = None
        self._frames: Iterator[Decoded] = iter(())
        self._next = -1  # the frame that ``_frames`` gives next
        self._last: tuple[int, Samples] | None = None
        weakref.finalize(self, self._files.close)

    def close(self) -> None:
        self._files.close()
        self._stream, self._frames, self._next = None, iter(()), -1

    def samples(self, frame: int) -> Samples:
        if self._last is None or self._last[0] != frame:
            self._last = None
            is_local = storage.is_local(self.reader.path)  # else the cache is for its bytes
            self._last = frame, self._cached(frame) if is_local else self._planes(frame)
            self._last[1].flags.writeable = False
            if frame == self.reader.frames - 1:
                self.close()
        return self._last[1]

    def _cached(self, frame: int) -> Samples:
        """A run reads a frame in two to four passes, and decoding is most of each."""
        reader, shape = self.reader, (self.reader.coding.channels, *self.reader.coding.image)
        size = prod(shape) * reader.coding.dtype.itemsize
        held = cache.of_process().read(
            f"the frames of {reader.path}",
            (size, reader.version),
            range(frame * size, (frame + 1) * size),
            lambda *_: self._planes(frame).tobytes(),
            in_passes=True,
        )
        return np.frombuffer(held, reader.coding.dtype).reshape(shape)

    def _planes(self, frame: int) -> Samples:
        reader = self.reader
        try:
            found = self.decoded(frame).frame
        except Damage as damage:
            raise InputError(
                f"{reader.path}: frame {self._next} is damaged ({damage}). "
                "Replace the file with a good copy"
            ) from None
        coding = Coding.of(found, reader.coding)
        if (coding.image, coding.format) != (reader.coding.image, reader.coding.format):
            raise InputError(
                f"{reader.path}: the stream changes size or format: frame {frame} is {coding}, "
                f"but frame 0 is {reader.coding}. Split the file where it changes"
            )
        return to_planes(found, coding, self._reformatter)

    def enter(self, entry: int, skip: int = 0) -> bool:
        """Start to decode at an entry. False if it proves to depend on earlier frames."""
        self._next = int(self._starts[entry]) + skip
        found = self._packets_from(entry)
        if self.reader.independent:
            found = islice((packet for packet in found if not packet.is_discard), skip, None)
        self._frames = decode(self._stream, found)
        # Frames that are shown before the entry need what came before it, and are passed over.
        for each in self._frames:
            if each.packet == 0 if entry else each.frame is not None or self.reader.independent:
                self._frames = chain([each], self._frames)
                return not (entry and each.frame is not None and each.frame.pict_type in _PREDICTED)
            if entry and each.packet > _MOST_LEADING:
                break
        return not entry

    def decoded(self, frame: int) -> Decoded:
        entry = int(np.searchsorted(self._starts, frame, "right")) - 1
        if not self._starts[entry] <= self._next <= frame:
            skip = (frame - int(self._starts[entry])) * self.reader.independent
            while not self.enter(entry, skip):
                entry, skip = entry - 1, 0
        while True:
            found = self._checked(next(self._frames, None))
            self._next += 1
            if self._next > frame:
                return found

    def _checked(self, found: Decoded | None) -> Decoded:
        if found is None:
            raise Damage("the stream ends before it")
        if found.damage:
            raise Damage(found.damage)
        if found.key_stamp is not None:
            entry = 1 + np.searchsorted(self._stamps[1:], found.key_stamp)
            listed = entry < len(self._stamps) and self._stamps[entry] == found.key_stamp
            if listed and self._starts[entry] != self._next:
                raise Damage("it, or one shortly before it, gives no picture")
        return found

    def _packets_from(self, entry: int) -> Iterator[Any]:
        """Seeks are rough in some containers, so this aims ever earlier until it is not late."""
        aim, back = entry, 1
        while aim > 0:
            self._stream = stream = self._stream or self._open()
            # In an MPEG stream, a seek may land in the middle of a packet.
            rough = [Damage] * stream.container.format.name.startswith("mpeg")
            with suppress(*rough):
                if seek(stream, int(self._stamps[aim])) and (found := self._onward_to(entry)):
                    return found
            aim, back = aim - back, 2 * back
        self._stream = stream = self._open()
        if found := self._onward_to(entry) if entry else packets(stream.container, [stream]):
            return found
        raise Damage("its packet is not where the index has it")

    def _onward_to(self, entry: int) -> Iterator[Any] | None:
        found = packets(self._stream.container, [self._stream])
        for packet in found:
            stamp = timestamp_of(packet) if packet.is_keyframe and not packet.is_discard else None
            if stamp is not None and stamp >= self._stamps[entry]:
                return chain([packet], found) if stamp == self._stamps[entry] else None
        return None

    def _open(self) -> Any:
        self._files.close()
        return picture_stream(self._files.enter_context(opened(self.reader.path)))
