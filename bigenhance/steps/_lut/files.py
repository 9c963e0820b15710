"""From a LUT's or a CDL's file, as grading programs and editors save it, to OpenColorIO.

A ``.cube`` is Adobe's or Resolve's. LUT_IN_VIDEO_RANGE and LUT_OUT_VIDEO_RANGE scale 0 to 1 to or
from 64 to 940 of 1023. If no correction of a CDL has an id, they go by their places, from "0".
"""

import hashlib
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bigenhance._errors import InputError

_MOST_BYTES = 2**28
_CDL = (".cc", ".ccc", ".cdl")
_SHOWN_IDS = 20
# OpenColorIO would read these in a table without complaint, and 0,5 as 0.
_MISREAD = re.compile(rb"(?im)^[-+.\de \t]*(\d,\d|nan\b|inf\b)")
# OpenColorIO has a reader for Adobe's .cube and one for Resolve's. Only the first takes these.
_REMARKS = re.compile(rb"(?im)^[ \t]*TITLE\b.*|#.*")
# Resolve's flags for a table that takes or gives video levels. Neither reader knows them.
_VIDEO_RANGE = re.compile(rb"(?im)^[ \t]*LUT_(IN|OUT)_VIDEO_RANGE[ \t]*$")
_VIDEO_BLACK, _VIDEO_WHITE = 64 / 1023, 940 / 1023


def read(file: str, sha256: str | None = None) -> bytes:
    """A file's bytes, which must have this digest, if one is given."""
    if "://" in file:
        raise InputError(f"the LUT {file} must be a file on disk; copy it there")
    try:
        if not Path(file).is_file() or Path(file).stat().st_size > _MOST_BYTES:
            raise InputError(f"the LUT {file} is not there, or is not a file of under 256 MiB")
        data = Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"the LUT {file} cannot be read: {error.strerror}") from None
    if sha256 and (found := hashlib.sha256(data).hexdigest()) != sha256:
        raise InputError(f"the LUT {file} has changed: its SHA-256 is {found}, not {sha256}")
    return data


def processor(
    file: str, sha256: str | None, id: str | None, interpolation: str, clamp: bool
) -> Any:
    """OpenColorIO's CPU processor for a table, or for the correction of a CDL with this id."""
    ocio, suffix = _ocio(), Path(file).suffix.lower()
    data, video = read(file, sha256), set[bytes]()
    # Truelight's tables may be called .cube too, and their comments have a meaning.
    if suffix == ".cube" and not data.startswith(b"# Truelight"):
        data, video = _plain_cube(file, data)
    with _copied(file, data) as copy:
        if suffix in _CDL or b"<ColorCorrection" in data:
            transform = _chosen(file, _corrections(file, sha256, clamp), id)
        else:
            way = ocio.INTERP_BEST if interpolation == "tetrahedral" else ocio.INTERP_LINEAR
            transform = ocio.FileTransform(copy, id or "", way)
        levels = [_VIDEO_BLACK] * 3 + [0], [_VIDEO_WHITE] * 3 + [1]
        full = [0] * 4, [1] * 4
        before = [ocio.MatrixTransform.Fit(*full, *levels)] * (b"IN" in video)
        after = [ocio.MatrixTransform.Fit(*levels, *full)] * (b"OUT" in video)
        chain = ocio.GroupTransform([*before, transform, *after])
        found = ocio.Config.CreateRaw().getProcessor(chain)
    return found.getOptimizedCPUProcessor(ocio.OPTIMIZATION_LOSSLESS)


def _in_utf8(data: bytes) -> bytes:
    """Text with no byte-order mark, and with plain newlines."""
    if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    return re.sub(rb"\r+\n?", b"\n", data.removeprefix(BOM_UTF8))


def _plain_cube(file: str, data: bytes) -> tuple[bytes, set[bytes]]:
    """A ``.cube`` as OpenColorIO reads it, and which of IN and OUT are at video levels."""
    data = _REMARKS.sub(b"", _in_utf8(data))
    if bad := _MISREAD.search(data):
        line = data.count(b"\n", 0, bad.end()) + 1
        raise InputError(f"{file}:{line}: a value is not a number such as 0.5")
    return _VIDEO_RANGE.sub(b"", data), {side.upper() for side in _VIDEO_RANGE.findall(data)}


@lru_cache(maxsize=4)  # a reel's shots may take a thousand corrections from one file
def _corrections(file: str, sha256: str | None, clamp: bool) -> dict[str, Any]:
    """A CDL's corrections by id. One that has none goes by its place: 0, or #0 beside real ids."""
    ocio = _ocio()
    with _copied(file, read(file, sha256)) as copy:
        listed = list(ocio.CDLTransform.CreateGroupFromFile(copy))
    for correction in listed:
        correction.setStyle(ocio.CDL_ASC if clamp else ocio.CDL_NO_CLAMP)
    prefix = "#" if any(correction.getID() for correction in listed) else ""
    return {each.getID() or f"{prefix}{n}": each for n, each in enumerate(listed)}


def _chosen(file: str, corrections: dict[str, Any], id: str | None) -> Any:
    if id in corrections:
        return corrections[id]
    if not corrections:
        raise InputError(f"the LUT {file} holds no correction")
    if not id and len(corrections) == 1:
        return next(iter(corrections.values()))
    names = [repr(name) for name in corrections]
    more = f" and {len(names) - _SHOWN_IDS:,} more" if len(names) > _SHOWN_IDS else ""
    fault = f"no correction {id!r}" if id else f"{len(names):,} corrections"
    raise InputError(
        f"the LUT {file} has {fault}. Set lut.id to one of {', '.join(names[:_SHOWN_IDS])}{more}"
    )


@contextmanager
def _copied(file: str, data: bytes) -> Iterator[str]:
    """The path of a copy of the bytes, since OpenColorIO caches by name and expands $ in names."""
    ocio, suffix = _ocio(), re.sub(r"[^.\w]", "", Path(file).suffix)
    with TemporaryDirectory() as folder:
        (copy := Path(folder, f"lut{suffix}")).write_bytes(data)
        try:
            yield str(copy)
        except (ocio.Exception, ocio.ExceptionMissingFile, UnicodeError) as error:
            said = str(error).replace(f" ({copy})", "").replace(str(copy), file)
            cause = re.search(r"failed with: (.*?)(?: {4}'|$)", said, re.S)
            cause_text = " ".join((cause[1] if cause else said).split())[:300]
            raise InputError(f"the LUT {file} cannot be used: {cause_text}") from None


def _ocio() -> Any:
    try:
        import PyOpenColorIO
    except ImportError:
        raise InputError(
            "lut needs OpenColorIO: install bigenhance with the extra 'film'"
        ) from None
    return PyOpenColorIO
