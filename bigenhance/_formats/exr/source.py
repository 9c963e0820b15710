"""Reads the data window of an OpenEXR file at full resolution."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Samples, Selection, Source
from bigenhance._formats.exr import oiio
from bigenhance._formats.exr import tags as exr_tags
from bigenhance._formats.exr.chunks import MOST_ROWS_A_CHUNK, check_chunks
from bigenhance._formats.faults import decoding
from bigenhance._formats.files import picture_axes, selected_alpha
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

_DTYPES = {"half": "float16", "float": "float32", "uint": "uint32"}
_CHUNK_COPIES = 4  # stored, the codec's two buffers, and decoded


@dataclass(frozen=True)
class ExrReader:
    path: Path
    kind: str  # OpenImageIO's name for the type of the samples

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), oiio.opened(self.path) as image:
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
        check_chunks(file)
    with oiio.opened(path) as image:
        spec = image.spec()
        tags, notices = exr_tags.read_tags(spec)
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
        reader=ExrReader(path.absolute(), kind),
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
    return min(MOST_ROWS_A_CHUNK if tall else 32, spec.height), spec.width
