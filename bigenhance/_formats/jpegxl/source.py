"""Reads JPEG XL, which can only be decoded whole. imagecodecs has no call for its header."""

from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np

from bigenhance._formats import containers
from bigenhance._formats.base import Header, Samples, Selection, Source
from bigenhance._formats.files import picture_axes
from bigenhance._formats.inventory import Inventory
from bigenhance._formats.jpegxl.header import Description, describe
from bigenhance._storage import storage

_CODESTREAM = b"\xff\x0a"
_WORKING_BYTES = 12  # libjxl holds each sample as a float, several times over


def open_source(path: Path, selection: Selection) -> Source:
    data = stream = storage.read_bytes(path)
    found = Inventory[bytes]("these parts of the JPEG XL file are not carried: {}")
    if not data.startswith(_CODESTREAM):
        for kind, start, stop in containers.boxes(BytesIO(data), 0, len(data)):
            content = data[start:stop]
            if kind == b"brob" and content[:4] in (b"Exif", b"xml "):
                kind, content = content[:4], bytes(imagecodecs.brotli_decode(content[4:]))
            found.add(kind, content, containers.name_of(kind))
        stream = found.take(b"jxlc") or b"".join(part[4:] for part in found.take_all(b"jxlp"))
        found.take_all(b"JXL ", b"ftyp", b"jxll", b"jxli", b"jbrd")
    image = describe(stream)
    for part in image.unread:
        found.add(part, b"")

    block = found.take(b"Exif") or b""
    block = block[4 + int.from_bytes(block[:4]) :]
    tags, notices = containers.metadata(block, found.take(b"xml "), None)
    tags.pop("orientation", None)  # the codestream's is the one that counts
    tags |= {"orientation": image.orientation} if image.orientation > 1 else {}
    tags |= {"cicp": image.cicp} if image.cicp else {}

    channels = image.colours + (image.alpha is not None)
    dtype = np.dtype(f"{'f' if image.floats else 'u'}{1 << (image.bits > 8) + (image.bits > 16)}")
    bits = image.bits if not image.floats and image.bits < 8 * dtype.itemsize else None
    alpha = None if image.alpha is None else channels - 1
    header = Header(picture_axes(image.size, channels), dtype, bits, alpha, image.premultiplied)
    given = partial(_decode, image), _WORKING_BYTES, len(data), tags
    source = containers.whole_source(path, "JPEG XL", header, selection, *given)
    return replace(source, notices=tuple(notices), found=(found,))


def _decode(image: Description, data: bytes) -> Samples:
    pixels = imagecodecs.jpegxl_decode(data, index=0, keeporientation=True)
    if pixels.shape[:2] != image.size:  # extra channels besides alpha come as planes
        pixels = pixels.transpose(1, 2, 0)
    wanted = [
        *range(image.colours),
        *([] if image.alpha is None else [image.colours + image.alpha]),
    ]
    pixels = np.atleast_3d(pixels)
    return pixels if pixels.shape[2] == len(wanted) else pixels[..., wanted]
