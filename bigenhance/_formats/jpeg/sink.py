"""Writes baseline JPEG without chroma subsampling, assembled in memory."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

from bigenhance._errors import InputError
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Options, Sink
from bigenhance._formats.files import Parked, alpha_last, file_sink, picture_axes
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import replacing

LONGEST_SIDE = 65_500  # libjpeg's limit
_SEGMENT = 65_000  # bytes that fit in a marker segment, beside its own fields
_ELSEWHERE = "write .tif or .zarr"


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    colours = header.axes.channels - (header.alpha is not None)
    _check(header, colours)
    fields, held = _fields(details.tags)
    notices = names.left_behind("JPEG", details, held)
    if header.nodata is not None:
        notices.append(f"JPEG output cannot mark {header.nodata:g} as nodata (.tif and .zarr do)")
    if header.alpha is not None:
        notices.append("JPEG output has no alpha: all pixels are opaque (.png and .tif keep it)")

    axes = picture_axes(header.axes.image, header.axes.channels)
    header = replace(header, axes=axes, bits=None, premultiplied=False)
    parked = Parked(Scratch(scratch, (tile, tile)), header)
    arguments = fields | {"quality": options.quality, "subsampling": "4:4:4"}
    assemble = partial(_assemble, path, parked, alpha_last(header)[:colours], arguments)
    # Pillow pads RGB to four bytes. At the best quality, noise takes more room than it did raw.
    pixel = 1 if colours == 1 else 4
    memory = pixel * prod(axes.image) + 3 * pixel * prod(min(n, tile) for n in axes.image)
    size = 2 * colours * prod(n + 7 for n in axes.image) + 2 * len(repr(fields)) + 1024
    return file_sink("JPEG", path, parked, assemble, memory, size, notices)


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
    if (side := max(header.axes.image)) > LONGEST_SIDE:
        raise InputError(
            f"a JPEG side may have {LONGEST_SIDE:,} pixels, not {side:,}; {_ELSEWHERE}"
        )


def _fields(tags: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Pillow's ``save`` arguments for the tags, and the names of the tags that fit."""
    fields: dict[str, Any] = {}
    exif, held, room = Image.Exif(), ["orientation", "resolution"], _SEGMENT
    texts = {name: tags[name].encode() for name in names.TEXT_TAGS if name in tags}
    for name, text in sorted(texts.items(), key=lambda item: len(item[1])):
        if (room := room - len(text)) >= 0:
            exif[names.TEXT_TAGS[name]] = text
            held.append(name)
    if "orientation" in tags:
        exif[names.ORIENTATION] = tags["orientation"]
    if resolution := tags.get("resolution"):
        x, y, unit = resolution["x"], resolution["y"], resolution["unit"]
        exif[names.X_RESOLUTION], exif[names.Y_RESOLUTION] = IFDRational(x), IFDRational(y)
        exif[names.RESOLUTION_UNIT] = names.UNIT_CODES.get(unit, 1)
        # Some readers look only at JFIF's density, which has 16 bits and no fractions.
        if (
            unit
            and max(dpi := [n * names.METRES["inch"] / names.METRES[unit] for n in (x, y)]) < 65_535
        ):
            fields["dpi"] = tuple(dpi)
    if len(exif):
        fields["exif"] = exif.tobytes()
    for name, data, most in (
        ("icc_profile", names.decoded(tags.get("icc_profile", "")), 255 * _SEGMENT),
        ("xmp", tags.get("xmp", "").encode(), _SEGMENT),
    ):
        if 0 < len(data) <= most:
            fields[name] = data
            held.append(name)
    if 0 < len(iptc := names.decoded(tags.get("iptc", ""))) <= _SEGMENT:
        body = (
            b"Photoshop 3.0\x008BIM\x04\x04\0\0"
            + len(iptc).to_bytes(4)
            + iptc
            + bytes(len(iptc) % 2)
        )
        fields["extra"] = b"\xff\xed" + (len(body) + 2).to_bytes(2) + body
        held.append("iptc")
    return fields, held


def _assemble(path: Path, parked: Parked, colours: list[int], arguments: dict[str, Any]) -> None:
    image = parked.header.axes.image
    picture = Image.new("L" if len(colours) == 1 else "RGB", image[::-1])
    for window in Window.whole(image).split(parked.scratch.piece):
        pixels = np.dstack(list(parked.scratch.read(0, window)[colours]))
        part = Image.frombytes(picture.mode, window.shape[::-1], pixels.data)
        picture.paste(part, (window.left, window.top))
    with replacing(path) as unfinished:
        picture.save(unfinished, "JPEG", **arguments)
