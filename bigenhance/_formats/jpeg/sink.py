"""Writes baseline JPEG without chroma subsampling, assembled in memory."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Options, Sink
from bigenhance._formats.files import Parked, file_sink, picture_axes
from bigenhance._formats.jpeg import segments
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import replacing

LONGEST_SIDE = 65_500  # libjpeg's limit
_ELSEWHERE = "write .tif or .zarr"


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    colours = len(header.colours)
    _check(header, colours)
    extra, held = segments.write_tags(details.tags)
    notices = names.left_behind("JPEG", details, held)
    if header.nodata is not None:
        notices.append(f"JPEG output cannot mark {header.nodata:g} as nodata (.tif and .zarr do)")
    if header.passed:
        notices.append("JPEG output has no extra channels (.tif and .zarr keep them)")
    if header.alpha is not None and header.alpha_kind != "mask":
        notices.append("JPEG output has no alpha: all pixels are opaque (.png and .tif keep it)")

    axes = picture_axes(header.axes.image, header.axes.channels)
    header = replace(header, axes=axes, bits=None, premultiplied=False)
    parked = Parked(Scratch(scratch, (tile, tile)), header)
    arguments = _density(details.tags) | {
        "extra": extra,
        "quality": options.quality,
        "subsampling": "4:4:4",
    }
    assemble = partial(_assemble, path, parked, header.colours, arguments)
    # Pillow pads RGB to four bytes. At the best quality, noise takes more room than it did raw.
    pixel = 1 if colours == 1 else 4
    memory = pixel * prod(axes.image) + 3 * pixel * prod(min(n, tile) for n in axes.image)
    size = 2 * colours * prod(n + 7 for n in axes.image) + len(extra) + 1024
    memory += 2 * prod(axes.image) * (header.alpha_kind == "mask")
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


def _density(tags: Mapping[str, Any]) -> dict[str, Any]:
    """Some readers look only at JFIF's density, which has 16 bits and no fractions."""
    resolution = tags.get("resolution", {})
    if not (unit := resolution.get("unit")):
        return {}
    dpi = [resolution[axis] * names.METRES["inch"] / names.METRES[unit] for axis in "xy"]
    return {"dpi": tuple(dpi)} if max(dpi) < 65_535 else {}


def _assemble(path: Path, parked: Parked, colours: list[int], arguments: dict[str, Any]) -> None:
    image = parked.header.axes.image
    picture = Image.new("L" if len(colours) == 1 else "RGB", image[::-1])
    valid = np.empty(image, bool) if parked.header.alpha_kind == "mask" else None
    for window in Window.whole(image).split(parked.scratch.piece):
        planes = parked.scratch.read(0, window)
        if valid is not None:
            valid[window.slices] = planes[parked.header.alpha]
        pixels = np.dstack(list(planes[colours]))
        part = Image.frombytes(picture.mode, window.shape[::-1], pixels.data)
        picture.paste(part, (window.left, window.top))
    with replacing(path) as unfinished:
        picture.save(unfinished, "JPEG", **arguments)
        if valid is not None:
            with unfinished.open("ab") as file:
                file.write(segments.write_mask(valid, file.tell()))
