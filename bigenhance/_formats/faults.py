"""Errors for inputs that cannot be read: damaged files, and formats that are not supported.

Damage is told apart from a fault of storage, of a library or of our own.
"""

import errno
import logging
import lzma
import re
import struct
import threading
import traceback
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bigenhance._errors import BigenhanceError, InputError
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage
from bigenhance._storage.faults import NoPermission, as_os_error, is_storage_fault

_REPLACE = "Replace it with a good copy"
# What parsers and codecs raise to reject data. Pillow uses SyntaxError, and OSError with no number.
_REJECTIONS = (
    *(ValueError, EOFError, SyntaxError, OSError),
    *(struct.error, zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)
# What a parser trips over in a file that lies about itself, but may also raise through a bug.
_DAMAGE_OR_BUGS = (LookupError, ArithmeticError, StopIteration, RecursionError)
_CODECS = ("imagecodecs", "numcodecs", "h5py")  # which reject data with RuntimeError
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG)
_listener = threading.local()


@contextmanager
def reading_header(path: Path) -> Iterator[None]:
    """Turn bad input into an ``InputError`` that starts with the path. Storage faults pass."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        fault = as_os_error(error)
        if fault and fault.errno in _ABSENT:
            raise InputError(f"{path}: cannot be read: {fault.strerror}") from error
        if isinstance(fault, PermissionError) and storage.is_local(path):
            raise NoPermission(fault.errno, fault.strerror, str(path)) from error
        raise_unless_damage(error, path)
        message = f"{path}: the header is damaged ({cause_of(error)}). {_advice(error)}"
        raise InputError(message) from error


@contextmanager
def decoding(path: Path, frame: int, window: Window) -> Iterator[None]:
    """Turn bad data into an ``InputError``. Storage faults pass, as a retry may cure them."""
    try:
        yield
    except NotImplementedError as error:
        raise InputError(
            f"{path}: its encoding is not supported ({cause_of(error)}); "
            "convert it with gdal_translate IN OUT.tif"
        ) from error
    except Exception as error:
        raise_unless_damage(error, path)
        place = f"rows {window.top}:{window.bottom}, columns {window.left}:{window.right}"
        raise InputError(
            f"{path}: {place} of frame {frame} cannot be decoded ({cause_of(error)}). "
            f"{_advice(error)}"
        ) from error


def raise_unless_damage(error: Exception, path: object) -> None:
    """Return only if an error that came from parsing or decoding ``path`` shows bad data."""
    # A seek to an impossible offset fails with EINVAL, and unlike a store's refusal names no file.
    bad_seek = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    if isinstance(error, InputError) or bad_seek:
        return
    if isinstance(error, BigenhanceError | ImportError | MemoryError) or is_storage_fault(error):
        raise error
    package = _raised_in(error)
    rejected = isinstance(error, RuntimeError) and package in _CODECS
    if not (rejected or isinstance(error, (*_REJECTIONS, *_DAMAGE_OR_BUGS))):
        culprit = "bigenhance" if package == "bigenhance" else f"{package} or in its use"
        raise BigenhanceError(
            f"{path} could not be read because of an unexpected fault in {culprit} "
            f"({type(error).__name__}: {cause_of(error)}). The file may be sound. "
            "Set BIGENHANCE_DEBUG=1 for the traceback"
        ) from error


def _raised_in(error: Exception) -> str:
    """The package that defines an error's class or, for a built-in class, that raised it."""
    module = type(error).__module__
    if module == "builtins":
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        module = frame.f_globals.get("__name__", "bigenhance")
    return module.partition(".")[0]


def _advice(error: Exception) -> str:
    doubt = "; but if other programs can read it, the fault is bigenhance's"
    return _REPLACE + doubt * isinstance(error, _DAMAGE_OR_BUGS)


@contextmanager
def library_log(name: str) -> Iterator[list[str]]:
    """Collect what a library logs in this thread, which would otherwise reach the terminal."""
    messages: list[str] = []
    logging.getLogger(name).addFilter(_divert)  # adding it again changes nothing
    _listener.messages = messages
    try:
        yield messages
    finally:
        _listener.messages = None


def _divert(record: logging.LogRecord) -> bool:
    messages = getattr(_listener, "messages", None)
    if messages is not None:
        messages.append(record.getMessage())
    return messages is None


def cut_short(evidence: str) -> InputError:
    return InputError(f"the file is cut short: {evidence}. {_REPLACE}")


def absurd_size(height: int, width: int, stored: int) -> InputError:
    return InputError(
        f"the header claims {width:,} x {height:,} pixels, "
        f"which {stored:,} bytes of data cannot hold. {_REPLACE}"
    )


def cause_of(error: Exception) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


# --- Unsupported formats: their signatures, and a command that converts each ---

SIGNATURE_BYTES = 1024  # bytes that hold any signature
_GDAL, _MAGICK, _BIO = "gdal_translate IN OUT.tif", "magick IN OUT.tif", "bfconvert IN OUT.ome.tif"
_RAW = "mosaic camera raw data", "dcraw_emu -6 -T IN"
# These start as a format does that is read.
_LOOKALIKES = {
    rb"II\*\0.{4}CR\x02": _RAW,
    rb"\x89PNG.{8}CgBI": ("Apple's CgBI PNG", "pngcrush -revert-iphone-optimizations IN OUT.png"),
}
_UNSUPPORTED = {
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


def unsupported_format(start: bytes, known: bool) -> InputError | None:
    """The error for a file that starts so, if any. ``known`` is for the start of a read format."""
    kinds = _LOOKALIKES if known else _UNSUPPORTED
    found = (kind for signature, kind in kinds.items() if re.match(signature, start, re.DOTALL))
    return next((unsupported(*kind) for kind in found), None)


def unsupported(what: str, command: str) -> InputError:
    return InputError(f"{what} is not supported; convert it with {command}")


def unsupported_mosaic() -> InputError:
    return unsupported(*_RAW)
