"""Requests and answers of the IIIF Image API 3, at level 2."""

import io
import re
from dataclasses import dataclass
from math import ceil, floor, log2
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._numerics.windows import Shape, Window

TYPES = {"png": "image/png", "jpg": "image/jpeg"}
TILE, MOST_SIDE = 512, 4096
_QUALITIES = "default", "color", "gray"
_NUMBER = r"([0-9]{1,12}(?:\.[0-9]{1,12})?)"
_WHOLE = "([0-9]{1,12})"


def information(address: str, image: Shape) -> dict[str, Any]:
    """An image's ``info.json``."""
    factors = [2**n for n in range(max(ceil(log2(max(image) / TILE)), 0) + 1)]
    sizes = [{"width": ceil(image[1] / n), "height": ceil(image[0] / n)} for n in factors[::-1]]
    return {
        "@context": "http://iiif.io/api/image/3/context.json",
        "id": address,
        "type": "ImageService3",
        "protocol": "http://iiif.io/api/image",
        "profile": "level2",
        "width": image[1],
        "height": image[0],
        "maxWidth": MOST_SIDE,
        "maxHeight": MOST_SIDE,
        "sizes": [size for size in sizes if max(size.values()) <= MOST_SIDE],
        "tiles": [{"width": TILE, "height": TILE, "scaleFactors": factors}],
        "preferredFormats": ["png"],
        "extraQualities": [*_QUALITIES[1:]],
    }


@dataclass(frozen=True)
class Asked:
    window: Window
    shape: Shape
    turns: int  # clockwise quarters
    is_grey: bool
    suffix: str

    @classmethod
    def of(cls, image: Shape, region: str, size: str, rotation: str, name: str) -> "Asked":
        quality, _, suffix = name.partition(".")
        if quality not in _QUALITIES or suffix not in TYPES:
            raise InputError("ask for default, color or gray, as .png or .jpg")
        if rotation not in ("0", "90", "180", "270"):
            raise InputError("the rotation must be 0, 90, 180 or 270")
        window = window_of(image, region)
        return cls(
            window, _shape(window.shape, size), int(rotation) // 90, quality == "gray", suffix
        )

    def encoded(self, picture: Image.Image) -> bytes:
        picture = picture.convert("L") if self.is_grey else picture
        return encoded(picture.rotate(-90 * self.turns, expand=True), self.suffix)


def encoded(picture: Image.Image, suffix: str, chroma: str = "4:4:4") -> bytes:
    if suffix == "png":
        return bytes(imagecodecs.png_encode(np.asarray(picture), level=1, filter=16, strategy=3))
    picture.save(file := io.BytesIO(), "JPEG", quality=92, subsampling=chroma)
    return file.getvalue()


def window_of(image: Shape, region: str) -> Window:
    whole = Window.whole(image)
    if region == "full":
        return whole
    if region == "square":
        side = min(image)
        return Window(0, 0, side, side).moved(*((n - side) // 2 for n in image))
    if found := re.fullmatch(",".join([_WHOLE] * 4), region):
        x, y, width, height = map(int, found.groups())
    elif found := re.fullmatch("pct:" + ",".join([_NUMBER] * 4), region):
        shares = zip(found.groups(), 2 * image[::-1], strict=True)
        x, y, width, height = (round(float(share) * n / 100) for share, n in shares)
    else:
        raise InputError("the region must be full, square, x,y,w,h or pct:x,y,w,h")
    if (window := Window(y, x, y + height, x + width).overlap(whole)) is None:
        raise InputError(f"the region is empty, or outside the image of {image[1]} x {image[0]}")
    return window


def _shape(given: Shape, size: str) -> Shape:
    def scaled(scale: float) -> Shape:
        return max(floor(given[0] * scale + 0.5), 1), max(floor(given[1] * scale + 0.5), 1)

    most = min(MOST_SIDE / max(given), 1)
    if size == "max":
        return scaled(most)
    if found := re.fullmatch(f"{_WHOLE},{_WHOLE}", size):
        shape = int(found[2]), int(found[1])
    elif found := re.fullmatch(f"!{_WHOLE},{_WHOLE}", size):
        shape = scaled(min(int(found[1]) / given[1], int(found[2]) / given[0], most))
    elif found := re.fullmatch(f"{_WHOLE},", size):
        shape = scaled(int(found[1]) / given[1])
    elif found := re.fullmatch(f",{_WHOLE}", size):
        shape = scaled(int(found[1]) / given[0])
    elif found := re.fullmatch(f"pct:{_NUMBER}", size):
        shape = scaled(float(found[1]) / 100)
    else:
        raise InputError("the size must be max, w,h, !w,h, w, ,h or pct:n")
    is_larger = shape[0] > given[0] or shape[1] > given[1]
    if is_larger or max(shape) > MOST_SIDE or not all(map(float, found.groups())):
        raise InputError(f"the size must be from 1 to {MOST_SIDE} pixels a side, and not enlarge")
    return shape
