"""TIFF's descriptive fields to and from tags."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigenhance._formats import tags as names

GDAL_NODATA = 42113
_XMP, _ICC, _IPTC, _GDAL_METADATA = 700, 34675, 33723, 42112
_GEOTIFF = {
    "ModelPixelScale": (33550, "d"),
    "ModelTiepoint": (33922, "d"),
    "ModelTransformation": (34264, "d"),
    "GeoKeyDirectory": (34735, "H"),
    "GeoDoubleParams": (34736, "d"),
    "GeoAsciiParams": (34737, "s"),
}
# Fields for the storage layout and the software. An output writes its own, so they get no notice.
_LAYOUT = {
    *range(254, 269),
    273,
    *range(277, 282),
    284,
    292,
    293,
    305,
    317,
    320,
    322,
    323,
    324,
    325,
}
_LAYOUT |= {330, 338, 339, 340, 341, 347, 529, 530, 531, 532, 32995, 32996, 32997, 32998}
# Fields that are carried, or have their own notice. The last four are Exif, GPS and ImageJ's.
_ELSEWHERE = {_XMP, _ICC, _IPTC, _GDAL_METADATA, GDAL_NODATA, 34665, 34853, 50838, 50839}
HELD = (*names.TEXT_TAGS, "orientation", "resolution", "icc_profile", "xmp", "iptc", "geotiff")
_ASCII, _UNDEFINED = 2, 7


def read_tags(page: Any) -> tuple[dict[str, Any], list[str]]:
    """The tags of a ``tifffile.TiffPage`` whose file is open, and notices."""

    def stored(code: int) -> bytes:
        # tifffile's own values are parsed or stripped, which would move GeoTIFF's text offsets.
        tag = page.tags[code]
        page.parent.filehandle.seek(tag.valueoffset)
        return page.parent.filehandle.read(tag.valuebytecount)

    wanted = (*names.TEXT_TAGS.values(), names.ORIENTATION, names.RESOLUTION_UNIT)
    wanted += (names.X_RESOLUTION, names.Y_RESOLUTION)
    codes = {tag.code for tag in page.tags}
    tags, notices = names.from_directory(
        {code: page.tags.valueof(code) if code in wanted else None for code in codes}
    )
    known = {*wanted, *_LAYOUT, *_ELSEWHERE, *(code for code, _ in _GEOTIFF.values())}
    if others := sorted({tag.name for tag in page.tags if tag.code not in known}):
        notices.append(f"these TIFF tags are not carried: {', '.join(others)}")
    # tifffile's, ImageJ's and OME's descriptions give this file's layout: wrong for an output.
    # tifffile puts its description in a second field when the first is taken.
    shaped = page.is_shaped and page.shaped_description == page.description
    if shaped or page.is_imagej or page.is_ome:
        tags.pop("description", None)
    if page.is_imagej or page.is_ome:
        notices.append("ImageJ and OME-XML metadata is not carried")

    for name, code in (("icc_profile", _ICC), ("iptc", _IPTC)):
        if code in codes:
            tags[name] = names.encoded(stored(code))
    if _XMP in codes:
        tags["xmp"] = names.as_text(stored(_XMP))
    geotiff = {
        name: names.as_text(stored(code))
        if kind == "s"
        else np.ravel(page.tags.valueof(code)).tolist()
        for name, (code, kind) in _GEOTIFF.items()
        if code in codes
    }
    if _GDAL_METADATA in codes:
        notices.append("GDAL metadata, such as band scales and offsets, is not applied or carried")
    return tags | ({"geotiff": geotiff} if geotiff else {}), notices


def write_tags(tags: Mapping[str, Any], nodata: float | None) -> dict[str, Any]:
    """Arguments for ``tifffile.TiffWriter.write``."""
    texts = {code: tags[name] for name, code in names.TEXT_TAGS.items() if name in tags}
    if nodata is not None:
        texts[GDAL_NODATA] = repr(float(nodata)).removesuffix(".0")
    extra: list[tuple[int, int | str, int, Any]] = []
    for name, values in tags.get("geotiff", {}).items():
        code, kind = _GEOTIFF[name]
        if kind == "s":
            texts[code] = values
        else:
            extra.append((code, kind, len(values), values))
    if "orientation" in tags:
        extra.append((names.ORIENTATION, "H", 1, tags["orientation"]))
    if "xmp" in tags:
        extra.append((_XMP, "B", len(packet := tags["xmp"].encode()), packet))
    for name, code in (("icc_profile", _ICC), ("iptc", _IPTC)):
        if name in tags:
            extra.append((code, _UNDEFINED, len(data := names.decoded(tags[name])), data))

    options: dict[str, Any] = {"metadata": None, "software": "bigenhance"}
    if "description" in tags:
        options["description"] = texts.pop(names.TEXT_TAGS["description"]).encode()
    if resolution := tags.get("resolution"):
        options["resolution"] = resolution["x"], resolution["y"]
        options["resolutionunit"] = names.UNIT_CODES.get(resolution["unit"], 1)
    # As bytes, since tifffile refuses text that is not ASCII.
    extra += [(code, _ASCII, 0, text.encode()) for code, text in texts.items()]
    return options | {"extratags": extra}
