"""The files that belong beside an image: world files, ``.aux.xml``, masks, RPCs and the rest.

Those that are used count in the input's digest. Those of a sequence's frames are only named.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from bigenhance._errors import InputError
from bigenhance._formats import cf, masks
from bigenhance._formats.base import Inventory, Round, Sink, Source
from bigenhance._formats.geo import fields as geo_fields
from bigenhance._formats.geo import gdal
from bigenhance._formats.geo.fields import Item, band_item
from bigenhance._formats.geo.gdal import Georeferencing
from bigenhance._formats.record import auxiliary
from bigenhance._storage import storage

# --- GDAL's .aux.xml (PAM), which holds what an image's own format cannot ---

_GEOREFERENCING = ("SRS", "GeoTransform", "GCPList", "Metadata RPC", "Metadata xml:ESRI")
_BAND_ROLES = {"Description": "description", "ColorInterp": "colorinterp"}
_BAND_ROLES |= {"Scale": "scale", "Offset": "offset", "UnitType": "unittype"}


@dataclass(frozen=True)
class _Pam:
    items: list[Item]
    nodata: float | None
    georeferences: bool  # whether it has any, which is then for GDAL to read
    found: Inventory[Element]


def _read_pam(data: bytes) -> _Pam | None:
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
    return _Pam(items, nodata, bool(found.take_all(*_GEOREFERENCING)), found)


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


def with_pam(sink: Sink, path: Path, place: Georeferencing) -> Sink:
    """A sink that also writes the georeferencing, beside its file."""
    data = _pam_xml(place)
    write = partial(storage.write_bytes, auxiliary(path), data)
    rounds = (*sink.rounds, Round("georeference", 1, len(data), partial(list, [write])))
    return replace(sink, rounds=rounds, files=sink.files + 1, size=sink.size + len(data))


def _pam_xml(place: Georeferencing) -> bytes:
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


# --- Finding sidecars, and applying them to a source ---

OUR_SUFFIXES = (".provenance.json", ".sha256", ".md5", ".partial")
_WORLD = "wld|(tf|tif|tiff|jg|jp|jpg|jpeg|pg|png|j2|jp2)w"
_GEOREFERENCING_NAME = re.compile(rf"(?is)(.+)(\.({_WORLD}|tab|rpb)|[._]rpc\.txt)")
_METADATA_NAME = re.compile(
    r"(?is)(.+?)\.(prj|aux|rrd|aux\.xml|xml|xmp|rpc|imd|hdr|map|msk|ovr|tfwx)"
)
_LARGEST = 64 * 2**20  # bytes of text


def sidecars_of(
    images: Iterable[str], names: Iterable[str], suffixes: Collection[str]
) -> Iterator[str]:
    """Those of a folder's ``names`` that belong to one of its ``images``.

    That is any name that extends an image's, and a sidecar's usual suffix on an image's stem.
    Names that end in ``suffixes`` are images themselves.
    """
    whole = {name.casefold() for name in images}
    stems, others = {name.rpartition(".")[0] or name for name in whole}, (*OUR_SUFFIXES, *suffixes)
    for name in names:
        if (folded := name.casefold()).endswith(others):
            continue
        usual = _GEOREFERENCING_NAME.fullmatch(folded) or _METADATA_NAME.fullmatch(folded)
        extends = any(folded[: dot.start()] in whole for dot in re.finditer(r"\.", folded))
        if extends or (usual and usual[1] in stems):
            yield name


def of_frames(folder: Path, frames: list[str], suffixes: Collection[str]) -> Inventory[Path]:
    found = Inventory[Path]("these files beside the frames are not used: {}")
    for name in sidecars_of(frames, storage.entries(folder), suffixes):
        found.add(name, folder / name)
    return found


def attach(source: Source, suffixes: Collection[str], open_one: Callable[[Path], Source]) -> Source:
    """The source of one file, with what the files beside it say."""
    path = source.path.absolute()
    nearby = storage.files_starting(path.parent, path.stem)
    names = [name for name in sidecars_of([path.name], nearby, suffixes) if name != path.name]
    found = Inventory[Path]("these files beside it are not used: {}")
    for name in names:
        found.add(name, path.parent / name)
    source = replace(source, found=(*source.found, found))
    if not names or source.format == "NetCDF":  # which has its own place for all of this
        return source

    by_end = {name.casefold().removeprefix(path.name.casefold()): name for name in names}
    placing = [name for name in names if _GEOREFERENCING_NAME.fullmatch(name)]
    if (name := by_end.get(".aux.xml", "")) and (said := _read_pam(_read(path.parent / name))):
        described = _described(source, said)
        if (described.details.tags, described.header) != (source.details.tags, source.header):
            found.take(name)
        source = described
        placing += [name] * said.georeferences
    if placing:
        source, used = _georeferenced(source, placing)
        found.take_all(*used)
    if (name := by_end.get(".msk", "")) and source.header.axes.frames == 1:
        with suppress(InputError):  # then it is named as not used
            if masked := _masked(source, open_one(path.parent / name)):
                source = masked
                found.take(name)
    used = [name for name in names if name not in found]
    return replace(source, folder=path.parent, parts=(path.name, *used)) if used else source


def _read(path: Path) -> bytes:
    return storage.read_bytes(path, slice(0, _LARGEST))


def _described(source: Source, said: _Pam) -> Source:
    header, details = source.header, source.details
    bands = header.axes.channels - (header.alpha_kind != "opacity")
    tags, notices = geo_fields.with_items(details.tags, said.items, bands)
    if said.nodata is not None:
        header = replace(header, nodata=cf.as_sample(said.nodata, header.dtype))
    return replace(
        source,
        header=header,
        details=replace(details, tags=tags),
        notices=(*source.notices, *notices),
        found=(*source.found, said.found),
    )


def _georeferenced(source: Source, names: list[str]) -> tuple[Source, list[str]]:
    """The source with the georeferencing that GDAL finds, and the sidecars that GDAL used."""
    if not gdal.is_installed():
        notice = f"the georeferencing in {', '.join(names)} {gdal.INSTALL}"
        return replace(source, notices=(*source.notices, notice)), []
    beside = {name: _read(source.path.parent / name) for name in names}
    place, used = gdal.from_sidecars(source.details.tags, source.path.name, beside)
    if not (place and used):
        return source, []
    tags = gdal.without_georeferencing(source.details.tags) | gdal.to_tags(place)
    return replace(source, details=replace(source.details, tags=tags)), used


def _masked(source: Source, mask: Source) -> Source | None:
    """The source with this mask, if that is one plane for all channels of an image without any."""
    axes = mask.header.axes
    if source.header.alpha is not None or axes.shape != source.header.axes.image:
        return None
    return masks.masked(source, partial(mask.reader.read, 0), mask.read_memory)
