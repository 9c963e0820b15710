"""Reads and writes JPEG. A whole image is decoded, or assembled, in memory."""

import mmap
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from bigenhance._errors import InputError
from bigenhance._formats import exif, masks
from bigenhance._formats import tags as names
from bigenhance._formats.base import (
    Details,
    Header,
    Inventory,
    Level,
    Options,
    Samples,
    Selection,
    Sink,
    Source,
    no_levels,
)
from bigenhance._formats.faults import absurd_size, cut_short, decoding, unsupported
from bigenhance._formats.files import (
    StagedTiles,
    file_sink,
    metadata_tags,
    picture_axes,
    selected_alpha,
)
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage
from bigenhance._storage.storage import replacing

# --- Reading ---

_START_OF_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"
_SEQUENTIAL = (0xC0, 0xC1)  # frame markers, with Huffman coding
_LOSSLESS, _ARITHMETIC = 0xC3, (0xC9, 0xCA)
_UNREAD = {
    "JPEG-LS": (0xF7,),
    "lossless arithmetic JPEG": (0xCB,),
    "hierarchical JPEG": (0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF),
}
# libjpeg fills the rest with grey if it meets the end marker early, but reports data that runs
# out. So in a single-scan file this filler replaces the marker, and feeds the decoder's look-ahead.
_FILLER = b"\xff\x00" * 8
_BAND = 64  # rows
_SCALES = (2, 4, 8)  # the factors by which libjpeg can reduce as it decodes


@dataclass(frozen=True)
class _JpegReader:
    path: Path
    mode: str
    image: Shape
    end: int  # where the end marker starts
    one_scan: bool

    def read(self, frame: int, window: Window, scale: int = 1) -> Samples:
        with decoding(self.path, frame, window):
            data = storage.read_bytes(self.path, slice(0, self.end))
            data += _FILLER if self.one_scan else _END_OF_IMAGE
            picture = self._decoded(data, scale)
        out = np.empty((*window.shape, len(self.mode)), np.uint8)
        # Converting the whole picture at once would hold two more copies of it.
        for band in window.split((_BAND, self.image[1])):
            rows = picture.crop((band.left, band.top, band.right, band.bottom))
            out[band.within(window)] = np.atleast_3d(np.asarray(rows))
        return out.transpose(2, 0, 1)

    def levels(self, frame: int) -> list[Level]:
        height, width = self.image
        shapes = {n: (-(-height // n), -(-width // n)) for n in _SCALES if n <= min(self.image)}
        return [
            Level(shape, partial(self.read, frame, scale=n), shape) for n, shape in shapes.items()
        ]

    def _decoded(self, data: bytes, scale: int) -> Image.Image:
        height, width = self.image
        if scale == 1:
            # Unlike Image.open, this heeds neither of Pillow's global switches: the limit on
            # pixels, and the padding of files that are cut short.
            return Image.frombytes(self.mode, (width, height), data, "jpeg", self.mode, "")
        with warnings.catch_warnings(action="ignore"):
            picture = JpegImageFile(BytesIO(data))
        picture.draft(self.mode, (width // scale, height // scale))
        picture.load()
        return picture


def open_source(path: Path, selection: Selection) -> Source:
    with _mapped(path) as data:
        markers = list(_segments(data))
        start, kinds = markers[-1][2], {marker for marker, _, _ in markers}
        end = data.find(_END_OF_IMAGE, start)
        if end < 0:
            raise cut_short(f"its {len(data):,} bytes end before the end-of-image marker")
        one_scan = not kinds.isdisjoint(_SEQUENTIAL) and data.find(_START_OF_SCAN, start, end) < 0
        # Pillow is shown only what codes the picture: it trips over some metadata.
        coding = (data[a - 4 : b] for marker, a, b in markers if marker < 0xE0)
        headers, found = BytesIO(data[:2] + b"".join(coding)), _metadata_segments(data)
        trailer = data[end + 2 :]
    for what, codes in _UNREAD.items():
        if not kinds.isdisjoint(codes):
            raise unsupported(what, "magick IN OUT.tif")
    try:
        with warnings.catch_warnings(action="ignore"), JpegImageFile(headers) as picture:
            mode, (width, height) = picture.mode, picture.size
    except SyntaxError as error:
        raise unsupported(f"this JPEG ({error})", "magick IN OUT.tif") from None
    if mode not in ("L", "RGB"):
        raise unsupported(f"JPEG in {mode}", "vips icc_transform IN OUT.tif srgb")
    # In Huffman coding, an 8 x 8 block takes at least one bit.
    if height * width > 8 * 64 * (end - start + 64) and kinds.isdisjoint(_ARITHMETIC):
        raise absurd_size(height, width, end - start)

    axes = picture_axes((height, width), len(mode))
    tags, notices = _take_tags(found)
    # Pillow pads RGB to four bytes, and several scans need all coefficients in memory.
    pixel = (1 if mode == "L" else 4) + (0 if one_scan else 2 * len(mode))
    reader = _JpegReader(path.absolute(), mode, (height, width), end, one_scan)
    source = Source(
        path=path,
        format="JPEG",
        header=Header(axes, np.dtype(np.uint8), alpha=selected_alpha(axes, selection, None)),
        reader=reader,
        block=(height, width),
        read_memory=2 * end + pixel * height * width,
        details=Details(tags=tags),
        notices=tuple(notices),
        found=(found,),
        levels=no_levels if _LOSSLESS in kinds else reader.levels,
    )
    if source.header.alpha is None and _read_mask(trailer, end + 2, axes.image) is not None:
        valid = partial(_mask, path.absolute(), end + 2, axes.image)
        return masks.masked(source, valid, 2 * height * width)
    if trailer.strip(b"\0\xff"):
        what = "further images" if b"\xff\xd8\xff" in trailer else "data"
        found.add("trailer", trailer, f"{len(trailer):,} bytes of {what} after the picture")
    return source


def _mapped(path: Path) -> AbstractContextManager[mmap.mmap | bytes]:
    if not storage.is_local(path):
        return nullcontext(storage.read_bytes(path))
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _mask(path: Path, length: int, image: Shape, window: Window) -> Samples:
    with decoding(path, 0, window):
        valid = _read_mask(storage.read_bytes(path, slice(length, None)), length, image)
        if valid is None:
            raise ValueError("its mask has changed")
    return valid[window.slices]


# --- Writing: baseline, without chroma subsampling ---

_LONGEST_SIDE = 65_500  # libjpeg's limit
_ELSEWHERE = "write .tif or .zarr"


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    colours = len(header.colours)
    _check(header, colours)
    extra, held = _write_tags(details.tags)
    notices = names.left_behind("JPEG", details, held)
    if header.nodata is not None:
        notices.append(f"JPEG output cannot mark {header.nodata:g} as nodata (.tif and .zarr do)")
    if header.passed:
        notices.append("JPEG output has no extra channels (.tif and .zarr keep them)")
    if header.alpha is not None and header.alpha_kind != "mask":
        notices.append("JPEG output has no alpha: all pixels are opaque (.png and .tif keep it)")

    axes = picture_axes(header.axes.image, header.axes.channels)
    header = replace(header, axes=axes, bits=None, premultiplied=False)
    staged = StagedTiles(Scratch(scratch, (tile, tile)), header)
    arguments = _density(details.tags) | {
        "extra": extra,
        "quality": options.quality,
        "subsampling": "4:4:4",
    }
    assemble = partial(_assemble, path, staged, header.colours, arguments)
    # Pillow pads RGB to four bytes. At the best quality, noise takes more room than it did raw.
    pixel = 1 if colours == 1 else 4
    memory = pixel * prod(axes.image) + 3 * pixel * prod(min(n, tile) for n in axes.image)
    size = 2 * colours * prod(n + 7 for n in axes.image) + len(extra) + 1024
    memory += 2 * prod(axes.image) * (header.alpha_kind == "mask")
    return file_sink("JPEG", path, staged, assemble, memory, size, notices)


def _check(header: Header, colours: int) -> None:
    if header.dtype != np.uint8:
        raise InputError(
            f"JPEG cannot hold {header.dtype}; set output.dtype to uint8, or {_ELSEWHERE}"
        )
    if header.axes.frames > 1:
        raise InputError(
            f"JPEG holds one image, not {header.axes.frames:,}; "
            f"number the files with a name such as %06d.jpg, or {_ELSEWHERE}"
        )
    if colours not in (1, 3):
        raise InputError(f"JPEG holds 1 or 3 channels, not {colours}; {_ELSEWHERE}")
    if (side := max(header.axes.image)) > _LONGEST_SIDE:
        raise InputError(
            f"a JPEG side may have {_LONGEST_SIDE:,} pixels, not {side:,}; {_ELSEWHERE}"
        )


def _density(tags: Mapping[str, Any]) -> dict[str, Any]:
    """Some readers look only at JFIF's density, which has 16 bits and no fractions."""
    resolution = tags.get("resolution", {})
    if not (unit := resolution.get("unit")):
        return {}
    dpi = [resolution[axis] * names.METRES["inch"] / names.METRES[unit] for axis in "xy"]
    return {"dpi": tuple(dpi)} if max(dpi) < 65_535 else {}


def _assemble(
    path: Path, staged: StagedTiles, colours: list[int], arguments: dict[str, Any]
) -> None:
    image = staged.header.axes.image
    picture = Image.new("L" if len(colours) == 1 else "RGB", image[::-1])
    valid = np.empty(image, bool) if staged.header.alpha_kind == "mask" else None
    for window in Window.whole(image).split(staged.scratch.piece):
        planes = staged.scratch.read(0, window)
        if valid is not None:
            valid[window.slices] = planes[staged.header.alpha]
        pixels = np.dstack(list(planes[colours]))
        part = Image.frombytes(picture.mode, window.shape[::-1], pixels.data)
        picture.paste(part, (window.left, window.top))
    with replacing(path) as unfinished:
        picture.save(unfinished, "JPEG", **arguments)
        if valid is not None:
            with unfinished.open("ab") as file:
                file.write(_write_mask(valid, file.tell()))


# --- Marker segments to and from tags, and the mask that GDAL appends to a file ---

_SCAN_MARKER = 0xDA
_APPLICATION, _COMMENT = 0xE0, 0xFE
_ROOM = 65_533  # bytes in a segment
_JFIF, _ADOBE, _PHOTOSHOP = b"JFIF\0", b"Adobe", b"Photoshop 3.0\0"
_XMP, _ICC = b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
_IPTC, _IPTC_DIGEST, _DENSITY = 0x0404, 0x0425, 0x03ED  # Photoshop's resources


def _segments(data: mmap.mmap | bytes) -> Iterator[tuple[int, int, int]]:
    """The marker, start and stop of each segment, as far as the first scan's header."""
    position = 2
    while 0 <= (position := data.find(b"\xff", position)) <= len(data) - 4:
        if (marker := data[position + 1]) in (0x00, 0xFF):
            position += 1
            continue
        start = position + 4
        position += 2 + int.from_bytes(data[position + 2 : start])
        yield marker, start, position
        if marker == _SCAN_MARKER:
            return
    raise cut_short(f"its {len(data):,} bytes end before any pixel data")


def _metadata_segments(data: mmap.mmap | bytes) -> Inventory[bytes]:
    """The segments that do not code the picture: by their identifier, and without it."""
    found = Inventory[bytes]("these parts of the JPEG file are not carried: {}")
    for marker, start, stop in _segments(data):
        content = data[start:stop]
        known = (_JFIF, _ADOBE, _PHOTOSHOP, _XMP, _ICC, exif.PREFIX)
        if marker == _COMMENT:
            found.add(_COMMENT, content)
        elif marker >= _APPLICATION:
            key = next((key for key in known if content.startswith(key)), b"")
            word = content.partition(b"\0")[0][:40].decode("ascii", "ignore")
            name = f"APP{marker - _APPLICATION} {word if word.isprintable() else ''}".strip()
            found.add(key, content[len(key) :], name)
    return found


def _take_tags(found: Inventory[bytes]) -> tuple[dict[str, Any], list[str]]:
    profile = b"".join(piece[2:] for piece in sorted(found.take_all(_ICC)))
    tags, notices = metadata_tags(found.take(exif.PREFIX), found.take(_XMP), profile)
    if len(jfif := found.take(_JFIF) or b"") >= 9:
        unit, x, y, thumbnail = struct.unpack_from(">2xBHHH", jfif)
        tags = names.resolution(x, y, {1: "inch", 2: "cm"}.get(unit)) | tags
        if thumbnail:
            found.add("thumbnail", jfif, "a JFIF thumbnail")
    found.take(_ADOBE)  # it tells the decoder how colour is stored
    for code, content in _resources(b"".join(found.take_all(_PHOTOSHOP))):
        found.add(code, content, f"Photoshop resource {code}")
    found.take_all(_IPTC_DIGEST, *[_DENSITY] * ("resolution" in tags))
    if iptc := found.take(_IPTC):
        tags["iptc"] = names.encoded(iptc)
    if comment := "\n".join(map(names.as_text, found.take_all(_COMMENT))):
        tags["comment"] = comment
    return tags, notices


def _resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while data.startswith(b"8BIM", at) and at + 12 <= len(data):
        start = at + 6 + (data[at + 6] + 2) // 2 * 2 + 4  # past a name of even length
        length = int.from_bytes(data[start - 4 : start])
        yield int.from_bytes(data[at + 4 : at + 6]), data[start : start + length]
        at = start + length + length % 2


def _write_tags(tags: Mapping[str, Any]) -> tuple[bytes, list[str]]:
    """Segments for the tags, and the names of those that fit."""
    # If one block cannot hold all of Exif, the longest tags are left out.
    fitting = sorted(
        (name for name in exif.SUPPORTED_TAGS if name in tags), key=lambda n: len(str(tags[n]))
    )
    room = _ROOM - len(exif.PREFIX)
    while len(block := exif.block({name: tags[name] for name in fitting})) > room:
        fitting.pop()
    segments = [(1, exif.PREFIX + block)] if block else []

    profile, piece = names.decoded(tags.get("icc_profile", "")), _ROOM - len(_ICC) - 2
    pieces = [profile[at : at + piece] for at in range(0, len(profile), piece)]
    if len(pieces) < 256:
        segments += [(2, _ICC + bytes([n, len(pieces)]) + p) for n, p in enumerate(pieces, start=1)]
        fitting.append("icc_profile")
    iptc = names.decoded(tags.get("iptc", ""))
    resource = struct.pack(">4sH2xI", b"8BIM", _IPTC, len(iptc)) + iptc + bytes(len(iptc) % 2)
    for name, number, content in (
        ("xmp", 1, _XMP + tags.get("xmp", "").encode()),
        ("iptc", 13, _PHOTOSHOP + resource),
        ("comment", _COMMENT - _APPLICATION, tags.get("comment", "").encode()),
    ):
        if name in tags and len(content) <= _ROOM:
            segments.append((number, content))
            fitting.append(name)
    heads = (struct.pack(">BBH", 0xFF, _APPLICATION + n, len(c) + 2) + c for n, c in segments)
    return b"".join(heads), fitting


def _read_mask(trailer: bytes, length: int, image: Shape) -> Samples | None:
    """The mask in what follows a JPEG of ``length`` bytes: deflated bits, then that length."""
    if trailer[-4:] != length.to_bytes(4, "little"):
        return None
    count = image[0] * image[1]
    try:
        packed = zlib.decompressobj().decompress(trailer[:-4], -(-count // 8))
    except zlib.error:
        return None
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")[:count]
    return bits.reshape(image) if len(bits) == count else None


def _write_mask(valid: Samples, length: int) -> bytes:
    return zlib.compress(np.packbits(valid, bitorder="little").data) + length.to_bytes(4, "little")
