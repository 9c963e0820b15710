"""Demuxes and decodes with PyAV, which is optional. FFmpeg reports some errors only in its log."""

import logging
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from importlib import import_module
from io import FileIO
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from bigenhance._errors import InputError
from bigenhance._storage import storage

try:
    av: Any = import_module("av")
except ImportError:
    raise InputError('video needs the film extra; install it with pip install ".[film]"') from None

# Not playlists and the like, which would have FFmpeg open other files.
_CONTAINERS = "matroska,mov,avi,mxf,mpegts,mpeg,dv,ogg,asf,flv,nut,yuv4mpegpipe"
_BUFFER = 2**18
# Old files' tags are in any encoding. PyAV 19 has no such argument, and always keeps their bytes.
TEXT = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
# FFmpeg reports bad data under many numbers, EIO and EPERM among them, but never as these.
_NOT_DAMAGE = MemoryError, av.error.BugError, av.error.PyAVCallbackError, av.error.ExitError
_UNSUPPORTED = av.error.PatchWelcomeError, av.error.DecoderNotFoundError
_LOG_LEVEL_LOCK = threading.Lock()  # the level of FFmpeg's log is the whole process's

logging.getLogger("libav").addHandler(logging.NullHandler())


class Damage(Exception):
    """The container or the decoder met data that it cannot read."""


def fraction(ratio: Any) -> Fraction:
    """One of FFmpeg's ratios, or 0 if it is not set. PyAV 19 has a type of its own for them."""
    return Fraction(ratio.numerator, ratio.denominator) if ratio else Fraction(0)


@contextmanager
def logged_errors() -> Iterator[list[tuple[str, str]]]:
    """Collect FFmpeg's errors on this thread, as (source, text). The list fills at the end."""
    if (av.logging.get_level() or 0) < av.logging.ERROR:
        av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    errors: list[tuple[str, str]] = []
    with av.logging.Capture() as lines:
        try:
            yield errors
        finally:
            errors += [(n, text.strip()) for level, n, text in lines if level <= av.logging.ERROR]


@contextmanager
def reading() -> Iterator[list[tuple[str, str]]]:
    """As ``logged_errors``, and FFmpeg's errors about the data become ``Damage``.

    What the file itself raises, PyAV raises again as it is, so faults of storage pass.
    """
    try:
        with logged_errors() as errors:
            yield errors
    except av.FFmpegError as error:
        if isinstance(error, _NOT_DAMAGE):
            raise
        cause = errors[0][1] if errors else error.strerror
        if isinstance(error, _UNSUPPORTED):
            raise InputError(
                f"PyAV does not support this video ({cause}); convert it to FFV1 or ProRes"
            ) from None
        raise Damage(cause) from None


class _FailingOnce:
    """A file that ends at its first fault. FFmpeg reads on, and PyAV would print the others."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._failed = file, False
        self.seek, self.tell = file.seek, file.tell

    def read(self, size: int) -> bytes:
        if self._failed:
            return b""
        self._failed = True
        try:
            data = self._file.read(size)
        except (KeyboardInterrupt, EOFError) as error:  # PyAV would take these for the file's end
            raise OSError("reading was interrupted") from error
        self._failed = False
        return data


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a container for reading, wherever it is stored."""
    with storage.open_file(path) as file:
        options = {"format_whitelist": _CONTAINERS}
        # A plain file is left as it is, since Ctrl-C can be lost in Python that FFmpeg calls.
        data = file if isinstance(file, FileIO) else _FailingOnce(file)
        with reading():
            container = av.open(data, "r", container_options=options, buffer_size=_BUFFER, **TEXT)
        with container:
            yield container


def picture_stream(container: Any) -> Any:
    """The first video stream that is no cover picture."""
    stream = next((each for each in container.streams.video if not is_cover(each)), None)
    if stream is None:
        raise InputError("it has no video stream")
    if stream.codec_context is None:
        raise InputError("PyAV has no decoder for its video; convert it to FFV1 or ProRes")
    return stream


@contextmanager
def verbose_log() -> Iterator[None]:
    """Have FFmpeg log its information too, some of which PyAV shows in no other way."""
    with _LOG_LEVEL_LOCK:
        level = av.logging.get_level()
        av.logging.set_level(av.logging.INFO)
        try:
            yield
        finally:
            av.logging.set_level(level)


def descriptions(container: Any) -> dict[int, str]:
    """What FFmpeg prints of each stream that it has met so far, with its side data."""
    with verbose_log():
        parts = re.split(r"\n +Stream #0:(\d+)", container.dumps_format())
    return dict(zip(map(int, parts[1::2]), parts[2::2], strict=True))


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & av.stream.Disposition.attached_pic)


def seek(stream: Any, stamp: int) -> bool:
    """Go to a key frame at or before the stamp. False if the container finds none."""
    try:
        with reading():
            stream.container.seek(stamp, stream=stream)
    except Damage:
        return False
    return True


def packets(container: Any, streams: list[Any]) -> Iterator[Any]:
    """These streams' packets, from where the container stands. Demuxers skip damage; this stops."""
    for stream in container.streams:
        stream.discard = av.stream.Discard.default if stream in streams else av.stream.Discard.all
    source, demuxer = container.demux(streams), container.format.name
    while True:
        with reading() as errors:
            packet = next(source, None)
        if faults := [text for name, text in errors if name == demuxer]:
            raise Damage(faults[0])
        # PyAV ends with packets that have no buffer, among which version 18 trips on late streams.
        if packet is None or not packet.buffer_ptr:
            return
        if packet.is_corrupt and demuxer != "mpegts":  # which also marks where recordings meet
            raise Damage("a packet is incomplete")
        if packet.size:
            yield packet


# --- Decoding packets to frames, each with its packet and any damage ---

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


def timestamp_of(packet: Any) -> int | None:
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
            key_stamp = timestamp_of(packet) if packet.is_keyframe else None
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
