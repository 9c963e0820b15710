"""The three kinds of video that are written, and the encoding of a run of frames.

ProRes and H.264 have limited range, and the input's matrix or else BT.709. H.264 is 4:4:4 for odd
sizes. Runs are joined without being encoded again, and the same input gives the same bytes.
"""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from io import BufferedReader
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from bigenhance._errors import BigenhanceError, InputError
from bigenhance._formats.base import Header, Options, Samples, Writer
from bigenhance._formats.files import alpha_last
from bigenhance._formats.video import pixels
from bigenhance._formats.video.index import INTERLACED
from bigenhance._formats.video.library import av
from bigenhance._formats.video.pixels import (
    BT709,
    FULL,
    LIMITED,
    RGB,
    UNSPECIFIED,
    Coding,
    planar,
    to_frame,
)
from bigenhance._formats.video.tags import pixel_aspect
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

_FIRST_FIELD = {"tt": "tff", "tb": "tff", "bb": "bff", "bt": "bff"}


@dataclass(frozen=True)
class Codec:
    name: str
    muxer: str
    encoder: str
    coding: Coding
    bits: int  # of the samples that it is given
    options: Mapping[str, str]
    least_run: int = 12
    delay: int = 0  # frames by which decoding may be ahead of showing
    pixel_memory: int = 40  # bytes that encoding holds for each pixel
    notices: tuple[str, ...] = ()
    levels: tuple[float, float] = 0, 1  # of black and white in the samples that it is given


def choose_codec(suffix: str, header: Header, tags: Mapping[str, Any], options: Options) -> Codec:
    alpha, video = header.alpha is not None, tags.get("video", {})
    colours = header.axes.channels - alpha
    if colours not in (1, 3) or header.passed:
        raise InputError(f"video holds grey or RGB, not these {colours} channels; write .zarr")
    if header.dtype.name not in ("uint8", "uint16"):
        raise InputError(f"video cannot hold {header.dtype}; set output.dtype to uint16")
    bits = header.bits or 8 * header.dtype.itemsize
    span = video.get("range", FULL) if video.get("matrix") == RGB else FULL
    coding = Coding(header.axes.image, "", colours, alpha, bits, RGB, span)
    if suffix == ".mkv":
        return _ffv1(replace(coding, bits=options.bits or bits))
    coding = replace(coding, matrix=video.get("matrix") or BT709, range=LIMITED)
    order = video.get("field_order")
    codec = _prores(coding) if suffix == ".mov" else _h264(coding, order, options.quality)
    if span == FULL:
        return codec
    bits = video.get("bits", bits)  # grey and RGB are read as stored, so their range is narrow
    unit = 2 ** (bits - 8) / (2**bits - 1)
    return replace(codec, levels=(16 * unit, 235 * unit))


def _ffv1(coding: Coding) -> Codec:
    bits = 16 if coding.alpha and coding.bits == 9 else coding.bits
    if coding.colours == 3:
        packed = "bgra" if coding.alpha else "bgr0"
        form = packed if bits == 8 else planar("gbrap" if coding.alpha else "gbrp", bits)
    elif coding.alpha and bits > 8:
        raise InputError("FFV1 holds grey with alpha only in 8 bits; write .tif or .zarr")
    else:
        form = planar("ya" if coding.alpha else "gray", bits)
    # Damage stays within its slice. Tiny slices would hold little but their headers.
    slices = 16 if min(coding.image) >= 256 else 4 if min(coding.image) >= 16 else 1
    options = {"level": "3", "g": "1", "slicecrc": "1", "slices": str(slices), "coder": "1"}
    coding = replace(coding, format=form, bits=bits)
    memory = 64 + coding.channels * (2 * bits + 5)  # FFmpeg makes room for the worst packet
    return Codec("FFV1", "matroska", "ffv1", coding, bits, options, pixel_memory=memory)


def _prores(coding: Coding) -> Codec:
    full = coding.alpha or coding.image[1] % 2 == 1
    form = "yuva444p10le" if coding.alpha else "yuv444p10le" if full else "yuv422p10le"
    options = {"profile": "4444" if full else "hq"}
    return Codec("ProRes", "mov", "prores_ks", replace(coding, format=form, bits=10), 16, options)


def _h264(coding: Coding, field_order: str | None, quality: int) -> Codec:
    notices = ["H.264 output has no alpha: all pixels are opaque (.mov keeps it)"] * coding.alpha
    height, width = coding.image
    if odd := bool(width % 2 or height % (4 if field_order else 2)):
        notices.append(
            f"{width} x {height} pixels do not divide for 4:2:0, so H.264 output is 4:4:4, "
            "which some players refuse"
        )
    coding = replace(coding, format="yuv444p" if odd else "yuv420p", bits=8, alpha=False)
    # Runs must share their headers, and not depend on the processor that encoded them.
    own = "stitchable=1:cpu-independent=1:rc-lookahead=20"
    own += f":{_FIRST_FIELD[field_order]}=1" if field_order else ""  # frames say it too late
    options = {"crf": f"{18 + (92 - quality) / 3:.1f}", "x264-params": own}
    return Codec("H.264", "mp4", "libx264", coding, 8, options, 48, 2, 200, tuple(notices))


@dataclass(frozen=True)
class Encoding:
    """All that an encoder is told. Two with the same settings give packets that can be joined."""

    codec: Codec
    rate: Fraction
    aspect: Fraction
    field_order: str | None
    primaries: int
    transfer: int

    @classmethod
    def of(cls, codec: Codec, rate: Fraction, tags: Mapping[str, Any]) -> "Encoding":
        order = tags.get("video", {}).get("field_order")
        primaries, transfer = tags.get("cicp", [UNSPECIFIED] * 2)[:2]
        return cls(codec, rate, pixel_aspect(tags), order, primaries, transfer)

    @property
    def memory(self) -> int:
        return 2**25 + self.codec.pixel_memory * prod(self.codec.coding.image)

    def open(self, encoder: Any = None) -> Any:
        """Set up and open a stream's encoder, or else a new one."""
        codec, coding, flags = self.codec, self.codec.coding, av.codec.context.Flags
        encoder = encoder or av.CodecContext.create(codec.encoder, "w")
        encoder.height, encoder.width = coding.image
        encoder.pix_fmt, encoder.sample_aspect_ratio = coding.format, self.aspect
        encoder.framerate, encoder.time_base = self.rate, 1 / self.rate
        encoder.color_primaries, encoder.color_trc = self.primaries, self.transfer
        encoder.colorspace, encoder.color_range = self._matrix, coding.range
        orders = {name: code for code, name in INTERLACED.items()}
        encoder.field_order = orders.get(self.field_order or "", 1)
        encoder.flags |= flags.global_header | flags.bitexact
        if self.field_order and coding.matrix != RGB:
            encoder.flags |= flags.interlaced_dct | flags.interlaced_me
        encoder.thread_count, encoder.options = 1, dict(codec.options)
        encoder.open()
        return encoder

    def filters(self, first: Any) -> Any:
        """A graph that gives frames their tags and format. PyAV cannot set all tags itself."""
        coding, graph = self.codec.coding, av.filter.Graph()
        graph.threads = 1
        fields = _FIRST_FIELD[self.field_order] if self.field_order else "prog"
        colours = f"color_primaries={self.primaries}:color_trc={self.transfer}"
        source = graph.add(
            "buffer",
            video_size=f"{first.width}x{first.height}",
            pix_fmt=first.format.name,
            time_base=str(1 / self.rate),
            colorspace=str(self._matrix),
            range=str(coding.range),
        )
        steps = [("setfield", fields), ("setsar", f"{self.aspect}:max=1000000")]
        if first.format.name != coding.format:
            scaling = f"flags={pixels.SCALING}:interl=-1:out_chroma_loc=left"
            steps += [("scale", scaling), ("format", coding.format)]
        nodes = [graph.add(*step) for step in (*steps, ("setparams", colours), ("buffersink",))]
        graph.link_nodes(source, *nodes).configure()
        return graph

    def tagged(self, frame: Any, number: int) -> Any:
        frame.pts, frame.time_base = number, 1 / self.rate
        frame.colorspace, frame.color_range = self._matrix, self.codec.coding.range
        return frame

    @property
    def _matrix(self) -> int:
        coding = self.codec.coding
        return UNSPECIFIED if coding.matrix == RGB and coding.colours == 1 else coding.matrix


# --- Encoding a run of frames to a file of bare packets in scratch, and reading it back ---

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
