"""The names in ``Details.tags``, which all formats share, and helpers to convert tags.

==================  ==========================================================================
icc_profile, iptc   base64
resolution          ``{"x", "y", "unit"}`` in pixels per "inch" or "cm"; None for a bare ratio
orientation         2 to 8, as in TIFF and Exif; carried, never applied
xmp, TEXT_TAGS      text; likewise ``comment``
exif                base64 of an Exif block, less the fields that have a name here
gamma, srgb_intent  numbers, as in PNG; likewise the lists ``chromaticities`` and ``cicp``
text                PNG's other keywords and their text
geotiff             GeoTIFF's tags by name, and RPCs
crs                 WKT, if GeoTIFF's keys cannot express the coordinate system
gdal                GDAL's metadata: a list of items, each its XML attributes and its ``text``
page_size           ``{"height", "width"}`` of a page that is smaller than its frame
hyperstack          "ImageJ" or "OME": how a TIFF described its axes
calibration         OME's scale, translation and unit for each output dimension
channels            OME's label, colour and the like for each channel
==================  ==========================================================================
"""

import base64
from collections.abc import Collection, Mapping
from typing import Any

from bigenhance._formats.base import Details

# TIFF and Exif share these codes.
TEXT_TAGS = {
    "title": 269,
    "description": 270,
    "make": 271,
    "model": 272,
    "date": 306,
    "artist": 315,
    "copyright": 33432,
}
METRES = {"inch": 0.0254, "cm": 0.01}
PRIMARIES = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}
WHITE = "FFFFFF"
# Micrometres, or 1,000 dpi. A coarser resolution is often only a size for printing.
_COARSEST_MEASURED = 25.4


def encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()


def decoded(text: str) -> bytes:
    return base64.b64decode(text)


def as_text(value: Any) -> str:
    """Decode a text field. "ASCII" fields hold UTF-8 in practice, and Latin-1 in older files."""
    if isinstance(value, str):
        return value
    data = bytes(value).rstrip(b"\0")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def resolution(x: float, y: float, unit: str | None) -> dict[str, Any]:
    """The ``resolution`` tag. Empty if the values are out of range, or a unitless 1:1 ratio."""
    if not (0 < x < 2**32 and 0 < y < 2**32) or (unit is None and x == y):
        return {}
    return {"resolution": {"x": x, "y": y, "unit": unit}}


def per_metre(x: float, y: float) -> dict[str, Any]:
    """The ``resolution`` tag from pixels per metre. Restores whole dpi: 300, not 299.9994."""
    dpi = [round(n * METRES["inch"]) for n in (x, y)]
    if all(abs(whole / METRES["inch"] - n) <= 0.5 for whole, n in zip(dpi, (x, y), strict=True)):
        return resolution(dpi[0], dpi[1], "inch")
    return resolution(x / 100, y / 100, "cm")


def calibration_of(tags: Mapping[str, Any]) -> dict[str, Any]:
    """The ``calibration`` tag, or else the pixel size that a slide or a film scan states."""
    stated = tags.get("resolution", {})
    # The tags that frames share lack any part of the resolution in which they differ.
    if "calibration" in tags or not all(map(stated.get, ("unit", "y", "x"))):
        return dict(tags.get("calibration", {}))
    sizes = {axis: round(1e6 * METRES[stated["unit"]] / stated[axis], 9) for axis in "yx"}
    if max(sizes.values()) > _COARSEST_MEASURED:
        return {}
    return {
        axis: ({"scale": size} if size != 1 else {}) | {"unit": "micrometer"}
        for axis, size in sizes.items()
    }


def left_behind(format: str, details: Details, held: Collection[str]) -> list[str]:
    """Notices of the tags, coordinates and attributes that an image file cannot hold."""
    lost = {
        "tags": [name for name in details.tags if name not in held],
        "coordinates": list(details.coords),
        "attributes": list({**details.attrs, **details.dataset_attrs}),
    }
    return [
        f"{format} output does not hold these {kind} (.zarr does): {', '.join(names)}"
        for kind, names in lost.items()
        if names
    ]
