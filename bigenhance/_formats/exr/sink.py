"""Writes OpenEXR as zip-compressed scan lines, a band of rows at a time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Sink
from bigenhance._formats.exr import oiio
from bigenhance._formats.exr import tags as exr_tags
from bigenhance._formats.files import Parked, alpha_last, file_sink, one_picture
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tags import left_behind
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import replacing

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
        notices += exr_tags.write_tags(details.tags)[1]
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"the input's tags do not fit OpenEXR ({error}); correct them") from None
    notices += left_behind("OpenEXR", details, exr_tags.HELD)

    (height, width), channels = header.axes.image, header.axes.channels
    row = width * channels * header.dtype.itemsize
    # A chunk that would grow is stored as it is.
    size = height * (row + 16) + 1024 + 64 * channels + 4 * len(repr(details.tags))
    parked = Parked(Scratch(scratch, (tile, tile)), header)
    assemble = partial(_assemble, path, parked, details.tags)
    return file_sink("OpenEXR", path, parked, assemble, _BAND_COPIES * _BAND * row, size, notices)


def _spec(header: Header, tags: Mapping[str, Any]) -> Any:
    library, own = oiio.library(), tags.get("exr", {})
    (height, width), channels = header.axes.image, header.axes.channels
    spec = library.ImageSpec(width, height, channels, _KINDS[header.dtype.name])
    alpha = header.alpha is not None
    names = own.get("channels", ())
    if len(names) == channels:
        spec.channelnames = [names[channel] for channel in alpha_last(header)]
    else:
        spec.channelnames = exr_tags.usual_channels(channels - alpha, alpha)
    spec.x, spec.y = own.get("origin", (0, 0))
    display = own.get("display_window", (spec.x, spec.y, width, height))
    spec.full_x, spec.full_y, spec.full_width, spec.full_height = display
    for name, (kind, value) in exr_tags.write_tags(tags)[0].items():
        spec.attribute(name, kind, tuple(value) if isinstance(value, list) else value)
    spec.attribute("compression", "zip")
    return spec


def _assemble(path: Path, parked: Parked, tags: Mapping[str, Any]) -> None:
    header = parked.header
    spec, order = _spec(header, tags), alpha_last(header)
    out = oiio.library().ImageOutput.create("openexr")

    def check(succeeded: bool) -> None:
        if not succeeded:
            raise OSError(f"{path} cannot be written: {out.geterror()}")

    with replacing(path) as unfinished:
        check(out.open(str(unfinished), spec))
        try:
            for window in Window.whole(header.axes.image).split((_BAND, spec.width)):
                rows = np.stack([*parked.scratch.read(0, window)[order]], axis=-1)
                check(out.write_scanlines(spec.y + window.top, spec.y + window.bottom, 0, rows))
        finally:
            closed = out.close()
        check(closed)
