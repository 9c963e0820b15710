"""Reads and writes OpenEXR through OpenImageIO, which is optional and opens only local files.

The tag ``exr`` holds ``channels``, ``origin`` and ``display_window`` where they are not the
defaults, and, as ``[type, value]``, each attribute that has no tag of its own.

The data window is the image, and alpha is associated. Luminance and chroma become RGB, a mixture of
half and float becomes float, and only the full resolution of a mip map is read. This sets
``openexr:core``, ``exr_threads`` and ``limits:imagesize_MB`` for the whole process.
"""

import atexit
import gc
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from io import SEEK_END
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Samples, Selection, Sink, Source
from bigenhance._formats.dpx.tags import timecode_text
from bigenhance._formats.faults import absurd_size, cut_short, decoding
from bigenhance._formats.files import (
    StagedTiles,
    alpha_last,
    file_sink,
    one_picture,
    picture_axes,
    selected_alpha,
)
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tags import left_behind
from bigenhance._formats.video.timing import timecode_number
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage
from bigenhance._storage.storage import replacing


@cache
def _oiio() -> Any:
    try:
        import OpenImageIO
    except ImportError:
        raise InputError(
            'OpenEXR needs the film extra; install it with pip install ".[film]"'
        ) from None
    # The command skips the last collection of garbage, but these bindings then report leaks.
    atexit.unregister(gc.freeze)
    OpenImageIO.attribute("openexr:core", 0)  # the newer reader refuses luminance and chroma
    OpenImageIO.attribute("exr_threads", -1)  # no threads: dask already has a task on each core
    OpenImageIO.attribute("limits:imagesize_MB", 0)  # we read windows, and check sizes ourselves
    return OpenImageIO


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file as an ``ImageInput``. A remote file is first copied to a temporary folder."""
    oiio = _oiio()
    with _local(path) as local:
        image = oiio.ImageInput.open(str(local))
        if image is None:
            reason = oiio.geterror()
            local.open("rb").close()  # raises any I/O error, which the library would not identify
            raise ValueError(reason)
        try:
            yield image
        finally:
            image.close()


@contextmanager
def _local(path: Path) -> Iterator[Path]:
    if storage.is_local(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.exr")
        with storage.open_file(path) as file, copy.open("wb") as out:
            shutil.copyfileobj(file, out, 2**23)
        yield copy


# --- Reading: the data window, at full resolution ---

_DTYPES = {"half": "float16", "float": "float32", "uint": "uint32"}
_CHUNK_COPIES = 4  # stored, the codec's two buffers, and decoded


@dataclass(frozen=True)
class _ExrReader:
    path: Path
    kind: str  # OpenImageIO's name for the type of the samples

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), _opened(self.path) as image:
            spec = image.spec()
            down, across = _block(spec)
            out = np.empty((*window.shape, spec.nchannels), _DTYPES[self.kind])
            for part in window.split((down, across)):
                top, left = part.top - part.top % down, part.left - part.left % across
                block = Window(
                    top, left, min(top + down, spec.height), min(left + across, spec.width)
                )
                out[part.within(window)] = self._decode(image, spec, block)[part.within(block)]
        return out.transpose(2, 0, 1)

    def _decode(self, image: Any, spec: Any, block: Window) -> Samples:
        rows, channels = (spec.y + block.top, spec.y + block.bottom), (0, spec.nchannels)
        if spec.tile_width:
            columns = spec.x + block.left, spec.x + block.right
            pixels = image.read_tiles(0, 0, *columns, *rows, 0, 1, *channels, self.kind)
        else:
            pixels = image.read_scanlines(0, 0, *rows, 0, *channels, self.kind)
        if pixels is None:
            raise ValueError(image.geterror())
        return pixels.reshape(*block.shape, -1)


def open_source(path: Path, selection: Selection) -> Source:
    with storage.open_file(path) as file:
        _check_chunks(file)
    with _opened(path) as image:
        spec = image.spec()
        tags, notices = _read_tags(spec)
    kinds = {str(kind) for kind in spec.channelformats or [spec.format]}
    if "uint" in kinds and len(kinds) > 1:
        raise InputError(
            "it mixes integer and floating-point channels; "
            "pick the picture's with oiiotool IN.exr --ch R,G,B -o OUT.exr"
        )
    kind = "float" if len(kinds) > 1 else kinds.pop()
    axes, dtype = picture_axes((spec.height, spec.width), spec.nchannels), np.dtype(_DTYPES[kind])
    stored = spec.alpha_channel if spec.alpha_channel >= 0 and spec.nchannels > 1 else None
    alpha = selected_alpha(axes, selection, stored)

    if spec.nchannels - (stored is not None) > 3:
        notices.append(
            f"all of the channels {', '.join(spec.channelnames)} but alpha count as colours; "
            "pick some with oiiotool --ch"
        )
    if "display_window" in tags.get("exr", {}):
        notices.append("the data window is read; only .exr and .zarr keep its place in the display")
    block = _block(spec)
    chunk = block[0] * block[1] * spec.nchannels * dtype.itemsize
    return Source(
        path=path,
        format="OpenEXR",
        header=Header(axes, dtype, None, alpha, alpha is not None and alpha == stored),
        reader=_ExrReader(path.absolute(), kind),
        block=block if storage.is_local(path) else axes.image,  # each read fetches the file
        read_memory=_CHUNK_COPIES * chunk + storage.read_overhead(path),
        details=Details(tags=tags),
        notices=tuple(notices),
    )


def _block(spec: Any) -> Shape:
    """The shape that is decoded at once: one tile, or whole chunks of scan lines."""
    if spec.tile_width:
        return min(spec.tile_height, spec.height), min(spec.tile_width, spec.width)
    tall = spec.get_string_attribute("compression").startswith(("dwab", "htj2k", "lj2k"))
    return min(_MOST_ROWS_A_CHUNK if tall else 32, spec.height), spec.width


# --- Checking for missing chunks, which the library finds only as it decodes ---

_MOST_ROWS_A_CHUNK = 256
_TILED, _DEEP, _MULTI_PART = 0x200, 0x800, 0x1000
_LONGEST_NAMES = 512  # bytes in an attribute's name and its type's name together
_BEST_RATIO = {0: 1, 1: 64, 2: 1032, 3: 1032}  # by compression: none, RLE, ZIPS and ZIP
_ANY_RATIO = 2**16
_MOST_ATTRIBUTES = 2**16


def _check_chunks(file: BinaryIO) -> None:
    size = file.seek(0, SEEK_END)
    (flags,) = _unpack(file, 4, "<I")
    if flags & _DEEP:
        raise InputError("it holds deep data; flatten it with oiiotool IN.exr --flatten -o OUT.exr")
    if flags & _MULTI_PART:
        raise InputError(
            "it has several parts; take one out with oiiotool IN.exr --subimage 0 -o OUT.exr"
        )
    places, table = _attributes(file)
    left, top, right, bottom = _unpack(file, places[b"dataWindow"], "<4i")
    (compression,) = _unpack(file, places[b"compression"], "B")
    height, width = bottom - top + 1, right - left + 1
    if min(height, width) < 1:
        raise ValueError("the data window is empty")
    least, most = -(-height // _MOST_ROWS_A_CHUNK), height
    if flags & _TILED:
        across, down = _unpack(file, places[b"tiles"], "<II")
        least = -(-height // down) * -(-width // across)
        most = 64 * least + 1024  # with every reduced level

    # The table of offsets has no stated length: it ends where the earliest chunk starts.
    count, earliest, latest = 0, size, 0
    while (position := table + 8 * count) < earliest and count < most:
        file.seek(position)
        block = file.read(min(earliest - position, 2**16))
        if len(block) < 8:
            break
        offsets = np.frombuffer(block, "<u8", len(block) // 8).clip(0, size).astype(np.int64)
        starts = position + 8 * np.arange(len(offsets))
        before = np.minimum.accumulate(np.append(earliest, offsets[:-1]))
        offsets = offsets[starts < before]
        count += len(offsets)
        earliest, latest = min(earliest, int(offsets.min())), max(latest, int(offsets.max()))
    if earliest <= table or not count:
        raise cut_short("its table of chunks was never finished")
    chunk = "<16xI" if flags & _TILED else "<4xI"
    end = latest + struct.calcsize(chunk) + _unpack(file, latest, chunk)[0]
    if end > size:
        raise cut_short(f"it has {size:,} of {end:,} bytes")
    if count < least or 2 * height * width > size * _BEST_RATIO.get(compression, _ANY_RATIO):
        raise absurd_size(height, width, size)


def _attributes(file: BinaryIO) -> tuple[dict[bytes, int], int]:
    """Where each attribute's value starts, and where the header ends."""
    places: dict[bytes, int] = {}
    position = 8
    for _ in range(_MOST_ATTRIBUTES):
        if _unpack(file, position, "B") == (0,):
            return places, position + 1
        file.seek(position)
        name, kind, *_ = (file.read(_LONGEST_NAMES) + b"\0").split(b"\0", 2)
        places[name] = position = position + len(name) + len(kind) + 6
        position += _unpack(file, position - 4, "<I")[0]
    raise ValueError("it does not end")


def _unpack(file: BinaryIO, position: int, kinds: str) -> tuple[int, ...]:
    file.seek(position)
    data = file.read(struct.calcsize(kinds))
    if len(data) < struct.calcsize(kinds):
        raise cut_short(f"its {file.seek(0, SEEK_END):,} bytes end before its OpenEXR data does")
    return struct.unpack(kinds, data)


# --- Writing: zip-compressed scan lines, a band of rows at a time ---

_KINDS = {"float16": "half", "float32": "float"}
_BAND = 64  # rows: four chunks
_BAND_COPIES = 4


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    header, notices = one_picture("OpenEXR", ".exr", header)
    if header.dtype.name not in _KINDS:
        raise InputError(f"OpenEXR cannot hold {header.dtype}; set output.dtype to float32")
    header = replace(header, premultiplied=header.alpha is not None)
    try:
        _spec(header, details.tags)
        notices += _write_tags(details.tags)[1]
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"the input's tags do not fit OpenEXR ({error}); correct them") from None
    notices += left_behind("OpenEXR", details, _SUPPORTED_TAGS)

    (height, width), channels = header.axes.image, header.axes.channels
    row = width * channels * header.dtype.itemsize
    # A chunk that would grow is stored as it is.
    size = height * (row + 16) + 1024 + 64 * channels + 4 * len(repr(details.tags))
    staged = StagedTiles(Scratch(scratch, (tile, tile)), header)
    assemble = partial(_assemble, path, staged, details.tags)
    return file_sink("OpenEXR", path, staged, assemble, _BAND_COPIES * _BAND * row, size, notices)


def _spec(header: Header, tags: Mapping[str, Any]) -> Any:
    library, own = _oiio(), tags.get("exr", {})
    (height, width), channels = header.axes.image, header.axes.channels
    spec = library.ImageSpec(width, height, channels, _KINDS[header.dtype.name])
    alpha = header.alpha is not None
    names = own.get("channels", ())
    if len(names) == channels:
        spec.channelnames = [names[channel] for channel in alpha_last(header)]
    else:
        spec.channelnames = _usual_channels(channels - alpha, alpha)
    spec.x, spec.y = own.get("origin", (0, 0))
    display = own.get("display_window", (spec.x, spec.y, width, height))
    spec.full_x, spec.full_y, spec.full_width, spec.full_height = display
    for name, (kind, value) in _write_tags(tags)[0].items():
        spec.attribute(name, kind, tuple(value) if isinstance(value, list) else value)
    spec.attribute("compression", "zip")
    return spec


def _assemble(path: Path, staged: StagedTiles, tags: Mapping[str, Any]) -> None:
    header = staged.header
    spec, order = _spec(header, tags), alpha_last(header)
    out = _oiio().ImageOutput.create("openexr")

    def check(succeeded: bool) -> None:
        if not succeeded:
            raise OSError(f"{path} cannot be written: {out.geterror()}")

    with replacing(path) as unfinished:
        check(out.open(str(unfinished), spec))
        try:
            for window in Window.whole(header.axes.image).split((_BAND, spec.width)):
                rows = np.stack([*staged.scratch.read(0, window)[order]], axis=-1)
                check(out.write_scanlines(spec.y + window.top, spec.y + window.bottom, 0, rows))
        finally:
            closed = out.close()
        check(closed)


# --- Attributes, as OpenImageIO names them, to and from tags ---

_TEXTS = {
    "description": "ImageDescription",
    "copyright": "Copyright",
    "date": "DateTime",
    "title": "DocumentName",
    "artist": "Artist",
    "make": "Make",
    "model": "Model",
}
_KEYCODE = {"manufacturer": 2, "film_type": 2, "prefix": 6, "count": 4, "perf_offset": 2}  # digits
_PERFORATIONS = (4, 64)  # in a frame and in a count: 35 mm film, and OpenEXR's default
_TIMECODE, _KEY, _RATE = "smpte:TimeCode", "smpte:KeyCode", "FramesPerSecond"
# Not carried: attributes that describe how the input is stored, or that have their default value.
_STORAGE = re.compile(r"oiio:.*|openexr:.*|compression|textureformat|type|version|chunkCount")
_DEFAULTS = {"PixelAspectRatio": 1, "screenWindowCenter": [0, 0], "screenWindowWidth": 1}
_SUPPORTED_TAGS = (*_TEXTS, "timecode", "keycode", "frame_rate", "chromaticities", "exr")


def _usual_channels(colours: int, alpha: bool) -> list[str]:
    # OpenEXR sorts channels by name.
    names = {1: ["Y"], 3: ["R", "G", "B"]}.get(colours, [f"band{n:05}" for n in range(colours)])
    return names + ["A"] * alpha


def _read_tags(spec: Any) -> tuple[dict[str, Any], list[str]]:
    own: dict[str, Any] = {}
    lost = []
    for attribute in spec.extra_attribs:
        name, value = attribute.name, np.asarray(attribute.value)
        if _STORAGE.fullmatch(name):
            continue
        if value.dtype.kind not in "iufU" or (
            value.dtype.kind == "f" and not np.isfinite(value).all()
        ):
            lost.append(name)
        elif value.tolist() not in ("", _DEFAULTS.get(name)):
            own[name] = [str(attribute.type), value.tolist()]

    def take(name: str, kind: str) -> Any:
        return own.pop(name)[1] if own.get(name, [None])[0] == kind else None

    tags = {tag: text for tag, name in _TEXTS.items() if (text := take(name, "string"))}
    if points := take("chromaticities", "float[8]"):
        tags["chromaticities"] = points[6:] + points[:6]  # white comes first, as in PNG
    if (rate := take(_RATE, "rational")) and min(rate) > 0:
        tags["frame_rate"] = rate[0] / rate[1]
    if timecode := take(_TIMECODE, "timecode"):
        tags["timecode"] = timecode_text(timecode[0])
        own |= {"user_bits": timecode[1]} if timecode[1] else {}
    if key := take(_KEY, "keycode"):
        fields = zip(_KEYCODE.items(), key, strict=False)
        tags["keycode"] = {name: str(n).zfill(digits) for (name, digits), n in fields}
        own |= {} if tuple(key[5:]) == _PERFORATIONS else {"perforations": key[5:]}

    alpha = spec.alpha_channel >= 0
    if list(spec.channelnames) != _usual_channels(spec.nchannels - alpha, alpha):
        own["channels"] = list(spec.channelnames)
    display = [spec.full_x, spec.full_y, spec.full_width, spec.full_height]
    if [spec.x, spec.y, spec.width, spec.height] != display or spec.x or spec.y:
        own |= {"origin": [spec.x, spec.y], "display_window": display}
    notices = [f"these attributes are not carried: {', '.join(lost)}"] if lost else []
    return tags | ({"exr": own} if own else {}), notices


def _write_tags(tags: Mapping[str, Any]) -> tuple[dict[str, tuple[str, Any]], list[str]]:
    """The type and value of each attribute, and notices."""
    own, notices = dict(tags.get("exr", {})), []
    for name in ("channels", "origin", "display_window"):
        own.pop(name, None)
    user_bits, perforations = own.pop("user_bits", 0), own.pop("perforations", _PERFORATIONS)
    # Given no date, the library writes the current time, so outputs would not be reproducible.
    attributes: dict[str, tuple[str, Any]] = {"DateTime": ("string", "")}
    attributes |= {name: (kind, value) for name, (kind, value) in own.items()}
    attributes |= {name: ("string", tags[tag]) for tag, name in _TEXTS.items() if tag in tags}
    if points := tags.get("chromaticities"):
        attributes["chromaticities"] = "float[8]", points[2:] + points[:2]
    if "frame_rate" in tags:
        rate = Fraction(tags["frame_rate"]).limit_denominator(1001)
        attributes[_RATE] = "rational", rate.as_integer_ratio()
    if "timecode" in tags:
        attributes[_TIMECODE] = "timecode", (timecode_number(tags), user_bits)
    if "keycode" in tags:
        key = [str(tags["keycode"].get(name, 0)).strip() for name in _KEYCODE]
        if all(n.isdecimal() and len(n) <= d for n, d in zip(key, _KEYCODE.values(), strict=True)):
            attributes[_KEY] = "keycode", (*map(int, key), *perforations)
        else:
            notices.append("OpenEXR output cannot hold a keycode that is not all digits")
    return attributes, notices
