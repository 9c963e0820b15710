"""GDAL's ``.aux.xml`` sidecar, which holds what an image's own format cannot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from bigenhance._formats.base import Round, Sink
from bigenhance._formats.geo.fields import Item, band_item
from bigenhance._formats.geo.gdal import Georeferencing
from bigenhance._formats.inventory import Inventory
from bigenhance._formats.record import auxiliary
from bigenhance._storage import storage

_GEOREFERENCING = ("SRS", "GeoTransform", "GCPList", "Metadata RPC", "Metadata xml:ESRI")
_BAND_ROLES = {"Description": "description", "ColorInterp": "colorinterp"}
_BAND_ROLES |= {"Scale": "scale", "Offset": "offset", "UnitType": "unittype"}


@dataclass(frozen=True)
class Pam:
    items: list[Item]
    nodata: float | None
    georeferences: bool  # whether it has any, which is then for GDAL to read
    found: Inventory[Element]


def read(data: bytes) -> Pam | None:
    """What the file says, or None if it is not GDAL's."""
    try:
        root = ElementTree.fromstring(data)
        found = Inventory[Element]("these parts of its .aux.xml are not carried: {}")
        items = list(_take_items(root, {}, found))
        marks = set()
        for band in found.take_all("PAMRasterBand"):
            number = int(band.get("band", 1)) - 1
            items += _take_items(band, {"sample": str(number)}, found)
            for name, role in _BAND_ROLES.items():
                items += [band_item(number, role, e.text or "") for e in found.take_all(name)]
            marks |= {band.findtext("NoDataValue")}
    except (ElementTree.ParseError, ValueError):
        return None
    nodata = None
    if len(marks) == 1 and (text := marks.pop()) and found.take_all("NoDataValue"):
        nodata = float(text)
    return Pam(items, nodata, bool(found.take_all(*_GEOREFERENCING)), found)


def _take_items(owner: Element, keys: Item, found: Inventory[Element]) -> Iterator[Item]:
    """Yield an element's plain metadata, and list its other children."""
    for child in owner:
        domain = child.get("domain", "")
        if child.tag == "Metadata" and domain != "RPC" and not child.get("format"):
            known = keys | ({"domain": domain} if domain else {})
            for item in child.iter("MDI"):
                if item.get("key") != "AREA_OR_POINT":  # GeoTIFF's keys say that
                    yield {"name": item.get("key", ""), **known, "text": item.text or ""}
        else:
            found.add(f"{child.tag} {domain}".strip(), child)


def with_sidecar(sink: Sink, path: Path, place: Georeferencing) -> Sink:
    """A sink that also writes the georeferencing, beside its file."""
    data = _encoded(place)
    write = partial(storage.write_bytes, auxiliary(path), data)
    rounds = (*sink.rounds, Round("georeference", 1, len(data), partial(list, [write])))
    return replace(sink, rounds=rounds, files=sink.files + 1, size=sink.size + len(data))


def _encoded(place: Georeferencing) -> bytes:
    root = Element("PAMDataset")
    if place.gcps:
        points = SubElement(root, "GCPList", Projection=place.crs or "")
        for number, point in enumerate(place.gcps, start=1):
            keys: Any = zip(("Line", "Pixel", "X", "Y", "Z"), map(repr, point), strict=True)
            SubElement(points, "GCP", dict(keys), Id=str(number))
    elif place.crs:
        SubElement(root, "SRS").text = place.crs
    if place.transform:
        SubElement(root, "GeoTransform").text = ", ".join(map(repr, place.transform))
    if place.rpcs:
        metadata = SubElement(root, "Metadata", domain="RPC")
        for key, text in place.rpcs.items():
            SubElement(metadata, "MDI", key=key).text = text
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode").encode() + b"\n"
