"""The pictures on a page: overviews, thumbnails and full-size crops, as data URLs."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from typing import Any

from PIL import Image

from bigenhance._engine.frames import Loaded
from bigenhance._engine.reduced import read_reduced
from bigenhance._errors import InputError
from bigenhance._formats.base import Samples, no_levels
from bigenhance._numerics.windows import Shape, Window
from bigenhance._views.display import displayed
from bigenhance._views.report.census import Imagery

_QUALITIES = 88, 75, 60, 45


@dataclass(frozen=True)
class Picture:
    url: str
    width: int
    height: int


@dataclass(frozen=True)
class Size:
    """How large a reduced picture is to be."""

    side: int  # at most
    bytes: int  # at most, as a JPEG


def draw(
    imagery: Imagery, number: int, orientation: int, size: Size, crops: Sequence[Window] = ()
) -> list[Picture]:
    """A frame reduced to ``size``, and then each of its ``crops`` without loss."""
    source, (frame, span) = imagery.source, imagery.frames[number]
    whole = Window.whole(source.header.axes.image)
    if crops and source.block == whole.shape and not source.stream:  # so as to decode it once
        source = replace(source, reader=Loaded.of(source.reader, frame, whole))
    # Input and output get the same orientation, even if only one's format can store it.
    details = replace(source.details, tags={**source.details.tags, "orientation": orientation})

    def shown(samples: Samples) -> Image.Image:
        return displayed(samples, imagery.decoder, span, details)

    read = partial(read_reduced, frame=frame, side=size.side, decoder=imagery.decoder)
    try:
        reduced = shown(read(source))
    except InputError:  # a damaged pyramid, since the full image has just been read
        reduced = shown(read(replace(source, levels=no_levels)))
    exact = (shown(source.reader.read(frame, crop)) for crop in crops)
    return [_within(reduced, size), *(_picture(crop, "png") for crop in exact)]


def orientation_of(imagery: Imagery) -> int:
    return int(imagery.source.details.tags.get("orientation", 1))


def upright(window: Window, image: Shape, orientation: int) -> tuple[float, float, float, float]:
    """A window's left, top, width and height, in per cent of the picture as it is shown."""
    top, height = (100 * n / image[0] for n in (window.top, window.shape[0]))
    left, width = (100 * n / image[1] for n in (window.left, window.shape[1]))
    if orientation in (5, 6, 7, 8):
        left, top, width, height = top, left, height, width
    if orientation in (2, 3, 6, 7):
        left = 100 - left - width
    if orientation in (3, 4, 7, 8):
        top = 100 - top - height
    return left, top, width, height


def _within(image: Image.Image, size: Size) -> Picture:
    """Encode a JPEG within the byte limit, lowering first its quality and then its size."""
    for quality in _QUALITIES:
        picture = _picture(image, "jpeg", quality=quality, subsampling=0)
        if len(picture.url) * 3 <= size.bytes * 4:
            return picture
    return _within(image.reduce(2), size)


def _picture(image: Image.Image, kind: str, **options: Any) -> Picture:
    image.save(stream := BytesIO(), kind, **options)
    return Picture(f"data:image/{kind};base64,{b64encode(stream.getvalue()).decode()}", *image.size)
