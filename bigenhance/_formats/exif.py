"""Exif to and from tags. A TIFF page's own directory has the same fields as Exif's first."""

import struct
from collections.abc import Collection, Mapping
from fractions import Fraction
from io import BytesIO
from typing import Any

from bigenhance._formats import ifd
from bigenhance._formats import tags as names
from bigenhance._formats.base import Inventory
from bigenhance._formats.ifd import Field, Flavour, Loader

SUPPORTED_TAGS = (*names.TEXT_TAGS, "orientation", "resolution", "exif")
PREFIX = b"Exif\0\0"
FAULTS = (ValueError, LookupError, TypeError, struct.error)  # of a damaged directory
ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 274, 282, 283, 296
_UNITS = {2: "inch", 3: "cm"}
_PIXEL_OFFSETS = (273, 279, 324, 325, 330, 513, 514)
# The transfer function, white point and primaries; the colour space, its variant, and gamma.
_COLOUR = (301, 318, 319, 40961, ifd.INTEROPERABILITY, 42240)


def take_tags(
    fields: Inventory[Loader], others: Collection[int], order: str
) -> tuple[dict[str, Any], list[str]]:
    """Tags and notices from a directory. The fields ``others`` go whole into the tag ``exif``."""
    notices = []

    def take(code: int) -> Any:
        try:
            return load() if (load := fields.take(code)) else None
        except FAULTS:  # damaged metadata is no reason to refuse good pixels
            notices.append(f"the Exif or TIFF field {code} is damaged, and is not carried")
            return None

    def number(code: int, default: float = 0) -> float:
        return next(iter(field.values), default) if (field := take(code)) else default

    texts = {name: take(code) for name, code in names.TEXT_TAGS.items()}
    tags: dict[str, Any] = {
        name: text for name, field in texts.items() if field and (text := names.as_text(field.data))
    }
    if (orientation := number(ORIENTATION)) in range(2, 9):
        tags["orientation"] = int(orientation)
    unit = _UNITS.get(int(number(_RESOLUTION_UNIT, 2)))
    tags |= names.resolution(number(_X_RESOLUTION), number(_Y_RESOLUTION), unit)
    if rest := {code: field for code in others if (field := take(code))}:
        tags["exif"] = names.encoded(Flavour(order).block(rest))
    return tags, notices


def read_block(data: bytes) -> tuple[dict[str, Any], list[str]]:
    """Tags and notices from the Exif block of a JPEG, a PNG or the like."""
    data = data.removeprefix(PREFIX)
    fields = Inventory[Loader]("these parts of the Exif block are not carried: {}")
    try:
        flavour, first = Flavour.of(data)
        entries, following = flavour.entries(BytesIO(data), first)
    except FAULTS:
        return {}, ["the Exif block is damaged, and is not carried"]
    for code, load in entries:
        fields.add(code, load, f"field {code}")
    if following:
        fields.add("thumbnail", dict, "its thumbnail of the old picture")
    others = sorted({code for code, _ in entries} - {*_PIXEL_OFFSETS})
    tags, notices = take_tags(fields, others, flavour.order)
    return tags, notices + fields.notices()


def directory(tags: Mapping[str, Any]) -> ifd.Directory:
    """The fields that hold the tags in ``SUPPORTED_TAGS``."""
    fields = _unpacked(tags)[1]
    for name, code in names.TEXT_TAGS.items():
        if name in tags:
            fields[code] = Field.of(ifd.ASCII, tags[name])
    if "orientation" in tags:
        fields[ORIENTATION] = Field.of(ifd.SHORT, [tags["orientation"]])
    if resolution := tags.get("resolution"):
        for code, value in ((_X_RESOLUTION, resolution["x"]), (_Y_RESOLUTION, resolution["y"])):
            ratio = Fraction(value).limit_denominator(max(int((2**32 - 1) / (value + 1)), 1))
            fields[code] = Field.of(ifd.RATIONAL, ratio.as_integer_ratio())
        codes = {unit: code for code, unit in _UNITS.items()}
        fields[_RESOLUTION_UNIT] = Field.of(ifd.SHORT, [codes.get(resolution["unit"], 1)])
    return fields


def block(tags: Mapping[str, Any]) -> bytes:
    """An Exif block, without ``PREFIX``, in the input's byte order. Empty if it has no fields."""
    fields = directory(tags)
    return _unpacked(tags)[0].block(fields) if fields else b""


def without_colour(exif: str) -> str:
    """The tag ``exif``, less the fields that say how light is encoded."""
    flavour, fields = _unpacked({"exif": exif})
    camera = fields.get(ifd.EXIF)
    for part in (fields, camera if isinstance(camera, dict) else {}):
        for code in _COLOUR:
            part.pop(code, None)
    return names.encoded(flavour.block(fields))


def _unpacked(tags: Mapping[str, Any]) -> tuple[Flavour, ifd.Directory]:
    if "exif" not in tags:
        return Flavour(">"), {}
    flavour, first = Flavour.of(data := names.decoded(tags["exif"]))
    return flavour, {code: load() for code, load in flavour.entries(BytesIO(data), first)[0]}
