"""GeoTIFF's and GDAL's TIFF fields, to and from the tags ``geotiff``, ``gdal`` and ``channels``."""

import html
import re
from collections.abc import Iterable, Mapping
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

from bigenhance._formats import ifd
from bigenhance._formats import tags as names
from bigenhance._formats.base import Inventory
from bigenhance._formats.ifd import Field, Flavour, Loader

GDAL_NODATA, _GDAL_METADATA = 42113, 42112
_GEOTIFF = {
    "ModelPixelScale": (33550, ifd.DOUBLE),
    "ModelTiepoint": (33922, ifd.DOUBLE),
    "ModelTransformation": (34264, ifd.DOUBLE),
    "GeoKeyDirectory": (34735, ifd.SHORT),
    "GeoDoubleParams": (34736, ifd.DOUBLE),
    "GeoAsciiParams": (34737, ifd.ASCII),
    "RPCCoefficient": (50844, ifd.DOUBLE),
}
_ROLES = {colour: name.capitalize() for name, colour in names.PRIMARIES.items()}
_OF_OLD_VALUES = ("SCALE", "OFFSET", "UNITTYPE", "STATISTICS_")
# GDAL escapes an item's text once more than XML needs, and ends it at an ampersand that is not.
_ESCAPE = re.compile(r"&(amp|lt|gt|quot|apos|#[0-9]{1,7}|#x[0-9A-Fa-f]{1,6});")

Item = dict[str, str]  # of GDAL's metadata
# NaN is always missing here, but GDAL must be told. It has a field of its own, not an item.
NAN_IS_NODATA = {"name": "NODATA", "text": "nan"}


def take_tags(
    fields: Inventory[Loader], channels: int, grey: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """Tags and notices. ``grey`` is for bands that an output could mistake for RGB."""
    geotiff = {
        name: names.as_text(load().data) if kind == ifd.ASCII else load().values
        for name, (code, kind) in _GEOTIFF.items()
        if (load := fields.take(code))
    }
    items, damaged = [], []
    if load := fields.take(_GDAL_METADATA):
        try:
            root = ElementTree.fromstring(names.as_text(load().data))
            items = [{**item.attrib, "text": _unescaped(item.text)} for item in root.iter("Item")]
        except ElementTree.ParseError:
            damaged = ["its GDAL metadata is damaged, and is not carried"]
    known = {"channels": [{"color": names.WHITE}] * channels} if grey else {}
    tags, notices = with_items(known, items, channels)
    return tags | ({"geotiff": geotiff} if geotiff else {}), damaged + notices


def in_tiff(data: bytes) -> dict[str, Any]:
    """The georeferencing of a small TIFF file, such as GeoJP2 embeds."""
    flavour, first = Flavour.of(data)
    fields = Inventory[Loader]("")
    for code, load in flavour.entries(BytesIO(data), first)[0]:
        fields.add(code, load)
    return {name: tag for name, tag in take_tags(fields, 1)[0].items() if name == "geotiff"}


def with_items(
    tags: Mapping[str, Any], items: Iterable[Item], count: int
) -> tuple[dict[str, Any], list[str]]:
    """The tags of an image of ``count`` channels, with GDAL's metadata laid over them; notices."""
    channels = [dict(known) for known in tags.get("channels") or [{}] * count]
    bands = {str(number): channel for number, channel in enumerate(channels)}
    kept = {_item_key(item): item for item in tags.get("gdal", ())}
    stale = Inventory[Item]("GDAL's {} describe the input's values: not applied or carried")
    for item in items:
        name, text, band = item.get("name", ""), item["text"], bands.get(item.get("sample", ""))
        if band is not None and item.get("role") == "description":
            band["label"] = text
        elif band is not None and item.get("role") == "colorinterp":
            if text.casefold() in names.PRIMARIES:
                band["color"] = names.PRIMARIES[text.casefold()]
            elif text.casefold() not in ("undefined", "gray", "alpha", "palette"):
                kept[_item_key(item)] = item
        elif name.startswith("STATISTICS_") or (band is not None and name in _OF_OLD_VALUES):
            stale.add(name, item)
        elif item.get("domain") != "IMAGE_STRUCTURE" and name != "OVR_RESAMPLING_ALG":
            kept[_item_key(item)] = item
    plain = [{"color": colour} for colour in _ROLES]
    usual = channels[:3] == plain and all(c in ({}, {"color": names.WHITE}) for c in channels[3:])
    found = {
        "channels": channels if any(channels) and not usual else None,
        "gdal": [*kept.values()],
    }
    merged = {name: tag for name, tag in {**tags, **found}.items() if tag or name not in found}
    return merged, stale.notices()


def band_item(band: int, role: str, text: str) -> Item:
    return {"name": role.upper(), "sample": str(band), "role": role, "text": text}


def supported_tags(tags: Mapping[str, Any]) -> list[str]:
    """``channels``, if GDAL's metadata can say all that is in it."""
    colours = (None, names.WHITE, *_ROLES)
    fits = (
        known.keys() <= {"label", "color"} and known.get("color") in colours
        for known in tags.get("channels", ())
    )
    return ["channels"] if all(fits) else []


def write_tags(tags: Mapping[str, Any]) -> ifd.Directory:
    fields: ifd.Directory = {
        _GEOTIFF[name][0]: Field.of(_GEOTIFF[name][1], values)
        for name, values in tags.get("geotiff", {}).items()
    }
    items = [item for item in tags.get("gdal", ()) if item != NAN_IS_NODATA]
    for band, known in enumerate(tags.get("channels", ())):
        if "label" in known:
            items.append(band_item(band, "description", str(known["label"])))
        if known.get("color") in _ROLES:
            items.append(band_item(band, "colorinterp", _ROLES[known["color"]]))
    if items:
        root = ElementTree.Element("GDALMetadata")
        for item in items:
            keys = {key: value for key, value in item.items() if key != "text"}
            ElementTree.SubElement(root, "Item", keys).text = html.escape(item["text"], quote=False)
        fields[_GDAL_METADATA] = Field.of(ifd.ASCII, ElementTree.tostring(root, "unicode"))
    return fields


def _unescaped(text: str | None) -> str:
    return _ESCAPE.sub(lambda found: html.unescape(found[0]), text or "")


def _item_key(item: Item) -> tuple[str | None, ...]:
    return item.get("name"), item.get("sample"), item.get("domain")
