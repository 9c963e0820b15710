"""Formats that are not read: their signatures, and a command that converts each."""

import re

from bigenhance._errors import InputError

START = 1024  # bytes that hold any signature
_GDAL, _MAGICK, _BIO = "gdal_translate IN OUT.tif", "magick IN OUT.tif", "bfconvert IN OUT.ome.tif"
_RAW = "mosaic camera raw data", "dcraw_emu -6 -T IN"
# These start as a format does that is read.
_LOOKALIKES = {
    rb"II\*\0.{4}CR\x02": _RAW,
    rb"\x89PNG.{8}CgBI": ("Apple's CgBI PNG", "pngcrush -revert-iphone-optimizations IN OUT.png"),
}
_KINDS = {
    rb"8BPS\0\x01": ("Photoshop PSD", "magick 'IN[0]' OUT.tif"),
    rb"8BPS\0\x02": ("Photoshop PSB", "magick 'IN[0]' OUT.tif"),
    rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|.{4}ftypcrx |II.{4}HEAPCCDR|FOVb|\0MRM": _RAW,
    rb"%PDF-": ("PDF", "pdfimages -tiff IN OUT"),
    rb"%!PS|\xc5\xd0\xd3\xc6": ("PostScript", "magick -density 300 IN OUT.tif"),
    rb"SIMPLE  =": ("FITS", _GDAL),
    rb".{4}ftyp(hei[cxms]|hev[cx]|mif1|msf1)": ("HEIC", "heif-convert IN OUT.png"),
    rb"[^\0]*<VRTDataset": ("GDAL VRT", _GDAL),
    rb"[^\0]*<svg": ("SVG", "rsvg-convert IN -o OUT.png"),
    rb"GIF8[79]a": ("GIF", _MAGICK),
    rb"BM.{4}\0{4}": ("BMP", _MAGICK),
    rb"P[1-7Ff]\s": ("Netpbm", _MAGICK),
    rb"gimp xcf": ("GIMP XCF", "magick IN -flatten OUT.tif"),
    rb"AT&TFORM": ("DjVu", "ddjvu -format=tiff IN OUT.tif"),
    rb"II\xbc": ("JPEG XR", "JxrDecApp -i IN -o OUT.tif"),
    rb"#\?R(ADIANCE|GBE)": ("Radiance HDR", "oiiotool IN -o OUT.exr"),
    rb"\x01\xda[\0\x01]": ("SGI", "oiiotool IN -o OUT.tif"),
    rb".{128}DICM": ("DICOM", _BIO),
    rb"ZISRAWFILE": ("Zeiss CZI", _BIO),
    rb"\xda\xce\xbe\x0a": ("Nikon ND2", _BIO),
    rb"p\0\0\0.{4}\*": ("Leica LIF", _BIO),
    rb".{208}MAP ": ("MRC", _BIO),
    rb"EHFA_HEADER": ("ERDAS Imagine", _GDAL),
    rb"NITF0|NSIF0": ("NITF", _GDAL),
    rb"msid": ("MrSID", _GDAL),
    rb"GRIB": ("GRIB", _GDAL),
    rb"\x0e\x03\x13\x01": ("HDF4", _GDAL),
    rb"SQLite format 3": ("GeoPackage or MBTiles", _GDAL),
    rb"(?i:ncols)\s": ("Esri ASCII grid", _GDAL),
    rb"\x1f\x8b": ("gzip", "gunzip -k IN"),
}


def refusal(start: bytes, known: bool) -> InputError | None:
    """The error for a file that starts so, if any. ``known`` is for the start of a read format."""
    kinds = _LOOKALIKES if known else _KINDS
    found = (kind for signature, kind in kinds.items() if re.match(signature, start, re.DOTALL))
    return next((unread(*kind) for kind in found), None)


def unread(what: str, command: str) -> InputError:
    return InputError(f"{what} is not supported; convert it with {command}")


def mosaic() -> InputError:
    return unread(*_RAW)
