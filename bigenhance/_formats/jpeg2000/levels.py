"""JPEG 2000's lower resolutions. imagecodecs does not offer them, so Pillow decodes these."""

import struct
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bigenhance._formats.base import Level, Samples
from bigenhance._formats.faults import decoding
from bigenhance._formats.jpeg2000.codestream import Codestream, read_span
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

_STYLE, _COMPONENT_STYLE, _DATA = 0xFF52, 0xFF53, 0xFF93
_HALVINGS_AT = {_STYLE: 9, _COMPONENT_STYLE: 6}  # bytes from the marker
# The bits and channels that Pillow gives back unchanged.
_KEPT = {(8, 1), (8, 2), (8, 3), (8, 4), (16, 1)}


def levels_of(
    path: Path, file: BinaryIO, span: tuple[int, int], stream: Codestream, order: tuple[int, ...]
) -> list[Level]:
    """The reduced levels of the codestream at ``span``. Empty if Pillow cannot read them."""
    moved = stream.origin != (0, 0) or stream.area[:2] != (0, 0)
    if moved or stream.signed or (stream.bits, stream.channels) not in _KEPT:
        return []
    headers: list[tuple[BinaryIO, int, int]] = [(BytesIO(stream.header), 2, len(stream.header))]
    headers += [(file, *parts[0]) for parts in stream.parts.values()]
    most = min((count for header in headers for count in _halvings(*header)), default=0)
    height, width = stream.area.shape
    shapes = {n: (-(-height >> n), -(-width >> n)) for n in range(1, most + 1)}
    return [
        Level(shape, partial(_read, path, span, order, n, shape), shape)
        for n, shape in shapes.items()
    ]


def _halvings(file: BinaryIO, at: int, stop: int) -> Iterator[int]:
    """The number of wavelet levels in each coding style that a header sets."""
    while at + 4 <= stop:
        marker, length = struct.unpack(">HH", read_span(file, at, at + 4))
        if marker == _DATA:
            return
        if offset := _HALVINGS_AT.get(marker):
            yield read_span(file, at + offset, at + offset + 1)[0]
        at += 2 + length


def _read(
    path: Path,
    span: tuple[int, int],
    order: tuple[int, ...],
    halvings: int,
    shape: Shape,
    window: Window,
) -> Samples:
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    class Reduced(Jpeg2KImageFile):
        def _open(self) -> None:
            super()._open()
            # Pillow rounds the reduced size to nearest, where the standard rounds it up.
            self._size = shape[1] << halvings, shape[0] << halvings
            self.reduce = halvings

    with decoding(path, 0, window):
        picture = Reduced(BytesIO(storage.read_bytes(path, slice(*span))))
        picture.load()
        return np.atleast_3d(np.asarray(picture)).transpose(2, 0, 1)[list(order), *window.slices]
