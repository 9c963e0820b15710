"""Plans a TIFF output, and writes the plain form: uncompressed strips, streamed from scratch."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Sink
from bigenhance._formats.files import Parked, alpha_last, file_sink, picture_axes
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tags import decoded, left_behind
from bigenhance._formats.tiff import tags as tiff_tags
from bigenhance._formats.tiff.pyramid import plan_pyramid
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import replacing

CLASSIC_BYTES = 2**32 - 2**25  # beyond this, offsets need BigTIFF
PLAIN_SIDE = 16_384  # an image with a longer side gets a pyramid by default
BAND_BYTES = 32 * 2**20  # assembled at once
_STRIP_BYTES = 2**18
_MOST_CHANNELS = 2**16 - 1


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    axes = picture_axes(header.axes.image, header.axes.channels, header.axes.frames)
    if axes.channels > _MOST_CHANNELS:
        raise InputError(f"TIFF cannot hold {axes.channels:,} channels; write .zarr")
    notices = left_behind("TIFF", details, tiff_tags.HELD)
    if len(header.axes.leading) > 1 and axes.frames > 1:
        leading = ", ".join(header.axes.names[axis] for axis in header.axes.leading)
        notices.append(f"TIFF output has one run of pages for the dimensions {leading}")
    header = replace(header, axes=axes, bits=None)

    colours = _colours(header, details)
    order = list(range(axes.channels))
    if header.alpha is not None and header.alpha < colours:
        order = alpha_last(header)
        notices.append("TIFF output has its alpha channel moved to the end")
    opacity = "assocalpha" if header.premultiplied else "unassalpha"
    extra = [opacity if channel == header.alpha else "unspecified" for channel in order[colours:]]
    samples = {
        "dtype": header.dtype,
        "photometric": "rgb" if colours == 3 else "minisblack",
        "planarconfig": "contig" if axes.channels > 1 else None,
        "extrasamples": extra or None,
    }
    if options.pyramid or (options.pyramid is None and max(axes.image) > PLAIN_SIDE):
        return plan_pyramid(path, header, details.tags, tile, scratch, order, samples, notices)

    height, width = axes.image
    row = width * axes.channels * header.dtype.itemsize
    strip = min(max(_STRIP_BYTES // row, 1), height)
    fields = tiff_tags.write_tags(details.tags, header.nodata)
    shape = (height, width, axes.channels) if axes.channels > 1 else (height, width)
    arguments = fields | samples | {"shape": shape, "rowsperstrip": strip}
    # Twice the length of the fields' repr bounds their size in the file.
    page_header = 1024 + 2 * len(repr(fields)) + 6 * axes.channels + 16 * -(-height // strip)
    size = axes.frames * (height * row + page_header)

    parked = Parked(Scratch(scratch, (tile, tile)), header)
    band = min(max(BAND_BYTES // row, 1), height)
    assemble = partial(_assemble, path, parked, order, arguments, band, size > CLASSIC_BYTES)
    return file_sink("TIFF", path, parked, assemble, band * row, size, notices)


def _colours(header: Header, details: Details) -> int:
    """The number of colour samples: 3 for RGB, 1 for grey. Further channels are extra samples."""
    bands = header.axes.channels - (header.alpha is not None)
    profiled = decoded(details.tags.get("icc_profile", ""))[16:20] == b"RGB "
    return 3 if bands in (3, 4) or (bands > 4 and profiled) else 1


def _assemble(
    path: Path, parked: Parked, order: list[int], options: dict[str, Any], band: int, big: bool
) -> None:
    axes = parked.header.axes
    width = axes.image[1]
    buffer = np.empty((band, width, axes.channels), parked.header.dtype)
    with replacing(path) as unfinished:
        # tifffile writes the headers and leaves a hole for each page's samples.
        with tifffile.TiffWriter(unfinished, bigtiff=big, ome=False) as tiff:
            holes = [tiff.write(returnoffset=True, **options) for _ in range(axes.frames)]
        with unfinished.open("r+b") as file:
            for frame, hole in enumerate(holes):
                assert hole is not None
                file.seek(hole[0])
                for window in Window.whole(axes.image).split((band, width)):
                    rows = buffer[: window.shape[0]]
                    parked.interleave(frame, window, order, rows)
                    file.write(rows.data)
