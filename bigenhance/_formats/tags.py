"""The names in ``Details.tags``, which all formats share, and helpers to convert tags.

==================  ==========================================================================
icc_profile, iptc   base64
resolution          ``{"x", "y", "unit"}`` in pixels per "inch" or "cm"; None for a bare ratio
orientation         2 to 8, as in TIFF and Exif; carried, never applied
xmp, TEXT_TAGS      text
gamma, srgb_intent  numbers, as in PNG; likewise the lists ``chromaticities`` and ``cicp``
text                PNG's other keywords and their text
geotiff             GeoTIFF's tags by name
calibration         OME's scale, translation and unit for each output dimension
channels            OME's label, colour and the like for each channel
==================  ==========================================================================
"""

import base64
import warnings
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
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
UNITS = {2: "inch", 3: "cm"}
UNIT_CODES = {unit: code for code, unit in UNITS.items()}
METRES = {"inch": 0.0254, "cm": 0.01}
_CAMERA_DIRECTORIES = (34665, 34853)  # Exif and GPS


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


def from_directory(fields: Mapping[int, Any]) -> tuple[dict[str, Any], list[str]]:
    """Tags and notices from the fields of a TIFF or Exif directory."""
    texts = {name: fields.get(code) for name, code in TEXT_TAGS.items()}
    tags: dict[str, Any] = {
        name: as_text(text)
        for name, text in texts.items()
        if text and isinstance(text, str | bytes)
    }
    if fields.get(ORIENTATION) in range(2, 9):
        tags["orientation"] = int(fields[ORIENTATION])
    x, y = (_ratio(fields.get(code, 0)) for code in (X_RESOLUTION, Y_RESOLUTION))
    tags |= resolution(x, y, UNITS.get(fields.get(RESOLUTION_UNIT, 2)))
    camera = any(code in fields for code in _CAMERA_DIRECTORIES)
    return tags, ["Exif camera settings and GPS fields are not carried"] if camera else []


def from_exif(data: bytes) -> tuple[dict[str, Any], list[str]]:
    from PIL.Image import Exif

    try:
        with warnings.catch_warnings(action="ignore"):
            exif = Exif()
            exif.load(data)
            # Pillow decodes all text as Latin-1.
            fields = {k: v.encode("latin-1") if isinstance(v, str) else v for k, v in exif.items()}
        return from_directory(fields)
    except Exception:  # damaged metadata is no reason to refuse good pixels
        return {}, ["the Exif block is damaged, and is not carried"]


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


def _ratio(value: Any) -> float:
    if isinstance(value, tuple):
        return value[0] / value[1] if len(value) == 2 and value[1] else 0.0
    return float(value)
