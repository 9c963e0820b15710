"""Encodes a run of frames to a file of bare packets in scratch, and reads such files back."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from bigenhance._errors import BigenhanceError
from bigenhance._formats.base import Header, Samples, Writer
from bigenhance._formats.files import alpha_last
from bigenhance._formats.video.encoders import Encoding
from bigenhance._formats.video.library import av
from bigenhance._formats.video.pixels import to_frame
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

# Before each packet: its frame, whether it is a key frame, and its length. The first in a file
# is the encoder's header.
_PREFIX = struct.Struct("<q?q")


@dataclass(frozen=True)
class Runs:
    folder: Path
    header: Header
    encoding: Encoding

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        raise TypeError("a video is written through open_run")

    @contextmanager
    def open(self, frames: range) -> Iterator[Writer]:
        storage.make_folder(self.folder)
        with storage.replacing(self._path(frames[0])) as new, new.open("wb") as file:
            writer = _RunWriter(self.header, self.encoding, file, frames[0])
            yield writer
            assert writer.frame == frames.stop
            writer.encode(None)

    def packets(self, extradata: bytes) -> Iterator[tuple[int, Any]]:
        """Every frame's number and packet, in the order of decoding."""
        count = 0
        while count < self.header.axes.frames:
            with storage.open_file(self._path(count)) as raw:
                storage.expect(raw, [(0, raw.seek(0, 2))])
                raw.seek(0)
                parts = _parts(BufferedReader(cast(Any, raw)))
                if next(parts)[2] != extradata:
                    raise BigenhanceError(
                        f"frame {count} was encoded by another version of PyAV. Install the same "
                        "one on all machines, delete the output's .partial folder, and run again"
                    )
                for frame, is_key, data in parts:
                    packet, count = av.Packet(data), count + 1
                    packet.is_keyframe = is_key
                    yield frame, packet

    def _path(self, first: int) -> Path:
        return self.folder / f"run-{first}"


class _RunWriter:
    """Gathers each frame's tiles, and encodes it once it has them all."""

    def __init__(self, header: Header, encoding: Encoding, file: BinaryIO, first: int) -> None:
        self.frame = first
        self._header, self._encoding, self._file = header, encoding, file
        self._encoder, self._filters = encoding.open(), None
        self._samples = np.empty((header.axes.channels, *header.axes.image), header.dtype)
        self._pixels = 0
        self._store(-1, False, self._encoder.extradata or b"")

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        assert frame == self.frame
        for plane, channel in zip(self._samples, alpha_last(self._header), strict=True):
            plane[window.slices] = samples[channel]
        self._pixels += prod(window.shape)
        if self._pixels == prod(self._header.axes.image):
            codec = self._encoding.codec
            picture = to_frame(self._samples, 2**codec.bits - 1, codec.coding, codec.levels)
            self._filters = filters = self._filters or self._encoding.filters(picture)
            filters.push(self._encoding.tagged(picture, frame))
            self.encode(filters.pull())
            self.frame, self._pixels = frame + 1, 0

    def encode(self, picture: Any) -> None:
        for packet in self._encoder.encode(picture):
            self._store(packet.pts, packet.is_keyframe, memoryview(packet))

    def _store(self, frame: int, is_key: bool, data: bytes | memoryview) -> None:
        self._file.write(_PREFIX.pack(frame, is_key, len(data)))
        self._file.write(data)


def _parts(file: BinaryIO) -> Iterator[tuple[int, bool, bytes]]:
    while prefix := file.read(_PREFIX.size):
        frame, is_key, length = _PREFIX.unpack(prefix)
        yield frame, is_key, file.read(length)
