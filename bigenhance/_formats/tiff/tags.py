"""A TIFF page's descriptive fields to and from tags."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import tifffile

from bigenhance._formats import exif, ifd
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Inventory
from bigenhance._formats.geo import fields as geo_fields
from bigenhance._formats.ifd import Field, Flavour, Loader
from bigenhance._formats.sequence import tags as frame_tags
from bigenhance._formats.tiff import colours, hyperstacks
from bigenhance._formats.tiff.hyperstacks import DESCRIPTION
from bigenhance._formats.tiff.structure import Directory, Plane, Structure
from bigenhance._numerics.profiles import srgb_profile

SUPPORTED_TAGS = (*exif.SUPPORTED_TAGS, "icc_profile", "xmp", "iptc", "geotiff", "gdal")
_XMP, _ICC, _IPTC, _SOFTWARE = 700, 34675, 33723, 305
_LOSSY_JPEG_2000 = 33004
# Micrometres per pixel, with the decimal sign of the scanner's locale.
_APERIO_MPP = re.compile(r"(?s)Aperio.*\|\s*MPP\s*=\s*(\d*[.,]?\d+)")
# Fields for the storage layout. An output writes its own, so they get no notice.
_LAYOUT = {*range(254, 269), 273, *range(277, 282), 284, 292, 293, 317, 320, *range(322, 326)}
_LAYOUT |= {330, 332, *range(338, 342), 347, *range(529, 533), *range(32995, 32999), 50674}
_LAYOUT |= {geo_fields.GDAL_NODATA, 50838, 50839}  # the last two are ImageJ's
# Fields that mean the same in any file: page name and number, colour, host, ratings and keywords.
_AS_EXIF = [285, 297, 301, 316, 318, 319, 18246, 18249, *range(40091, 40096), ifd.EXIF, ifd.GPS]


def read_details(structure: Structure, header: Header) -> tuple[Details, list[str]]:
    """Each frame's own tags, and notices. The file must be open."""
    planes = [structure.planes[index] for index in structure.order[:, 0]]
    groups, notices = structure.order.shape[1], dict[str, None]()
    padded = any(plane.page.image != header.axes.image for plane in planes)
    read = lru_cache(maxsize=1)(_read_tags)

    def of_frame(plane: Plane) -> frame_tags.Flat:
        known, remarks = read((plane if structure.series is None else planes[0]).described_by)
        tags = dict(known)
        notices.update(dict.fromkeys(remarks))
        if plane.page.channels * groups < len(header.colours) and tags.pop("icc_profile", None):
            notices["the grey pages' ICC profile is not carried"] = None
        if padded:
            tags["page_size"] = dict(zip(("height", "width"), plane.page.image, strict=True))
        return frame_tags.flattened(tags)

    first = of_frame(planes[0])
    tags, coords = frame_tags.split(first, [frame_tags.changes(first, of_frame(p)) for p in planes])
    if structure.series is not None:
        described, found = hyperstacks.read_tags(structure.series)
        notices |= dict.fromkeys(found.notices())
        if groups > 1:
            described.setdefault("channels", [{"color": names.WHITE}] * groups)
        if groups > 1 or len(structure.leading) > 1 or "z" in structure.leading:
            described.setdefault("hyperstack", "OME")
        elif len(planes) == 1 and "calibration" not in described:
            described.pop("hyperstack", None)
        tags |= described
    return Details(coords=coords, tags=tags), list(notices)


def _read_tags(directory: Directory) -> tuple[dict[str, Any], list[str]]:
    """A directory's tags, and notices. In a DNG and its like, the thumbnail above it has most."""
    page, above = directory.stored, directory.parent
    parent = above.stored if above and above.area < directory.area else None
    flavour = Flavour(page.parent.byteorder, page.parent.is_bigtiff)
    entries = flavour.entries(page.parent.filehandle, page.offset)[0]
    if parent is not None:
        own = {code for code, _ in entries} | ({_ICC} if parent.is_dng else set())
        inherited = flavour.entries(page.parent.filehandle, parent.offset)[0]
        entries += [entry for entry in inherited if entry[0] not in own]
    fields = Inventory[Loader]("these TIFF tags are not carried: {}")
    for code, load in entries:
        if code not in _LAYOUT and not (code == DESCRIPTION and _gives_layout(page, load().data)):
            fields.add(code, load, tifffile.TIFF.TAGS.get(code, str(code)))

    if ifd.EXIF not in fields:  # a camera's software is part of its Exif; an output has its own
        fields.take(_SOFTWARE)
    tags, notices = exif.take_tags(fields, [*_AS_EXIF, _SOFTWARE], flavour.order)
    for name, code in (("icc_profile", _ICC), ("iptc", _IPTC), ("xmp", _XMP)):
        if loader := fields.take(code):
            data = flavour.stored(loader())  # IPTC is often declared as 32-bit numbers
            tags[name] = names.as_text(data) if name == "xmp" else names.encoded(data)
    # A slide's thumbnail repeats the MPP of its first page.
    stated = _APERIO_MPP.match(tags.get("description", "")) if page.index == 0 else None
    if stated and (size := float(stated[1].replace(",", "."))):
        tags |= names.resolution(1e4 / size, 1e4 / size, "cm")
    if page.photometric == colours.CMYK:
        tags.pop("icc_profile", None)
        if profiled := colours.ink_profile(page):
            tags["icc_profile"] = names.encoded(srgb_profile())
        way = "sRGB through its profile" if profiled else "RGB by formula, for want of a profile"
        notices.append(f"CMYK is converted to {way}")
    if (page.compression, page.photometric) == (_LOSSY_JPEG_2000, colours.RGB) and not page.is_ome:
        notices.append(
            "libvips stores YCbCr in this kind of JPEG 2000 and calls it RGB; "
            "if libvips wrote the file, convert it first with vips copy IN OUT.tif"
        )
    if page.photometric == colours.LINEAR_RAW:
        notices.append("its samples are linear camera values, and are not developed")

    channels = page.samplesperpixel - (page.photometric == colours.CMYK)
    grey = page.photometric == colours.MIN_IS_BLACK
    bands = channels - sum(kind in (1, 2) for kind in page.extrasamples) if grey else 0
    found, remarks = geo_fields.take_tags(fields, channels, grey=bands in (3, 4))
    if str(page.tags.valueof(geo_fields.GDAL_NODATA)).lower().endswith("nan"):
        found["gdal"] = [*found.get("gdal", ()), geo_fields.NAN_IS_NODATA]
    return tags | found, notices + remarks + fields.notices()


def _gives_layout(page: Any, description: bytes) -> bool:
    """Whether a description is tifffile's, ImageJ's or OME's, which is wrong for another file."""
    text = names.as_text(description).strip()
    described = page.shaped_description, page.imagej_description
    return text in (known.strip() for known in described if known) or text.endswith("OME>")


def write_tags(tags: Mapping[str, Any], nodata: float | None) -> ifd.Directory:
    """A page's descriptive fields."""
    unitless = {"resolution": {"x": 1, "y": 1, "unit": None}}  # baseline TIFF needs a resolution
    comment = {"description": tags["comment"]} if "comment" in tags else {}
    fields = exif.directory(unitless | comment | dict(tags))
    fields = {code: field for code, field in fields.items() if code not in _LAYOUT}
    fields.setdefault(_SOFTWARE, Field.of(ifd.ASCII, "bigenhance"))
    if "xmp" in tags:
        fields[_XMP] = Field(ifd.BYTE, tags["xmp"].encode())
    for name, code in (("icc_profile", _ICC), ("iptc", _IPTC)):
        if name in tags:
            fields[code] = Field(ifd.UNDEFINED, names.decoded(tags[name]))
    if nodata is not None:
        fields[geo_fields.GDAL_NODATA] = Field.of(ifd.ASCII, repr(float(nodata)).removesuffix(".0"))
    return fields | geo_fields.write_tags(tags)
