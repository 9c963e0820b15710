"""Finds an output, and describes an image. ``info`` needs no more, so this loads little."""

import re
from pathlib import Path
from typing import Any

from bigenhance._formats.base import Header
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._formats.zarr.metadata import is_store
from bigenhance._storage import storage

_ENDS = ".provenance.json", ".partial"


def locate_output(text: str) -> Path:
    """The output that ``text`` names: the path itself, or our one reel in that folder."""
    path = storage.locate(text)
    names = storage.names(path) if storage.is_folder(path) else ()
    ours = [name for name in names if name.endswith(_ENDS)]
    found = [*{path / n.removesuffix(end) for n in ours for end in _ENDS if n.endswith(end)}]
    return found[0] if len(found) == 1 and is_pattern(found[0]) else path


def names_many(place: Path, text: str) -> bool:
    """Whether ``text``, which ``locate_output`` found at ``place``, is a batch's outputs."""
    if storage.is_folder(place):
        return not is_store(place)
    if not re.search(r"[*?[]|\{[^{}/]+\}", text):  # a glob, or a template
        return False
    if is_pattern(place) and storage.is_folder(place.parent):
        return False
    names = (place.name + end for end in ("", *_ENDS))
    return not any(storage.exists(place.parent / name) for name in names)


def describe(header: Header) -> dict[str, Any]:
    return {
        "dims": list(header.axes.names),
        "shape": list(header.axes.shape),
        "dtype": header.dtype.name,
        "bits": header.bits or 8 * header.dtype.itemsize,
        "alpha_channel": header.alpha,
        "nodata": None if header.nodata is None else float(header.nodata),
    } | ({"passed_channels": list(header.passed)} if header.passed else {})
